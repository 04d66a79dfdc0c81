"""Steps chosen from an error estimate."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, fields

import numpy as np

from evodg.errors import InputError, SolverError
from evodg.runtime.arguments import real_number, whole_number
from evodg.runtime.arrays import State
from evodg.temporal.grids import MAX_STEPS
from evodg.temporal.interval import Interval, rounding

logger = logging.getLogger(__name__)

_AIM = 0.5  # A new step is chosen for this share of the tolerance.
_LAYER = 2048  # So many of the shortest steps may miss the tolerance.
_PATIENCE = 2  # Steps that must agree before the step grows, unless growth has been failing.


@dataclass(frozen=True)
class Adaptive:
    """Steps from 0 to T that keep each field's error near `tol` times its largest value.

    Steps end exactly on T and on the `breakpoints`: name the times at which data switch. An event
    shorter than `max_step`, by default T / 20, is sure to be seen only between breakpoints.
    """

    T: float
    tol: float = 1e-6
    breakpoints: Sequence[float] = ()
    max_step: float | None = field(default=None, kw_only=True)
    max_steps: int = field(default=10**6, kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "T", real_number("T", self.T, above=0))
        real_number("The tol of Adaptive", self.tol, at_least=1e-12, below=1)
        whole_number("max_steps", self.max_steps, at_least=1, at_most=MAX_STEPS)
        if self.max_step is not None:
            real_number("max_step", self.max_step, at_least=self.T / self.max_steps)
        given = self.breakpoints if np.iterable(self.breakpoints) else [self.breakpoints]
        points = {
            real_number("Each of the breakpoints", t, at_least=0, at_most=self.T) for t in given
        }
        object.__setattr__(self, "breakpoints", tuple(sorted(points)))


@dataclass
class _Control:
    """What the choice of steps remembers."""

    step: float
    anchor: float = 0.0  # the last breakpoint
    layer: float = 0.0  # where the last layer began that the shortest step could not resolve
    calm: float = 0  # steps in a row that could have been longer
    worst: float = 0.0  # their largest error
    patience: float = _PATIENCE
    since_growth: float = math.inf
    rejected_error: float = 0.0  # of the last trial, if it was rejected
    rejected_length: float = 0.0


class AdaptiveSteps:
    """Halves and doubles the step, so that a factorisation serves many slabs."""

    start = 0.0
    count = None

    def __init__(self, request: Adaptive, q: int, rho: float, speaks: bool = True) -> None:
        self.request = request
        self.end = request.T
        self._q, self._rho = q, rho
        self._speaks = speaks
        self._longest = min(request.max_step or request.T / 20, 1 / rho if rho else math.inf)
        if self.end / self._longest > request.max_steps:
            raise InputError(
                f"Adaptive keeps rho times the step below 1, so rho = {rho:g} needs more than "
                f"max_steps = {request.max_steps:,} steps. Take a smaller rho."
            )
        # Breakpoints that only rounding tells apart are one.
        stops = np.array([*request.breakpoints, self.end])
        self._stops = stops[np.append(np.diff(stops) > rounding(1.0) * stops[1:], True)]
        self._control = _Control(self._longest)
        self._warned_at = -1.0

    def is_fresh(self, now: float) -> bool:
        """Whether the solution may jump at `now`."""
        return now == self._control.anchor

    def propose(self, index: int, now: float, last_length: float) -> Interval:
        """The interval to try for slab number `index`, which starts at `now`."""
        if index >= self.request.max_steps:
            raise SolverError(
                f"Adaptive has taken max_steps = {index:,} steps by t = {now:g}. Raise the degree "
                "q, the tolerance or max_steps."
            )
        stop = float(self._stops[np.searchsorted(self._stops, now, side="right")])
        step, remaining = self._control.step, stop - now
        if remaining < 1.001 * step:
            return Interval.between(now, stop, self._q, self._rho, like=last_length)
        step = remaining / 2 if remaining < 1.5 * step else step
        return Interval.between(now, now + step, self._q, self._rho, like=step)

    def accepts(self, interval: Interval, error: float) -> bool:
        """Judge a trial whose estimate is `error` times what is allowed, and choose the next."""
        control = self._control
        if error > 1 and self._shrink(interval, error):
            return False
        control.rejected_error = 0.0
        control.since_growth += 1
        if interval.end in self._stops and interval.end < self.end:
            control.anchor = interval.end
        self._grow(interval, error)
        return True

    def _shrink(self, interval: Interval, error: float) -> bool:
        """Shorten the step, or say that the trial has to do."""
        control, now, length = self._control, interval.start, interval.length
        shortest = max(1e-100 * self._longest, 512 * rounding(now))
        if length < 2 * shortest:
            self._excuse(now, shortest, error * self.request.tol)
            return False
        order, most = self._q + 1.0, 4.0
        if control.rejected_error:
            # At a singularity the error falls more slowly than the order promises.
            halvings = math.log2(control.rejected_length / length)
            order = min(max(math.log2(control.rejected_error / error) / halvings, 0.01), order)
            most += 2 * halvings
        if control.since_growth <= 4 * control.patience:
            control.patience = min(2 * control.patience, 256)
        longest = length / 2 ** min(max(math.log2(error / _AIM) / order, 1), most)
        while control.step > 1.001 * longest and control.step >= 2 * shortest:
            control.step /= 2
        control.step = min(control.step, length / 1.5)
        control.rejected_error, control.rejected_length = error, length
        control.calm, control.worst, control.since_growth = 0, 0.0, math.inf
        return True

    def _excuse(self, now: float, shortest: float, error: float) -> None:
        """Pass over a layer too thin for double precision, if it was named or is only a cusp."""
        control = self._control
        if now - control.layer > 2**24 * shortest:
            control.layer = now
        is_named = now - control.anchor <= _LAYER * shortest
        is_cusp = now - control.layer <= _LAYER * shortest and error < 1e-3
        if not (is_named or is_cusp):
            raise SolverError(
                f"The step collapsed to {control.step:.1e} at t = {now:.12g}. If the data jump "
                "there, name that time in Adaptive(..., breakpoints=[...]). Otherwise the "
                "solution is singular there, or tol is below what rounding allows."
            )
        if self._speaks and self._warned_at != control.layer:
            self._warned_at = control.layer
            logger.warning("tol is not met for a few steps of %.0e at t = %g.", shortest, now)

    def _grow(self, interval: Interval, error: float) -> None:
        control, order = self._control, self._q + 1
        # A step that was cut short for a breakpoint counts as the full one would have.
        error *= (control.step / interval.length) ** order
        if error * 2**order > _AIM:
            control.calm, control.worst = 0, 0.0
            return
        control.calm, control.worst = control.calm + 1, max(control.worst, error)
        if control.calm >= control.patience and control.step < self._longest:
            if control.since_growth < math.inf:
                control.patience = max(control.patience / 2, _PATIENCE)
            factor = 4 if control.worst * 4**order <= _AIM else 2
            control.step = min(factor * control.step, self._longest)
            control.calm, control.worst, control.since_growth = 0, 0.0, 0

    def state(self) -> State:
        return {name: np.array(float(value)) for name, value in vars(self._control).items()}

    def restore(self, state: State) -> None:
        self._control = _Control(**{f.name: float(state[f.name]) for f in fields(_Control)})
        self._control.step = min(self._control.step, self._longest)
