"""Ready-made pairs of spaces for the gradient, the divergence and the curl."""

from evodg.problem.systems import System, curl, div, grad

__all__ = ["System", "curl", "div", "grad"]
