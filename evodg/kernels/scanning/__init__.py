"""Searching the user's kernels for features that could hide between the nodes of a rule."""
