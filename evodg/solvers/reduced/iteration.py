"""Correct a slab in the basis, and widen the basis, until the values are accepted."""

import copy
import math
from dataclasses import replace

import numpy as np

from evodg.errors import SolverError
from evodg.runtime.arrays import Floats
from evodg.runtime.parallel import from_root, reduced
from evodg.solvers.acceptance import measure
from evodg.solvers.iteration import Iteration
from evodg.solvers.lifetime import Lifetime
from evodg.solvers.plans import Plan
from evodg.solvers.preconditioners.scaling import reciprocal
from evodg.solvers.system import NotConverged, Operator

_UNPAID = "the solutions do not stay in a small space"
_BACKWARD = 0.1  # The share of `tol` by which it may perturb a row. Sums over a basis round more.
_ROUGHEST = 0.03  # That of estimates, whose digits would fill the basis with noise.
_GAIN = 0.8  # A step that leaves more of the best figure so far has stalled,
_STALLS = 3  # and after so many in a row the error is that of rounding.
_QUIET = 0.1  # Rows below this share of what they are allowed must not distract from the others.
_FAINT = 1e-2
_INNER = 0.1  # The accuracy to which multigrid solves for a new vector.


class ReducedIteration:
    """Stands in for an `Iteration`, with that of one real matrix Σ c M for all stages.

    Each c is the typical eigenvalue of its coupling. Collective throughout.
    """

    needs_guess = False
    roughness = math.inf
    vouches = 1.0

    def __init__(self, operator: Operator, plan: Plan, lifetime: Lifetime) -> None:
        if (basis := plan.basis) is None or basis.credit <= 0:
            raise SolverError(_UNPAID)
        self.built_for, self._version = operator.system, operator.version
        self._operator, self._layout, self._plan, self._basis = (
            operator,
            operator.layout,
            plan,
            basis,
        )
        self._surrogate = copy.copy(operator)
        self._follow()
        self._real, self._weights = Iteration(self._surrogate, plan, lifetime), self._present
        self.columns, self._rows = self._real.columns, self._real.rows[0]
        basis.attach(operator, self._rows, self.columns)
        self.count = 0

    @property
    def is_stale(self) -> bool:
        return self._version != self._operator.version

    def refine(self, rhs: Floats, values: Floats, tol: float, budget: int, slack: float) -> None:
        """Overwrite the free `values` with accepted ones, within `budget` real solves."""
        basis, known, self.count = self._basis, self._basis.size, 0
        self._follow()
        values *= self._layout.constrained  # A guess would bring noise that is not in the basis.
        basis.begin_slab()
        credit = min(basis.credit + basis.worth, basis.savings)
        try:
            self._iterate(rhs, values, min(tol * slack, _ROUGHEST), min(budget, credit))
        finally:
            basis.credit = credit - self.count
        if slack > 1:
            basis.truncate(known)

    def _iterate(self, rhs: Floats, values: Floats, tol: float, budget: int) -> None:
        operator, basis, backward = self._operator, self._basis, _BACKWARD * tol
        residual: Floats = rhs - operator(values)
        new = None
        smallest, stalls, useful = math.inf, 0, basis.size
        while self.count < budget:
            values += basis.correction(residual, new)
            residual, excess = measure(operator, rhs, values, 0.0, None, backward)
            if excess > 1 and self._is_faint(residual, values, backward):
                residual[np.abs(residual) <= _QUIET * backward * operator.gross(values)] = 0.0
            new, error = self._new_vectors(residual, values)
            if excess > 1:
                continue
            # In an ill-conditioned system an accepted residual can still hide an error above tol.
            stalls, useful = (0, basis.size) if error < _GAIN * smallest else (stalls + 1, useful)
            smallest = min(smallest, error)
            if error <= tol or stalls == _STALLS:
                return basis.truncate(useful if stalls else basis.size)
        raise NotConverged(_UNPAID)

    def _is_faint(self, residual: Floats, values: Floats, backward: float) -> bool:
        """Whether only the rows of a faint region can have failed."""
        total = self._layout.sizes(values) @ self._operator.strength
        return self._layout.largest(residual * reciprocal(total)) < _FAINT * backward

    def _new_vectors(self, residual: Floats, values: Floats) -> tuple:
        """A trial and a test vector for the residual's main direction, and the error they show."""
        layout, scaled = self._layout, self._rows * residual
        if not (size := layout.largest(scaled)):
            return None, 0.0
        scaled /= size
        gram = np.nan_to_num(reduced(layout.comm, scaled @ scaled.T))
        main = from_root(layout.comm, np.linalg.eigh(gram)[1][:, -1]) @ scaled
        rhs, test = main / self._rows, main * self._rows
        if self._plan.is_direct:
            trial, count, loss = self._real.precondition(rhs[None])[0], 1, self._loss
        else:
            trial, count, _ = self._real.gmres(rhs[None], _INNER, self._plan.iterations)
            trial, loss = trial[0], 1.0
        self.count += count
        errors, sizes = (layout.field_sizes(x) for x in (size * loss * trial[None], values))
        error = np.divide(errors, sizes, out=np.where(errors > 0, np.inf, 0), where=sizes > 0).max()
        test = trial if len(sizes) == 1 else test
        length = math.sqrt(abs(reduced(layout.comm, test @ rhs))) or 1.0
        return (trial / length, test / length), error

    def _follow(self) -> None:
        """Make the real matrix stand for the present system."""
        couplings, system = self._operator.couplings, self._operator.system
        typical = np.exp(np.linalg.slogdet(couplings)[1] / self._operator.stages)
        signs = np.sign(np.trace(couplings, axis1=1, axis2=2))
        self._surrogate.update(replace(system, couplings=tuple((signs * typical)[:, None, None])))
        self._present = self._surrogate.couplings.ravel()

    @property
    def _loss(self) -> float:
        """The largest factor by which a term has weakened since the matrix was built."""
        then, now = np.abs(self._weights), np.abs(self._present)
        return float(np.max(then / np.maximum(now, np.finfo(float).tiny)))

    def bound(self, residual: Floats) -> Floats:
        return self._loss * self._real.bound(np.abs(residual).max(axis=0))

    def response(self, residual: Floats) -> tuple[Floats, bool]:
        return self._real.response(residual.max(axis=0, keepdims=True))

    def solve(self, rhs: Floats) -> Floats:
        """A rough solution at the slab's end, for a load that the first term carries."""
        last = np.linalg.inv(self._operator.couplings[0])[-1:] * self._present[0]
        return self._real.solve(last @ rhs)


AnyIteration = Iteration | ReducedIteration
