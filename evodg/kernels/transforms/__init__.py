"""Laplace transforms: from a kernel's values to its transform, and back."""
