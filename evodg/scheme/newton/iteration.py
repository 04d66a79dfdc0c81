"""Newton's method for one slab. The slab solver finds each step, and only roughly at first.

PETSc's SNES judges by the norms of whole vectors. Beside a penalty of 1e14 it reports convergence
with an error of 11 %, and of 1 % at rtol = 1e-14. With its test, its line search and its linear
solver replaced, it would only lend a loop.
"""

import math
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import takewhile

import numpy as np

from evodg.errors import SolverError
from evodg.runtime.arrays import Floats
from evodg.runtime.parallel import anywhere, reduced
from evodg.scheme.equations import product
from evodg.scheme.newton.acceptance import ROUNDING, Scales
from evodg.scheme.newton.residual import Iterate, Jacobians, Residual
from evodg.solvers.choice.plans import SMALL
from evodg.solvers.solver import SlabSolver
from evodg.solvers.system import Singular, StageSystem

_ITERATIONS = 300  # Four are usual. A sharp front takes one for each cell that it crosses.
_FORCING = 1e-4, 3e-2  # A step's equations are solved to about the share that it can gain,
MOST_SLACK = 1e10  # and to five digits of their terms at least.
_SLACK = 1e4  # An estimate needs eleven of them, since a slender body has few to spare.
# New Jacobians, with the iterations that follow, cost about so many iterations. In a small problem
# they bring new factors too.
_RENEWAL, _RENEWAL_IF_SMALL = 2, 5
_QUICK = 2  # After a slab with so few iterations, its Jacobians are tried on the next.
_STALLED = 0.1  # An exact step that lowers the residual by less than this may have met rounding.
_SETTLED = 1e-11  # The error that may lie hidden under the rounding of stiff rows.
_PATIENCE, _PROGRESS = 6, 0.7  # So many steps must gain this factor on as many before them.
_CREEP = 0.999  # Or their longest must be shorter by this one, which steps in a cycle are not.
_HALVES = 0.5 ** np.arange(40)  # of a damped step. An exponential may ask for all of them.
_PINNED = 0.1, 1e-3  # Shares that fall below these are hopeless: for full steps, and for damped.
_DESCENT = 1e-4  # Armijo's share of the decrease that the slope promises.
_PROBE, _SEEN = 1e-6, 0.1  # Of an error of this share of each field, a step must show this much.
_SHAKE = 1e-2  # A singular Jacobian is replaced by that at values which are this far off.
_STRETCHES = 4.0 ** np.arange(60)  # The step from that one may be too long or short by as much.


class Diverged(SolverError):
    """A nonlinear slab for which no solution was found. A shorter one may have one."""


class Newton:
    """Keeps Jacobians for as long as that pays, also from slab to slab. Collective throughout.

    `factored_at` is the point of the Jacobians for which the solver has its preconditioner.
    """

    def __init__(self, solver: SlabSolver, jacobians: Jacobians) -> None:
        self.jacobians, self.scales = jacobians, Scales(solver, jacobians)
        self.iterations, self.keeps, self.gain = 0, False, 1.0
        self.noise: Floats | float = 0.0  # what cancels inside the forms, where that was measured
        self.factored_at = jacobians.point
        self._solver, self._layout = solver, self.scales.layout

    def __call__(
        self,
        residual: Residual,
        guess: Floats,
        is_damped: bool = False,
        patience: int = _PATIENCE,
        is_last: bool = False,
    ) -> Iterate:
        """An iterate whose residual is rounding. Steps that are not damped may raise it on the way.

        The lengths of the steps may ask for more iterations, but never for fewer. Unless it
        `is_last` among the caller's attempts, it gives up as soon as its steps are pinned.
        """
        iterate, self.noise = residual(guess), 0.0
        if iterate is None:
            raise Diverged("its residual is not finite for the values that it starts from")
        keeps, self.keeps = self.keeps and not is_damped, False
        renewals = self.jacobians.count
        self.linearise(residual, None if keeps else iterate.values)
        price = _RENEWAL if self._layout.size > SMALL else _RENEWAL_IF_SMALL
        is_current, was_exact, is_noisy = not keeps, False, False
        errors: list[float] = []  # the backward error of each iterate
        moves: list[Floats] = []  # how far each step has moved each component
        shares: list[float] = []  # of each step that was taken
        for count in range(_ITERATIONS):
            error, error_alone = self.scales.backward_errors(iterate)
            weights = self.scales.weights(self._layout.sizes(iterate.values))
            lengths = [float((weights * move).max()) for move in moves]
            rate = min(error / errors[-1], 1.0) if count and errors[-1] else 1.0
            is_placed = self.is_placed(residual, iterate)
            distance = _next_length(lengths, rate) / _SETTLED
            has_stalled = count > 1 and 2 * lengths[-1] > lengths[-2]
            may_end = is_placed and (error == 0 or distance <= 1 or has_stalled)
            if may_end and error_alone <= ROUNDING:
                if self.jacobians.count == renewals and keeps and self.is_blind(residual, iterate):
                    return self(residual, iterate.values, is_damped, patience, is_last)
                break
            is_hard = count >= _PATIENCE  # From then on each step is exact, lest they cycle.
            is_slow = is_hard or (count and max(error / ROUNDING, distance) * rate**price > 1)
            if not is_current and (is_damped or is_slow or (may_end and error <= ROUNDING)):
                self.linearise(residual, iterate.values)
                is_current, error = True, self.scales.backward_errors(iterate)[0]
            if is_current and may_end and error <= ROUNDING:
                break
            errors.append(error)
            # Damped steps shrink of themselves, and full ones may raise the residual for a while.
            fails = _is_hopeless(errors, 2 * patience) if is_damped else _wanders(lengths, patience)
            is_level = is_current and was_exact and may_end and rate > _STALLED
            if is_noisy or is_level or (fails and is_placed):
                if (rest := self._beyond_noise(residual, iterate)) <= ROUNDING:
                    break
                # Rough steps leave more than rounding in the rows that have no noise.
                was_noisy, is_noisy = is_noisy, rest < _STALLED * error
                fails &= was_noisy or not is_noisy
            if fails:
                raise _stuck(error)
            # An exact step gains about its own length, and the first what the last slab's did.
            gain = (rate * lengths[-1] if is_current else rate) if count else self.gain
            self.gain = rate if count == 1 else self.gain
            forcing = 0.0 if is_hard or is_noisy else float(np.clip(gain, *_FORCING))
            try:
                share, following = self._step(
                    residual, iterate, error, forcing, is_damped and is_placed
                )
            except Singular:
                if count:  # The problem itself is not to blame.
                    raise Diverged("it leads to values at which the Jacobian is singular") from None
                raise
            shares.append(share)
            if not is_last and _is_pinned(shares, _PINNED[is_damped]):
                raise _stuck(error)
            moves.append(self._layout.sizes(following.values - iterate.values))
            iterate, was_exact, is_current = following, is_current, False
        else:
            raise _stuck(error)
        self.keeps = count <= _QUICK or (keeps and self.jacobians.count == renewals)
        return iterate

    def is_blind(self, residual: Residual, iterate: Iterate) -> bool:
        """Whether the preconditioner fails to see an error that is put in on purpose.

        If a term has weakened since it was built, its steps are short however large the error is,
        and the residual of that error can lie under the rounding of the other terms.
        """
        layout, values = self._layout, iterate.values
        sizes = layout.field_sizes(values)[layout.fields.innermost]
        error = _PROBE * layout.free * sizes
        if not self._solver.strategy.plan or (moved := residual(values + error)) is None:
            return True
        seen = self.correction(residual, iterate.residual - moved.residual)
        return anywhere(layout.comm, (~(np.abs(seen) >= _SEEN * error)).any())

    def blur(self, residual: Residual, iterate: Iterate) -> Floats:
        """How far the rounding inside the forms moves each component."""
        sample, layout = residual.rounding(iterate), self._layout
        return layout.sizes(self.correction(residual, sample) if layout.largest(sample) else sample)

    def correction(self, residual: Residual, rest: Floats) -> Floats:
        """The preconditioner's answer to the free rows of `rest`. Zero if there is none."""
        if not self._solver.strategy.plan:
            return np.zeros_like(rest)
        system, free = self.jacobians.system(residual.terms, residual.linear), self._layout.free
        with residual.stopwatch("solve"):
            return free * self._solver.correction(system, free * rest)

    def response(self, residual: Residual, load: Floats) -> Floats:
        """What the Jacobians in use make of it, with the boundary values held."""
        system = self.jacobians.system(residual.terms, residual.linear)
        with residual.stopwatch("solve"), self.noting_factors():
            return self._solver.solve(system, load, 0 * load, is_solution=False, slack=_SLACK)

    def forget(self) -> None:
        """Another iteration takes a slab, and leaves the Jacobians anywhere."""
        self.keeps, self.noise = False, 0.0

    def linearised(self, residual: Residual, iterate: Iterate) -> tuple[StageSystem, Floats]:
        """The Jacobian in use, and the right-hand side for which `iterate` has its residual."""
        system = self.jacobians.system(residual.terms, residual.linear)
        return system, iterate.residual + product(system, iterate.values, self._layout.multiply)

    @contextmanager
    def noting_factors(self) -> Iterator[None]:
        """Around each use of the solver, so that a resumed run can build the same factors."""
        before = self._solver.strategy.factorisations
        try:
            yield
        finally:
            if self._solver.strategy.factorisations != before:
                self.factored_at = self.jacobians.point

    def linearise(self, residual: Residual, values: Floats | None) -> None:
        if values is not None:
            self.jacobians.renew(values, residual.interval.data_times)
        self.scales.update(residual)

    def is_placed(self, residual: Residual, iterate: Iterate) -> bool:
        """Whether it has the boundary values.

        Imposed on a guess, they would leave a steep layer. The first step spreads their change.
        """
        fixed = self._layout.constrained
        is_apart = (iterate.values[:, fixed] != residual.boundary[:, fixed]).any()
        return not anywhere(self._layout.comm, is_apart)

    def _beyond_noise(self, residual: Residual, iterate: Iterate) -> float:
        """Its backward error, if the terms that cancel inside the forms count too."""
        self.linearise(residual, iterate.values)
        self.noise = residual.noise(iterate.values)
        return self.scales.backward_errors(iterate, self.noise)[0]

    def _step(
        self, residual: Residual, iterate: Iterate, error: float, forcing: float, is_damped: bool
    ) -> tuple[float, Iterate]:
        """The share of Newton's step that is taken, and where that leads."""
        self.iterations += 1
        slack = min(max(forcing * error / ROUNDING, 1.0), MOST_SLACK)
        try:
            target = self.target(residual, iterate, slack, is_exact=not forcing)
        except SolverError:
            self.linearise(residual, self.jacobians.shaken(iterate.values, _SHAKE, unit=1.0))
            return 1.0, self._stretched(residual, iterate, self.target(residual, iterate, slack))
        trials = _along(residual, iterate, target, _HALVES)
        if not is_damped or error <= ROUNDING:
            return _first(trials)
        rows = self.scales.rows(self._layout.sizes(np.vstack([iterate.values, target])))
        start = self._length(iterate, rows)
        for share, trial in trials:
            if self._length(trial, rows) <= (1 - _DESCENT * share) * start:
                return share, trial
        raise _stuck(error)

    def target(
        self, residual: Residual, iterate: Iterate, slack: float, is_exact: bool = False
    ) -> Floats:
        """Where the linearisation vanishes.

        An exact step is solved for by itself. Beside the values it would have their rounding, whose
        square keeps the residual of an ill-conditioned system up.
        """
        origin = is_exact * self._layout.free * iterate.values
        system, rhs = self.linearised(residual, iterate._replace(values=iterate.values - origin))
        guess = np.where(self._layout.constrained, residual.boundary, iterate.values - origin)
        with residual.stopwatch("solve"), self.noting_factors():
            return origin + self._solver.solve(system, rhs, guess, is_solution=False, slack=slack)

    def _stretched(self, residual: Residual, iterate: Iterate, target: Floats) -> Iterate:
        """A Jacobian that was made up gives a direction. Go as far as the residual stays tame."""
        rows = self.scales.rows(self._layout.sizes(self.jacobians.point.values))
        limit = 2 * self._length(iterate, rows) if self.is_placed(residual, iterate) else math.inf

        def is_tame(trial: Iterate) -> bool:
            return self._length(trial, rows) <= limit

        longer = _along(residual, iterate, target, _STRETCHES if limit < math.inf else _HALVES[:1])
        if furthest := deque(takewhile(is_tame, (trial for _, trial in longer)), maxlen=1):
            return furthest[0]
        shorter = _along(residual, iterate, target, 1 / _STRETCHES)
        return _first(pair for pair in shorter if is_tame(pair[1]))[1]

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


def _first(trials: Iterator[tuple[float, Iterate]]) -> tuple[float, Iterate]:
    if (trial := next(trials, None)) is None:
        raise Diverged("its residual is not finite, however short Newton's step is")
    return trial


def _next_length(lengths: list[float], rate: float) -> float:
    """That of the next step, if it shrinks as the residual or the steps last did, at the slower."""
    if len(lengths) > 1 and lengths[-2]:
        rate = max(rate, lengths[-1] / lengths[-2])
    return lengths[-1] * rate if lengths else math.inf


def _is_hopeless(values: list[float], patience: int) -> bool:
    recent, earlier = values[-patience:], values[-2 * patience : -patience]
    return len(earlier) == patience and not min(recent) < _PROGRESS * min(earlier)


def _is_pinned(shares: list[float], limit: float) -> bool:
    """Whether ever smaller shares of the steps only lead to a fold, or to the edge of a form."""
    return len(shares) > 2 and shares[-3] > shares[-2] > shares[-1] < limit


def _wanders(lengths: list[float], patience: int) -> bool:
    """While the longest steps shrink, a front may be on its way, as the edge of a contact is."""
    recent, earlier = lengths[-patience:], lengths[-2 * patience : -patience]
    return _is_hopeless(lengths, patience) and not max(recent) < _CREEP * max(earlier)


def _stuck(error: float) -> Diverged:
    return Diverged(f"its residual stays at {error:.0e} of the terms of its row")
