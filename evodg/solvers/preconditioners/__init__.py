"""Approximate inverses of a stage system. A poor one costs time, and never accuracy."""
