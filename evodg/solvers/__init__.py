"""Solves Σ C ⊗ M, the linear system of a slab's stages.

`acceptance` alone decides whether an answer will do. All else only chooses how to get there.
"""
