"""Approximate inverses of a stage system. A poor one costs time, and never accuracy."""

from typing import Protocol

from evodg.runtime.arrays import Floats


class Preconditioner(Protocol):
    """`is_exact` says that for its own system it is the inverse, to rounding."""

    is_exact: bool

    def __call__(self, residual: Floats) -> Floats:
        """A new array with the correction, which is zero at the constrained unknowns."""
