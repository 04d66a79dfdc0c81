"""Correct a slab in the basis, and widen the basis, until the values are accepted."""

import itertools
import math

import numpy as np

from evodg.errors import SolverError
from evodg.runtime.arrays import Floats
from evodg.runtime.parallel import anywhere, from_root, reduced
from evodg.solvers.acceptance import ADDING, BACKWARD, EPSILON, measure
from evodg.solvers.choice.plan import Plan
from evodg.solvers.iteration import Iteration
from evodg.solvers.lifetime import Lifetime
from evodg.solvers.preconditioners.scaling import reciprocal
from evodg.solvers.reduced.basis import Pair
from evodg.solvers.reduced.real import RealMatrix
from evodg.solvers.system import NotConverged, Operator

_UNPAID = "the solutions do not stay in a small space"
_UNREACHED = "a basis does not reach the solution's faint regions"
_ROUGHEST = 0.03  # The accuracy of estimates, whose digits would fill the basis with noise.
_NOISE, _DRAWS = 5, 2  # An error of up to this multiple of so many samples of rounding is rounding.
_CAUTION = 5  # The true error was up to this multiple of the measured one.
_GAIN = 0.8  # A step that leaves more of the least error so far has stalled,
_STALLS = 12  # and after so many in a row another plan must take over.
# Once no row has more than this share of what a loud one is allowed, only faint ones fail.
_FAINT = 0.01
_FAINT_STEPS = 20  # What a faint region adds to the basis serves no other slab.
_STALE = 10  # Up to this drift, a new real matrix would be no better.
_SUSPECT = 1e3  # Beyond this one, it may know nothing of the system's weakest modes.


class ReducedIteration:
    """Stands in for an `Iteration`, with the plan's basis. Collective throughout."""

    needs_guess = False
    roughness = math.inf
    vouches = 1.0  # The error that a residual leaves is measured in each slab.

    def __init__(self, operator: Operator, plan: Plan, lifetime: Lifetime) -> None:
        if plan.basis is None or plan.basis.credit <= 0:
            raise SolverError(_UNPAID)
        if not plan.basis.reach.is_met:
            raise SolverError(_UNREACHED)
        self.built_for, self._operator, self._layout = operator.system, operator, operator.layout
        self._basis, self._real = plan.basis, RealMatrix(operator, plan, lifetime)
        self._rows, self.columns = self._real.iteration.rows[0], self._real.iteration.columns
        self._basis.attach(operator, self._rows, self.columns)
        self.count = 0  # The iterations of the latest `refine`. A check of all stages is one.
        self.errors: Floats | float = 0.0  # What it has left above `tol`, in each field.

    @property
    def is_stale(self) -> bool:
        return self._real.drift > _STALE

    def refine(self, rhs: Floats, values: Floats, tol: float, budget: int, slack: float) -> None:
        """Overwrite the free `values` with accepted ones, within `budget` iterations."""
        basis, known, self.count = self._basis, self._basis.size, 0
        if self._real.drift > _SUSPECT:
            raise NotConverged("its real matrix is out of date")
        credit = min(basis.credit + basis.worth, basis.savings)
        self._real.follow()
        basis.begin_slab()
        values *= self._layout.constrained  # A guess would bring noise that is not in the basis.
        try:
            self._iterate(rhs, values, _ROUGHEST if slack > 1 else tol, min(budget, credit))
        finally:
            basis.credit = credit - self.count
        if slack > 1:
            basis.truncate(known)

    def _iterate(self, rhs: Floats, values: Floats, tol: float, budget: int) -> None:
        operator, basis, layout = self._operator, self._basis, self._layout
        backward = BACKWARD * tol  # Sums over a basis round more than a product does.
        is_estimate = tol == _ROUGHEST  # Only its largest values are read.
        share = 1 if is_estimate else min(ADDING / basis.slabs, 1)
        allowed = np.full(len(layout.fields.spaces), share * tol)
        residual = rhs - operator(values) if anywhere(layout.comm, values.any()) else rhs
        new, least, stalls = None, math.inf, 0
        faint_steps = itertools.count()
        while self.count < budget:
            step, before = basis.correction(residual, new), residual
            values += step
            residual, excess = measure(operator, rhs, values, 0.0, None, backward)
            is_faint = excess > 1 and self._is_faint(residual, values, backward)
            if excess > 1 and not (is_faint and is_estimate):
                if is_faint:
                    residual = before - operator(step)  # The loud rows' fresh rounding distracts.
                    if next(faint_steps) == _FAINT_STEPS:
                        basis.reach.miss()
                        raise SolverError(_UNREACHED)
                main = self._main_shares(self._rows * residual) @ residual
                new = self._pair(main, self._solve(main))
                continue
            # In an ill-conditioned system an accepted residual can still hide an error above tol.
            new, errors = self._hidden_error(residual, values)
            if (errors > allowed).any() and least == math.inf:
                allowed = np.maximum(allowed, _NOISE * self._noise(values))
            if (error := float((errors / allowed).max())) <= 1:
                self.errors = _CAUTION * errors * (errors > tol) * layout.field_sizes(values)
                return
            least, stalls = min(least, error), 0 if error < _GAIN * least else stalls + 1
            if stalls == _STALLS:
                raise SolverError("a basis does not reach tol")
        raise NotConverged(_UNPAID)

    def _is_faint(self, residual: Floats, values: Floats, backward: float) -> bool:
        """Whether only the rows of a faint region can have failed."""
        total = self._layout.sizes(values) @ self._operator.strength
        return self._layout.largest(residual * reciprocal(total)) < _FAINT * backward

    def _hidden_error(self, residual: Floats, values: Floats) -> tuple[Pair, Floats]:
        """The combination of the stages that moves the fields most, and by what shares."""
        layout, real = self._layout, self._real
        weights = reciprocal(layout.field_sizes(values))
        answers = np.array([real.precondition(stage) for stage in residual])
        shares = self._main_shares(weights[layout.fields.innermost] * answers)
        main, self.count = shares @ residual, self.count + 1
        trial = shares @ answers if real.is_direct else self._solve(main)
        errors = layout.field_sizes(trial[None]) * max(self._shortfall(main, trial), 1)
        return self._pair(main, trial), errors * weights

    def _noise(self, values: Floats) -> Floats:
        """The same shares for residuals of mere rounding, which no solver can get below."""
        layout = self._layout
        rounding = EPSILON * self._operator.gross(values).max(axis=0) * layout.free
        answers = np.vstack([self._rough(rounding * draw) for draw in layout.noise(_DRAWS)])
        return layout.field_sizes(answers) * reciprocal(layout.field_sizes(values))

    def _main_shares(self, vectors: Floats) -> Floats:
        """The largest combination of the stages. For the residual of one load there is no other."""
        if (size := self._layout.largest(vectors)) == math.inf:
            raise NotConverged("its values are not finite")
        comm, scaled = self._layout.comm, vectors / (size or 1.0)
        return from_root(comm, np.linalg.eigh(reduced(comm, scaled @ scaled.T))[1][:, -1])

    def _solve(self, rhs: Floats) -> Floats:
        solution, count = self._real.solve(rhs)
        self.count += count
        return solution

    def _pair(self, rhs: Floats, trial: Floats) -> Pair:
        """A trial and a test vector of moderate size."""
        size = self._layout.largest(self._rows * rhs) or 1.0
        return trial / size, rhs / size * self._rows**2

    def _shortfall(self, rhs: Floats, trial: Floats) -> float:
        return self._real.shortfall(rhs, trial, self._basis.tester(*self._pair(rhs, trial)))

    def _rough(self, rhs: Floats) -> Floats:
        """The real matrix's rough solution, at the size that it has in this very slab."""
        trial = self._real.solve(rhs)[0]
        return self._shortfall(rhs, trial) * trial[None]

    def bound(self, residual: Floats) -> Floats:
        return self._real.loss * self._real.iteration.bound(np.abs(residual).max(axis=0))

    def response(self, residual: Floats) -> tuple[Floats, bool]:
        """As `Iteration.response`, for the real matrix."""
        sizes = residual.max(axis=0) * self._layout.free
        rhs = sizes * np.sign(self._real.solve(sizes * self._layout.noise(1)[0])[0])
        return np.abs(self._rough(rhs)), True

    def solve(self, rhs: Floats) -> Floats:
        """A rough solution at the slab's end, for a load that the first term carries."""
        last = self._real.weights[0] * np.linalg.inv(self._operator.couplings[0])[-1] @ rhs
        return self._rough(last)


AnyIteration = Iteration | ReducedIteration
