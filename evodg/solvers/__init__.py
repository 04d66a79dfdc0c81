"""The stage system of a slab, and its solvers.

`solver` chooses among approximate inverses (`block`, `decoupled`), `refinement` corrects what
they neglect, and `renewal` decides how long one is kept.
"""
