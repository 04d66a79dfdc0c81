"""Approximate inverses of a stage system. A poor one costs time, and never accuracy.

Each takes a residual to a new array with its correction, which is zero where it is constrained.
"""
