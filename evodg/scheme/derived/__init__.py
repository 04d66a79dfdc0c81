"""What a run gives beside U: the values of memory terms, reactions, and fields made of them."""
