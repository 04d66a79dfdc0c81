"""The simplified Newton iteration, which a large slab tries first.

Each step is one application of the solver's preconditioner, which may be many slabs old, and
Anderson's acceleration learns what that misses. So a step assembles the forms, and no Jacobian.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from evodg.errors import SolverError
from evodg.runtime.arrays import Floats
from evodg.runtime.parallel import anywhere
from evodg.scheme.equations import product
from evodg.scheme.newton.acceptance import ROUNDING
from evodg.scheme.newton.anderson import Anderson
from evodg.scheme.newton.guess import EarlierStages
from evodg.scheme.newton.iteration import Newton
from evodg.scheme.newton.residual import Iterate, Residual
from evodg.solvers.acceptance import ADDING, EPSILON
from evodg.solvers.choice.plans import SMALL
from evodg.solvers.preconditioners.scaling import reciprocal
from evodg.solvers.solver import SlabSolver

_COST = 2.5  # A step costs about so many of the solver's iterations.
_START = 2  # With a new preconditioner it should take at most so many steps, and one a digit.
_FINEST = 1e-15  # A step that is this share of a field is rounding.
_ALIKE = 100  # A preconditioner is of no use for a slab that is so much longer or shorter.
_SPAN = 4  # The rate is judged over so many steps, since single ones are erratic.
_PATIENCE = 25  # If more steps than this seem to remain, it gives up.
# Beside an unstable equilibrium, errors grow as the motion does. So they must also be within `tol`
# of so many times the slab's change, unless two steps leave this share of them, as of rounding.
_MOTION, _LEVEL = 20, 0.5
_NEAR = 1e-7  # From this error on it stalls at rounding, which Newton's method can measure.


@dataclass
class Tally:
    """What the slabs so far say of whether to try it, and with which preconditioner."""

    slabs: float = 0
    length: float = 0  # of the latest
    failures: float = 0  # in a row
    pause: float = 0  # the slabs that are still to go without it
    waste: float = 0  # the steps that a new preconditioner would have saved,
    last_waste: float = 0  # and those of them in the latest slab
    pace: float = math.inf  # the steps for a digit when the preconditioner was new

    def is_due(self, price: float, length: float) -> bool:
        """Whether a new preconditioner would have paid by the end of a slab of this length."""
        is_alike = self.length / _ALIKE <= length <= self.length * _ALIKE
        return not is_alike or _COST * (self.waste + self.last_waste) >= price

    def record(self, errors: list[float]) -> None:
        """Take note of an iteration with these errors."""
        steps = len(errors) - 1
        digits = math.log10(errors[0] / errors[-1]) if errors[0] < math.inf else 0.0
        if self.pace == math.inf:
            self.pace = steps / digits if digits > _START else 1.0
        self.last_waste = max(steps - min(self.pace * digits, _START + digits), 0.0)
        self.waste += self.last_waste


class Simplified:
    """Stops at the solver's `tol`, as a reduced basis does. Collective throughout."""

    def __init__(self, solver: SlabSolver, newton: Newton) -> None:
        self._solver, self._newton, self._layout = solver, newton, newton.scales.layout
        # A small run does without, so that it is resumed exactly.
        self._earlier = EarlierStages(newton.scales) if self._layout.size > SMALL else None
        self.tally = Tally()

    def __call__(self, residual: Residual, guess: Floats) -> tuple[Iterate | None, bool]:
        """An iterate that is near a root, if it finds one, and whether that is accepted."""
        tally, plan, length = self.tally, self._solver.strategy.plan, residual.interval.length
        is_due = not plan or tally.is_due(plan.price, length)
        tally.slabs, tally.length, tally.pause = tally.slabs + 1, length, tally.pause - 1
        # Small problems go to rounding, and so does the block solver, which is the reference.
        if not self._solver.tol or self._solver.strategy.method == "block" or tally.pause >= 0:
            return None, False
        self._newton.forget()
        self._newton.scales.update(residual, has_slopes=False)
        best = residual(self._earlier.improved(residual, guess) if self._earlier else guess)
        with suppress(SolverError):
            for renews in (True,) if is_due else (False, True):
                if best is None:
                    break
                if renews:
                    self._renew(residual, best)
                best, error, is_accepted = self._iterate(residual, best)
                if error <= _NEAR:
                    tally.failures = 0
                    return best, is_accepted
        # It has only cost time, so ever more slabs go without it.
        tally.pause, tally.failures = 2**tally.failures - 1, tally.failures + 1
        return None, False

    def record(self, residual: Residual, root: Iterate) -> None:
        """Learn from a root, however it was found."""
        if self._earlier:
            self._earlier.record(residual, root)

    def _renew(self, residual: Residual, iterate: Iterate) -> None:
        jacobians, self.tally.waste, self.tally.pace = self._newton.jacobians, 0.0, math.inf
        jacobians.renew_at_middle(iterate.values, residual.interval.data_times)
        with residual.stopwatch("solve"), self._newton.noting_factors():
            self._solver.renew(jacobians.system(residual.terms, residual.linear))

    def _iterate(self, residual: Residual, start: Iterate) -> tuple[Iterate, float, bool]:
        """The best iterate, its error as a share of each field, and whether it is accepted."""
        newton, tol = self._newton, self._solver.tol
        allowed = max(tol * min(ADDING / self.tally.slabs, 1), _FINEST)
        best, is_accepted = start, False
        least: list[float] = []  # the least error so far, after each step
        for iterate, errors in self._iterates(residual, start):
            is_near = (error := float(errors.max())) <= allowed
            is_level = len(least) > 1 and error > _LEVEL * least[-2]
            is_near = is_near and (is_level or self._resolves_motion(residual, iterate, errors))
            is_near = is_near and newton.is_placed(residual, iterate)
            excess, by_loads = newton.scales.excess(iterate, tol) if is_near else (math.inf,) * 2
            is_accepted = excess <= 1
            if is_accepted or error <= min(least, default=math.inf):
                best = iterate
            least.append(max(min([error, *least]), EPSILON))
            if is_accepted or (is_near and error <= _FINEST) or _is_slow(least, allowed):
                break
        self.tally.record(least)
        if is_accepted and by_loads > 1 and newton.is_blind(residual, best):
            return best, least[-1], False
        if not is_accepted and least[-1] <= allowed and newton.is_placed(residual, best):
            # A row without linear terms or loads has no scale but that of its present Jacobians.
            newton.linearise(residual, best.values)
            is_rounding = newton.scales.backward_errors(best)[0] <= ROUNDING
            is_accepted = is_rounding and not newton.is_blind(residual, best)
        return best, least[-1], is_accepted

    def _resolves_motion(self, residual: Residual, iterate: Iterate, errors: Floats) -> bool:
        values, sizes = iterate.values, self._layout.field_sizes
        motion = sizes(values - residual.before) * reciprocal(sizes(values))
        return bool((errors <= np.maximum(self._solver.tol * _MOTION * motion, _FINEST)).all())

    def _iterates(self, residual: Residual, start: Iterate) -> Iterator[tuple[Iterate, Floats]]:
        """Each with its errors as shares of the fields, for as long as they are finite."""
        layout, anderson = self._layout, None
        iterate: Iterate | None = start
        while iterate is not None:
            step = self._step(residual, iterate)
            target = np.where(layout.constrained, residual.boundary, iterate.values + step)
            sizes = np.maximum(layout.field_sizes(target), layout.field_sizes(iterate.values))
            weights = reciprocal(sizes)[layout.fields.innermost]
            anderson = anderson or Anderson(layout.comm, weights, len(step))
            values = anderson(target, step)
            # The step measures the error, and its acceleration tells how far that falls short.
            moves = np.maximum(np.abs(step), np.abs(values - iterate.values))
            yield iterate, layout.field_sizes(weights * moves)
            self._newton.iterations += 1
            iterate = residual(values)

    def _step(self, residual: Residual, iterate: Iterate) -> Floats:
        """It spreads a change of the boundary values, which would leave a steep layer."""
        layout, rest = self._layout, iterate.residual
        lift = layout.constrained * (residual.boundary - iterate.values)
        if anywhere(layout.comm, lift.any()):
            system = self._newton.jacobians.system(residual.terms, residual.linear)
            rest = rest - product(system, lift, layout.multiply)
        return lift + self._newton.correction(residual, rest)


def _is_slow(least: list[float], allowed: float) -> bool:
    """Whether the errors have stalled, or will not soon be `allowed`."""
    if len(least) <= _SPAN:
        return False
    rate = (least[-1] / least[-1 - _SPAN]) ** (1 / _SPAN)
    return not (rate < 1 and least[-1] * rate**_PATIENCE <= allowed)
