"""Newton's method for one slab. The slab solver finds each step, and only roughly at first."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from evodg.errors import SolverError
from evodg.runtime.arrays import Floats
from evodg.runtime.parallel import anywhere, reduced
from evodg.scheme.equations import product
from evodg.scheme.newton.acceptance import Scales
from evodg.scheme.newton.residual import Iterate, Jacobians, Residual
from evodg.solvers.solver import SlabSolver
from evodg.solvers.system import StageSystem

_ITERATIONS = 100  # Three are usual. A front that is degenerate takes one for each cell it crosses.
_FORCING = 1e-4  # A step's equations are solved to this share, about what it gains at best,
_MOST_SLACK = 1e10  # and to five digits of their terms at least.
_RENEWAL = 4  # New Jacobians, with the iterations that follow, cost about so many iterations.
_QUICK = 2  # After a slab with so few iterations, its Jacobians are tried on the next.
_STALLED = 0.1  # An exact step that lowers the excess by less than this may have met rounding.
_SETTLED = 1e-11  # Under the rounding of stiff rows, a larger error could lie hidden.
_PATIENCE, _PROGRESS = 6, 0.7  # Within so many full steps, one must be shorter by this factor.
_HALVINGS = 40  # of a damped step. An exponential may ask for all of them.
_DESCENT = 1e-4  # Armijo's share of the decrease that the slope promises.
_SHAKE = 1e-2  # A singular Jacobian is replaced by that at values which are this far off.
_STRETCHES = 60  # The step from that one may be too long or too short by a factor 4 so many times.


class Diverged(SolverError):
    """A nonlinear slab for which no solution was found. A shorter one may have one."""


class Newton:
    """Keeps Jacobians for as long as that pays, also from slab to slab. Collective throughout.

    `factored_at` is the point of the Jacobians for which the solver has its preconditioner.
    """

    def __init__(self, solver: SlabSolver, jacobians: Jacobians) -> None:
        self.jacobians, self.scales = jacobians, Scales(solver, jacobians)
        self.iterations, self.keeps = 0, False
        self.noise: Floats | float = 0.0  # what cancels inside the forms, where that was measured
        self.factored_at = jacobians.point
        self._solver, self._layout = solver, self.scales.layout

    def __call__(self, residual: Residual, guess: Floats, is_damped: bool = False) -> Iterate:
        """An iterate that is accepted. Unless they are damped, steps may raise the residual."""
        iterate, self.noise = residual(guess), 0.0
        if iterate is None:
            raise Diverged("a form is not finite for the values that it starts from")
        keeps, self.keeps = self.keeps and not is_damped, False
        renewals = self.jacobians.count
        self._linearise(residual, None if keeps else iterate.values)
        is_current, was_exact, previous = not keeps, False, math.inf
        moves: list[Floats] = []
        for count in range(_ITERATIONS):
            excess, alone = self.scales.excess(iterate)
            weights = self.scales.weights(self._layout.sizes(iterate.values))
            lengths = [float((weights * move).max()) for move in moves]
            rate = min(excess / previous, 1.0) if previous else 1.0
            is_placed = self._is_placed(residual, iterate)
            may_end = is_placed and (_is_settled(lengths, rate) or alone == 0)
            is_slow = count and excess * rate**_RENEWAL > 1
            if may_end and alone <= 1:
                break
            if not is_current and (is_damped or is_slow or (may_end and excess <= 1)):
                self._linearise(residual, iterate.values)
                is_current, excess = True, self.scales.excess(iterate)[0]
            if is_current and is_placed and was_exact and excess > 1 and rate > _STALLED:
                self.noise = residual.noise(iterate.values)
                if self.scales.excess(iterate, self.noise)[0] <= 1:
                    break
            if may_end and is_current and excess <= 1:
                break
            if not is_damped and _is_hopeless(lengths):
                raise Diverged(f"its residual stays {excess:.1e} times as large as is allowed")
            following = self._step(residual, iterate, excess, is_damped and is_placed)
            moves.append(self._layout.sizes(following.values - iterate.values))
            iterate, previous, was_exact, is_current = following, excess, is_current, False
        else:
            raise Diverged(f"its residual stays {excess:.1e} times as large as is allowed")
        self.keeps = count <= _QUICK or (keeps and self.jacobians.count == renewals)
        return iterate

    def linearised(self, residual: Residual, iterate: Iterate) -> tuple[StageSystem, Floats]:
        """The Jacobian in use, and the right-hand side for which `iterate` has its residual."""
        system = self.jacobians.system(residual.terms, residual.linear)
        return system, iterate.residual + product(system, iterate.values, self._layout.multiply)

    def _linearise(self, residual: Residual, values: Floats | None) -> None:
        if values is not None:
            self.jacobians.renew(values, residual.interval.data_times)
        self.scales.update(residual)

    def _is_placed(self, residual: Residual, iterate: Iterate) -> bool:
        """Whether it has the boundary values.

        Imposed on a guess, they would leave a steep layer. The first step spreads their change.
        """
        fixed = self._layout.constrained
        is_apart = (iterate.values[:, fixed] != residual.boundary[:, fixed]).any()
        return not anywhere(self._layout.comm, is_apart)

    def _step(self, residual: Residual, iterate: Iterate, excess: float, damps: bool) -> Iterate:
        self.iterations += 1
        try:
            target = self._target(residual, iterate, excess)
        except SolverError:
            self._linearise(residual, self.jacobians.shaken(iterate.values, _SHAKE, unit=1.0))
            return self._stretched(residual, iterate, self._target(residual, iterate, excess))
        rows = self.scales.rows(self._layout.sizes(np.vstack([iterate.values, target])))
        start = self._length(iterate, rows) if damps and excess > 1 else math.inf
        for share, trial in _along(residual, iterate, target, 0.5 ** np.arange(_HALVINGS)):
            if start == math.inf or self._length(trial, rows) <= (1 - _DESCENT * share) * start:
                return trial
        if start == math.inf:
            raise Diverged("a form is not finite however short Newton's step is")
        raise Diverged(f"its residual stays {excess:.1e} times as large as is allowed")

    def _target(self, residual: Residual, iterate: Iterate, excess: float) -> Floats:
        """Where the linearisation vanishes."""
        system, rhs = self.linearised(residual, iterate)
        guess = np.where(self._layout.constrained, residual.boundary, iterate.values)
        slack = min(max(_FORCING * excess, 1.0), _MOST_SLACK)
        with residual.stopwatch("solve"), self.noting_factors():
            return self._solver.solve(system, rhs, guess, is_solution=False, slack=slack)

    @contextmanager
    def noting_factors(self) -> Iterator[None]:
        """Around each use of the solver, so that a resumed run can build the same factors."""
        before = self._solver.factorisations
        try:
            yield
        finally:
            if self._solver.factorisations != before:
                self.factored_at = self.jacobians.point

    def _stretched(self, residual: Residual, iterate: Iterate, target: Floats) -> Iterate:
        """The step from a Jacobian that was made up has a direction, but no length of its own."""
        if not self._is_placed(residual, iterate):
            shares = 0.5 ** np.arange(_HALVINGS)
            for _, trial in _along(residual, iterate, target, shares):
                return trial
        rows = self.scales.rows(self._layout.sizes(self.jacobians.point[:, :-1]))
        limit, best = 2 * self._length(iterate, rows), None
        for _, trial in _along(residual, iterate, target, 4.0 ** np.arange(_STRETCHES)):
            if not self._length(trial, rows) <= limit:
                break
            best = trial
        if best is not None:
            return best
        for _, trial in _along(residual, iterate, target, 0.25 ** np.arange(_STRETCHES)):
            if self._length(trial, rows) <= limit:
                return trial
        raise Diverged("its Jacobian is singular")

    def _length(self, iterate: Iterate, rows: Floats) -> float:
        scaled = self._layout.free * iterate.residual / rows
        return math.sqrt(reduced(self._layout.comm, np.vdot(scaled, scaled)))


def _along(
    residual: Residual, start: Iterate, target: Floats, shares: Floats
) -> Iterator[tuple[float, Iterate]]:
    """The iterates at these shares of the way to `target`, as far as they are finite."""
    for share in shares:
        values = target if share == 1 else start.values + share * (target - start.values)
        if (trial := residual(values)) is not None:
            yield share, trial


def _is_settled(lengths: list[float], rate: float) -> bool:
    """Whether another step would be negligible, or no shorter than the last for rounding."""
    if not lengths:
        return False
    return lengths[-1] * rate <= _SETTLED or (len(lengths) > 1 and 2 * lengths[-1] > lengths[-2])


def _is_hopeless(lengths: list[float]) -> bool:
    recent, earlier = lengths[-_PATIENCE:], lengths[-2 * _PATIENCE : -_PATIENCE]
    return len(earlier) == _PATIENCE and not min(recent) < _PROGRESS * min(earlier)
