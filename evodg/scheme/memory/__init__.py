"""The memory terms in a slab's equations, and the past that they remember."""

from evodg.scheme.memory.terms import MemoryTerms

__all__ = ["MemoryTerms"]
