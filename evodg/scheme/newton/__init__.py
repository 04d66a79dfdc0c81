"""Slabs whose equations are nonlinear."""

from evodg.scheme.newton.equations import NonlinearEquations
from evodg.scheme.newton.iteration import Diverged

__all__ = ["Diverged", "NonlinearEquations"]
