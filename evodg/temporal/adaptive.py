"""Steps chosen from an error estimate."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from evodg.errors import InputError, SolverError
from evodg.runtime.arguments import one_of, real_number, whole_number
from evodg.runtime.arrays import Floats, State
from evodg.temporal.grids import MAX_STEPS, MIN_STEP
from evodg.temporal.interval import Interval, rounding

_AIM = 0.5  # A new step is chosen for this share of the tolerance.
_PATIENCE = 2  # Steps that must agree before the step grows, unless growth has been failing.
_MOST_PATIENCE = 256
_MOST_GROWTH = 1024  # A step leaves a thin layer quickly, but not in one leap.
_DEPTH = 1e-100  # The shortest step at t = 0, as a share of the longest. Its square is a double.
_RESOLUTION = 512  # The shortest step elsewhere, in roundings of t, which keeps its stages apart.
_LAYER = 2048  # So many of the shortest steps may miss the tolerance.
_CUSP = 1e-3  # A relative error above this, at a time that has no name, is a jump or a blow-up.
_THIN = 1e-6  # A step below this share of the longest is in a layer.
_SUDDEN = 64  # An error so many times what the last slab foretells is that of a switch,
SWITCH_SHARE = 0.01  # and is held to this share of the tolerance,
_CLEAR = 16  # as far as that is so many times the noise.
_CHANCE = 1e-12  # A smaller relative error says nothing about the next step.
_TRIFLE = 1e-13  # A share of a step that is below any tolerance.
_RETRIES = 4  # Trials in a row that may fail, each 16 times shorter than the last.


@dataclass(frozen=True)
class Adaptive:
    """Steps from `start` to T that keep each field's error near `tol` times its own size.

    Steps end exactly on T and on the `breakpoints`: name the times at which data switch. An event
    shorter than `max_step`, by default a twentieth of the run, is sure to be seen only between
    breakpoints; loads and boundary values are scanned 25 times as finely. `atol` maps names of
    fields to errors that do not matter. With 0, a field is held to its own size even where its data
    are below 1e-13 of their peak. Where `tol` is not met, the run warns, and `solution.stats.unmet`
    says where and by how much.
    """

    T: float
    tol: float = 1e-6
    breakpoints: Sequence[float] = ()
    start: float = field(default=0.0, kw_only=True)
    atol: Mapping[str, float] | None = field(default=None, kw_only=True, hash=False)
    max_step: float | None = field(default=None, kw_only=True)
    max_steps: int = field(default=10**6, kw_only=True)

    def __post_init__(self) -> None:
        start = real_number("start", self.start)
        end = real_number("T", self.T, above=start)
        real_number("The tol of Adaptive", self.tol, at_least=1e-12, below=1)
        whole_number("max_steps", self.max_steps, at_least=1, at_most=MAX_STEPS)
        if self.max_step is not None:
            real_number("max_step", self.max_step, at_least=(end - start) / self.max_steps)
        given = self.breakpoints if np.iterable(self.breakpoints) else [self.breakpoints]
        points = {
            real_number("Each of the breakpoints", t, at_least=start, at_most=end) for t in given
        }
        checked = {"start": start, "T": end, "breakpoints": tuple(sorted(points))}
        for name, value in (checked | {"atol": _checked_atol(self.atol)}).items():
            object.__setattr__(self, name, value)

    def atol_of(self, names: Sequence[str]) -> Floats:
        """The errors that do not matter, for the fields of these names."""
        atol = self.atol or {}
        for name in atol:
            one_of("Each name in atol", name, names)
        return np.array([atol.get(name, 0.0) for name in names])


def _checked_atol(atol: object) -> dict[str, float] | None:
    if atol is None:
        return None
    if not isinstance(atol, Mapping) or not all(isinstance(name, str) for name in atol):
        raise InputError(
            f'atol must map names of fields to errors, as {{"u": 1e-9}} does, not {atol!r:.80}.'
        )
    return {name: real_number(f"atol[{name!r}]", atol[name], at_least=0) for name in sorted(atol)}


class Verdict(NamedTuple):
    """What the estimate says of a trial, by the field that fares worst."""

    share: float  # the error that a shorter step could lower, over the error that is allowed
    field: str
    relative_error: float
    room: float  # the allowed error over the noise, which may grow as the step shrinks
    is_singular: bool  # Some field is unbounded at the slab's start, so shorter steps are in vain.


@dataclass
class _Control:
    """What the choice of steps remembers."""

    step: float
    anchor: float  # the start, or the last breakpoint
    layer: float  # where the last layer began that the shortest step could not resolve
    floor: float = 0.0  # the shortest step that is of use just after the anchor
    calm: float = 0  # steps in a row that could have been longer
    worst: float = 0.0  # their largest error
    patience: float = _PATIENCE
    since_growth: float = math.inf
    grown_from: float = math.inf
    rejected_error: float = 0.0  # of the last trial, if it was rejected
    rejected_length: float = 0.0
    last_error: float = 0.0  # of the last accepted slab
    last_length: float = 0.0


class AdaptiveSteps:
    """Changes the step by powers of two, and seldom, so that a factorisation serves many slabs."""

    count = None
    is_uneven = True

    def __init__(self, request: Adaptive, q: int, rho: float) -> None:
        self.request = request
        self.start, self.end = request.start, request.T
        self._q, self._rho = q, rho
        span = self.end - self.start
        self.longest = min(request.max_step or span / 20, 1 / rho if rho else math.inf, span)
        if span / self.longest > request.max_steps:
            raise InputError(
                f"Adaptive keeps rho times the step below 1, so rho = {rho:g} needs more than "
                f"max_steps = {request.max_steps:,} steps. Take a smaller rho."
            )
        if self.longest < (least := max(_RESOLUTION * rounding(self.start, self.end), MIN_STEP)):
            raise InputError(
                f"Between start = {self.start:.17g} and T = {self.end:.17g} a step cannot be "
                f"shorter than {least:.1e}. Count the time from a nearer origin, or in other units."
            )
        # Breakpoints that only rounding tells apart are one.
        later = [t for t in request.breakpoints if t - self.start > rounding(self.start)]
        pairs = pairwise([*later, self.end])
        apart = [s for s, t in pairs if t - s > rounding(t, self.start)]
        self._stops = np.array([*apart, self.end])
        self._control = _Control(self.longest, anchor=self.start, layer=self.start)
        # An estimate near rounding is chance, and would make the steps depend on the units. The
        # share that stands in for it still lets a step grow fourfold.
        self._least = min(_CHANCE / request.tol, _AIM / 5 ** (q + 1))
        self._failures = 0
        self._field = ""

    @property
    def anchor(self) -> float:
        """The start, or the last breakpoint."""
        return self._control.anchor

    def is_fresh(self, now: float) -> bool:
        """Whether the solution may jump at `now`."""
        return now == self.anchor

    def interval(self, now: float, length: float) -> Interval:
        return self._between(now, now + length, like=length)

    def thinnest(self, now: float) -> float:
        """The length of the thinnest slab whose stages all lie clearly after `now`."""
        clear = (self._q + 1) ** 2 * rounding(now, self.start)
        return max(clear, _DEPTH * self.longest / 64, MIN_STEP)

    def propose(self, index: int, now: float, last_length: float) -> Interval:
        """The interval to try for slab number `index`, which starts at `now`."""
        if index >= self.request.max_steps:
            cure = f" If the errors in {self._field} do not matter, give it an atol."
            raise SolverError(
                f"Adaptive has taken max_steps = {index:,} steps by t = {now:g}. Raise the degree "
                f"q, the tolerance or max_steps.{cure if self._field else ''}"
            )
        stop = float(self._stops[np.searchsorted(self._stops, now, side="right")])
        step, remaining = self._control.step, stop - now
        # Exactly 1 or 1.5 steps often remain, and rounding must not decide what is done then.
        if remaining < 1.001 * step:
            return self._between(now, stop, like=last_length)
        return self.interval(now, remaining / 2 if remaining < 1.499 * step else step)

    def accepts(self, interval: Interval, verdict: Verdict) -> bool:
        """Judge a trial, and choose the next."""
        control = self._control
        self._failures, self._field = 0, verdict.field
        limit = self._limit(interval, verdict.room)
        if verdict.share > limit and interval.length >= 2 * self._shortest(interval.start):
            self._shrink(interval, verdict.share, limit, verdict.room)
            return False
        if verdict.share > 1:
            self._check_layer(interval.start, verdict)
        if verdict.is_singular:
            control.floor = interval.length
        control.rejected_error = 0.0
        control.last_error, control.last_length = (
            max(verdict.share - self._least, 0.0),
            interval.length,
        )
        control.since_growth += 1
        if interval.end in self._stops and interval.end < self.end:
            control.anchor, control.floor = interval.end, 0.0
        self._grow(interval, verdict.share)
        return True

    def retries(self, interval: Interval, is_nonlinear: bool = False) -> bool:
        """Whether a trial that could not be solved is worth another, which is then chosen.

        `is_nonlinear` says that Newton's method failed, which a short enough step always mends.
        """
        control = self._control
        if control.rejected_error and control.rejected_length < _THIN * self.longest:
            # A thin slab could be solved, and this one is too thin for the solver.
            control.step = control.floor = control.rejected_length
            control.rejected_error = 0.0
            return self.is_fresh(interval.start)
        self._failures += 1
        is_hopeless = self._failures > _RETRIES and not is_nonlinear
        if is_hopeless or interval.length < 2 * self._shortest(interval.start):
            return False
        divisor = 4 if is_nonlinear and self._failures == 1 else 16
        self._reject(interval, interval.length / divisor)
        control.rejected_error = 0.0
        return True

    def _limit(self, interval: Interval, room: float) -> float:
        """The share of the tolerance for this trial: less where it seems to hold a switch.

        The error of a smooth slab is nearly gone at its end. That of a switch stays, and drives the
        other fields. It falls only in proportion to the step, so a few more halvings remove it.
        """
        control = self._control
        if self.is_fresh(interval.start) or not control.last_length:
            return 1.0
        expected = control.last_error * (interval.length / control.last_length) ** (self._q + 1)
        return min(max(_SUDDEN * expected, SWITCH_SHARE, _CLEAR / (1 + room)), 1.0)

    def _between(self, start: float, end: float, like: float) -> Interval:
        """A length is evened out only by a trifle: the history takes the rest for a gap in U."""
        is_trifle = abs(end - start - like) <= _TRIFLE * like
        return Interval.between(start, end, self._q, self._rho, like=like if is_trifle else 0.0)

    def _shortest(self, now: float) -> float:
        control = self._control
        floor = control.floor if now - control.anchor < _LAYER * control.floor else 0.0
        resolved = _RESOLUTION * rounding(now, self.start)
        return max(resolved, _DEPTH * self.longest, 64 * MIN_STEP, floor)

    def _shrink(self, interval: Interval, error: float, limit: float, room: float) -> None:
        control, length = self._control, interval.length
        order, most = self._q + 1.0, 4.0
        if control.rejected_error:
            # At a singularity the error falls more slowly than the order promises.
            halvings = math.log2(control.rejected_length / length)
            order = min(max(math.log2(control.rejected_error / error) / halvings, 0.01), order)
            most = min(most + 2 * halvings, max(most, math.log2(1 + room * limit)))
        needed = math.log2(error / (_AIM * limit)) / order
        self._reject(interval, length / 2 ** min(max(needed, 1), most))
        control.rejected_error, control.rejected_length = error, length

    def _reject(self, interval: Interval, longest: float) -> None:
        control, shortest = self._control, self._shortest(interval.start)
        while control.step > 1.001 * longest and control.step >= 2 * shortest:
            control.step /= 2
        control.step = min(control.step, interval.length / 1.5)
        if control.since_growth <= 4 * control.patience and control.step <= control.grown_from:
            control.patience = min(2 * control.patience, _MOST_PATIENCE)
        control.calm, control.worst, control.since_growth = 0, 0.0, math.inf

    def _check_layer(self, now: float, verdict: Verdict) -> None:
        """Refuse a layer too thin for double precision, unless it was named or is only a cusp."""
        control, shortest = self._control, self._shortest(now)
        if now - control.layer > 2**24 * shortest:
            control.layer = now
        is_named = now - control.anchor <= _LAYER * shortest
        is_cusp = now - control.layer <= _LAYER * shortest and verdict.relative_error < _CUSP
        if not (is_named or is_cusp):
            raise SolverError(
                f"The step collapsed to {control.step:.1e} at t = {now:.12g}. If the data jump "
                "there, name that time in Adaptive(..., breakpoints=[...]). Otherwise "
                f"{verdict.field} is singular there, or tol is below what its data allow: if its "
                "errors there do not matter, give it an atol."
            )

    def _grow(self, interval: Interval, error: float) -> None:
        control, order = self._control, self._q + 1
        # A step that was cut short for a breakpoint counts as the full one would have.
        error = max(error * (control.step / interval.length) ** order, self._least)
        if error * 2**order > _AIM:
            control.calm, control.worst = 0, 0.0
            return
        control.calm, control.worst = control.calm + 1, max(control.worst, error)
        if control.calm >= control.patience and control.step < self.longest:
            if control.since_growth < math.inf:
                control.patience = max(control.patience / 2, _PATIENCE)
            factor = 2.0
            while factor < _MOST_GROWTH and control.worst * (2 * factor) ** order <= _AIM:
                factor *= 2
            control.grown_from = control.step
            control.step = min(factor * control.step, self.longest)
            control.calm, control.worst, control.since_growth = 0, 0.0, 0

    def state(self) -> State:
        return {name: np.array(float(value)) for name, value in vars(self._control).items()}

    def restore(self, state: State) -> None:
        saved = {f.name: float(state[f.name]) for f in fields(_Control) if f.name in state}
        self._control = _Control(**saved)
        self._control.step = min(self._control.step, self.longest)
