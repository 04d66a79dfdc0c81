"""Solves each slab in the span of earlier solutions, which one real matrix widens."""
