"""The measures by which the stage values of a nonlinear slab are accepted.

Each row's residual is held against the `Allowance` of a linear slab. A Jacobian tells how large the
terms of a nonlinear form are, but it counts only if it was assembled at the very values that are
judged, and only for their rounding. In stiff rows a larger residual can hide any error, and the
length of a step does not tell, where a Jacobian is old or has a kink.
"""

from collections.abc import Sequence
from dataclasses import replace

from mpi4py import MPI

import numpy as np

from evodg.runtime.arrays import Floats
from evodg.runtime.parallel import reduced
from evodg.scheme.newton.residual import Iterate, Jacobians, Residual
from evodg.solvers import acceptance
from evodg.solvers.acceptance import BACKWARD, UNDERFLOW, Allowance
from evodg.solvers.preconditioners.scaling import reciprocal
from evodg.solvers.solver import SlabSolver
from evodg.solvers.system import Operator

_ASSEMBLY = 4  # It rounds so much more often than a product does.
ROUNDING = _ASSEMBLY * acceptance.ROUNDING


class Scales:
    """The sizes of the terms in each row, and in each component. Collective throughout."""

    def __init__(self, solver: SlabSolver, jacobians: Jacobians) -> None:
        self._linear, self._slopes = solver.new_operator(), solver.new_operator()
        self._jacobians = jacobians
        self.layout = self._linear.layout

    def update(self, residual: Residual, has_slopes: bool = True) -> None:
        """Stand for `residual`, and for the Jacobians as they are now, if they are wanted."""
        linear, self._residual = residual.linear, residual
        self._alone = [self._linear] if linear.matrices or linear.varying else []
        for operator in self._alone:
            operator.update(linear)
        if has_slopes:
            empty = replace(linear, couplings=(), matrices=(), varying=())
            self._slopes.update(self._jacobians.system(residual.terms, empty))
        self._all = self._alone + [self._slopes] * has_slopes

    def backward_errors(self, iterate: Iterate, noise: Floats | float = 0.0) -> tuple[float, float]:
        """The largest ratio of a row's residual to its terms: with the Jacobians, and without.

        `noise` is the size of the terms that cancel inside the forms.
        """
        sizes = self.layout.sizes(iterate.values)
        alone = self._loads(iterate) + self._gross(iterate.values)
        whole = alone + self._slopes.gross(iterate.values) + noise
        return (
            acceptance.ROUNDING * self._excess(iterate, self._allowance(self._all, sizes)(whole)),
            acceptance.ROUNDING * self._excess(iterate, self._allowance(self._alone, sizes)(alone)),
        )

    def excess(self, iterate: Iterate, tol: float) -> tuple[float, float]:
        """The largest ratio of a row's residual to what it allows, if the error is measured too.

        That is what a reduced basis may leave, by the terms without any Jacobian. It shrinks as far
        as these cancel, to about `tol` of the loads on the row, so that no stiffness inflates it.
        The first ratio allows for the rounding of the terms too, and the second does not.
        """
        layout, sizes = self.layout, self.layout.sizes(iterate.values)
        loads = self._loads(iterate)
        gross = loads + self._gross(iterate.values)
        rounding = self._allowance(self._alone, sizes, tol=tol)
        # A load may pass through zero, so each row takes a mean over its neighbours too.
        shares = np.minimum(layout.free * loads / rounding.total, 1.0)
        loads += self._gross(shares * sizes[layout.fields.component])
        most = self._allowance(self._alone, sizes, backward=BACKWARD * tol)(gross)
        most *= np.minimum(loads * reciprocal(BACKWARD * gross), 1.0)
        either = np.maximum(most, _ASSEMBLY * rounding(gross))
        return self._excess(iterate, either), self._excess(iterate, most)

    def rows(self, sizes: Floats) -> Floats:
        """What components of these sizes can add to each row. Infinite, if that is nothing."""
        rows = sizes @ self._strength(self._all)
        return np.where(rows > 0, rows + UNDERFLOW, np.inf)

    def weights(self, sizes: Floats) -> Floats:
        """For each component, one over the change that is as large as all terms of some row.

        That is about one over its size, and far less for a component that is all rounding.
        """
        shares = self._strength(self._all) / self.rows(np.maximum(sizes, UNDERFLOW))
        shares *= self.layout.free
        return reduced(self.layout.comm, shares.max(axis=1, initial=0.0), MPI.MAX)

    def _loads(self, iterate: Iterate) -> Floats:
        """What the linear terms of each row must balance."""
        return np.abs(self._residual.rhs) + self._residual.sizes(iterate.vectors)

    def _gross(self, values: Floats) -> Floats | float:
        return self._linear.gross(values) if self._alone else 0.0

    def _strength(self, operators: Sequence[Operator]) -> Floats:
        return sum((own.strength for own in operators), np.zeros(self.layout.components.shape))

    def _allowance(
        self, operators: Sequence[Operator], sizes: Floats, tol: float = 0.0, backward: float = 0.0
    ) -> Allowance:
        strength = self._strength(operators)
        acting = np.where(strength > 0, strength, np.inf)
        faintest = sum((own.faintest for own in operators), np.zeros_like(strength))
        return Allowance(sizes, strength, acting, faintest, tol, backward=backward)

    def _excess(self, iterate: Iterate, allowed: Floats) -> float:
        allowed[~np.isfinite(allowed)] = UNDERFLOW  # A row whose terms overflow allows nothing.
        return self.layout.largest(self.layout.free * iterate.residual / allowed)
