"""An estimate of a slab's largest error, for adaptive steps.

The error of a DG solution is largest at the start of a slab, where it is close to the jump from the
last one. The jump sees all terms of the equation, memory too, and needs no inverse of M0.
"""

import numpy as np

from evodg.runtime.arrays import Floats, State
from evodg.scheme.equations import SlabEquations, Trial
from evodg.spatial.assembly import Assembly
from evodg.spatial.fields import field_dofs, field_maxima
from evodg.temporal.interval import Interval
from evodg.temporal.radau import RadauRule

# A field that is all but zero holds the rounding of the others, and is measured against them.
_SMALLEST_FIELD = 1e-3
_PROBE = 1 / 64


def rounding_noise(rule: RadauRule) -> float:
    """The relative jump that rounding causes, through a derivative and an extrapolation."""
    return 2e-16 * np.abs(rule.derivative).sum(axis=1).max() * np.abs(rule.at_start).sum()


class ErrorEstimator:
    """Measures each field against the largest value that it has had. Collective throughout."""

    def __init__(
        self, assembly: Assembly, equations: SlabEquations, initial: Floats, rho: float
    ) -> None:
        self._comm = assembly.comm
        self._fields = field_dofs(assembly.problem.space)
        self._equations = equations
        self._rho = rho
        self._largest = self._maxima(initial)
        # A solution that starts from zero has no size yet but that of the trials ahead of it.
        self._ahead = np.zeros_like(self._largest)
        self._ahead_until = 0.0

    def relative_error(self, trial: Trial, before: Floats, may_jump: bool) -> float:
        """The estimate for the slab that follows U(a−) = `before`."""
        interval = trial.interval
        if interval.start >= self._ahead_until:
            self._ahead[:] = 0.0
        self._ahead = np.maximum(self._ahead, self._maxima(trial.stages))
        self._ahead_until = max(self._ahead_until, interval.end)
        if may_jump:
            before = self._limit_from_right(interval, before)
        errors = self._maxima(interval.rule.at_start @ trial.stages - before)
        if (response := self._equations.response_to_defect(trial)) is not None:
            errors = np.maximum(errors, self._maxima(response))
        sizes = np.maximum(self._largest, self._ahead)
        return float((errors / np.maximum(sizes, _SMALLEST_FIELD * sizes.max() + 1e-300)).max())

    def accept(self, stages: Floats) -> None:
        self._largest = np.maximum(self._largest, self._maxima(stages))

    def state(self) -> State:
        until = np.array(self._ahead_until)
        return {"largest": self._largest, "ahead": self._ahead, "ahead_until": until}

    def restore(self, state: State) -> None:
        self._largest, self._ahead = state["largest"], state["ahead"]
        self._ahead_until = float(state["ahead_until"])

    def _limit_from_right(self, interval: Interval, before: Floats) -> Floats:
        """U(a+), from a much shorter slab. Where M0 is singular, it need not equal U(a−)."""
        start, rule = interval.start, interval.rule
        length = _PROBE * interval.length
        short = Interval.between(start, start + length, rule.degree, self._rho, like=length)
        if short.end <= start:
            return before
        guess = np.tile(before, (rule.degree + 1, 1))
        return short.rule.at_start @ self._equations.solve(short, before, guess).stages

    def _maxima(self, values: Floats) -> Floats:
        return field_maxima(values, self._fields, self._comm)
