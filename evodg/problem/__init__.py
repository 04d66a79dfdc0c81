"""What the user states, checked. Nothing is assembled here."""
