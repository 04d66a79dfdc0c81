"""The measure by which the stage values of a nonlinear slab are accepted: their backward error.

Each row's residual is held against that row's own terms, so no stiff row, region or large field
hides another, in any units. A Jacobian tells how large the terms of a nonlinear form are,
but it counts only if it was assembled at the very values that are judged.

It must be rounding, whatever `tol` is. In stiff rows a larger residual can hide any error, and the
length of a Newton step does not tell, where a Jacobian has a kink.
"""

from dataclasses import replace

from mpi4py import MPI

import numpy as np

from evodg.runtime.arrays import Floats
from evodg.runtime.parallel import reduced
from evodg.scheme.newton.residual import Iterate, Jacobians, Residual
from evodg.solvers.acceptance import EPSILON
from evodg.solvers.solver import SlabSolver

# Four times what a linear solve may leave, since assembly rounds more often than a product does.
ROUNDING = 16 * EPSILON
_UNDERFLOW = float(np.finfo(float).tiny) / EPSILON  # Smaller numbers have lost digits.
_QUIET = 1e-3  # A region whose values are below this share of the largest is held to its own.
_FAINTEST = 1e-14  # Rows must have some scale where the solution is zero, as ahead of a pulse.


class Scales:
    """The sizes of the terms in each row, and in each component. Collective throughout."""

    def __init__(self, solver: SlabSolver, jacobians: Jacobians) -> None:
        self._linear, self._slopes = solver.new_operator(), solver.new_operator()
        self._jacobians = jacobians
        self.layout = self._linear.layout

    def update(self, residual: Residual) -> None:
        """Stand for `residual`, and for the Jacobians as they are now."""
        linear = residual.linear
        self._operators = [self._linear] if linear.matrices or linear.varying else []
        for operator in self._operators:
            operator.update(linear)
        empty = replace(linear, couplings=(), matrices=(), varying=())
        self._slopes.update(self._jacobians.system(residual.terms, empty))
        self._operators.append(self._slopes)
        self._residual = residual

    def backward_errors(self, iterate: Iterate, noise: Floats | float = 0.0) -> tuple[float, float]:
        """The largest ratio of a row's residual to its terms: with the Jacobians, and without.

        `noise` is the size of the terms that cancel inside the forms.
        """
        layout, residual = self.layout, self._residual
        sizes = np.maximum(layout.sizes(iterate.values), _UNDERFLOW)[:, None]
        gross = np.abs(residual.rhs) + residual.sizes(iterate.vectors)
        strength, ratios = np.zeros((len(sizes), layout.count)), []
        for operator in self._operators:
            if operator is self._slopes:
                ratios.append(self._ratio(iterate, gross, strength * sizes))
            gross, strength = gross + operator.gross(iterate.values), strength + operator.strength
        return self._ratio(iterate, gross + noise, strength * sizes), ratios[0]

    def rows(self, sizes: Floats) -> Floats:
        """What components of these sizes can add to each row. Infinite, if that is nothing."""
        rows = sizes @ self._strength()
        return np.where(rows > 0, rows + _UNDERFLOW, np.inf)

    def weights(self, sizes: Floats) -> Floats:
        """For each component, one over the change that is as large as all terms of some row.

        That is about one over its size, and far less for a component that is all rounding.
        """
        shares = self._strength() / self.rows(np.maximum(sizes, _UNDERFLOW)) * self.layout.free
        return reduced(self.layout.comm, shares.max(axis=1, initial=0.0), MPI.MAX)

    def _strength(self) -> Floats:
        return np.sum([operator.strength for operator in self._operators], axis=0)

    def _ratio(self, iterate: Iterate, gross: Floats, forces: Floats) -> float:
        total = forces.sum(axis=0) + _UNDERFLOW
        weakest = np.minimum(np.where(forces > 0, forces, np.inf).min(axis=0), total)
        local = np.minimum(gross / (_QUIET * total), 1)
        terms = gross + local * weakest + _FAINTEST * total + _UNDERFLOW / ROUNDING
        terms[~np.isfinite(terms)] = _UNDERFLOW  # A row whose terms overflow allows nothing.
        return self.layout.largest(self.layout.free * iterate.residual / terms)
