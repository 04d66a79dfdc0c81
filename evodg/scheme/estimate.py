"""An estimate of a slab's largest error in each field, for adaptive steps.

The error of a DG solution is largest at the start of a slab (a, b], where it is close to the jump
from U(a−). The jump sees all terms of the equation, memory too, and needs no inverse of M0. Where
the solution itself may jump, U(a+) from a very thin slab stands in for U(a−).
"""

import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from evodg.errors import KernelError, SolverError
from evodg.runtime.arrays import Floats, Indices, Mask, State
from evodg.runtime.parallel import from_root
from evodg.runtime.stats import Unmet
from evodg.scheme.equations import SlabEquations, Trial
from evodg.scheme.foresight import Foresight
from evodg.scheme.rounding import EARLY, Stairs, rounding_of
from evodg.spatial.assembly import Assembly
from evodg.spatial.fields import FieldMap, field_maxima
from evodg.temporal.accuracy import ErrorRecord, ratio
from evodg.temporal.adaptive import SWITCH_SHARE, AdaptiveSteps, Verdict
from evodg.temporal.interval import Interval

logger = logging.getLogger(__name__)

_MOST_WARNINGS = 5  # A load that switches a thousand times must not flood the log.
_NOISE = 4  # An error of up to this many times the measured noise may be all rounding.
_NOISE_EVERY = 16  # Noise too small to fail a step can keep it from growing, so it is looked for.
_NEAR_NOISE = 100  # A sample of the noise is hardly ever too small by more than this.
_DRAWS = 3  # The most samples of it that are taken for one trial.
_STALLED = 0.75  # A jump that keeps this share in a shorter step may not be that step's doing.
_PROBE = 1 / 64  # The longest slab that can stand for a+, as a share of the trial.
_SINGULAR_SHARE = 1e-6  # The most of an unbounded field's integral that its first slab may hold.


class Estimate(NamedTuple):
    """What was found of a trial. Each array has an entry for each field."""

    verdict: Verdict
    sizes: Floats
    errors: Floats
    noise: Floats
    trusted: Floats  # The relative errors that pass only because the data may be rounding.
    inherits: bool  # Whether the last slab ended with more than the allowed error.


class _Probe(NamedTuple):
    """A thin slab: its value at a+, and each field's size and noise."""

    value: Floats
    sizes: Floats
    noise: Floats


class ErrorEstimator:
    """Measures each field against its own size, and no other's. Collective throughout."""

    def __init__(
        self, assembly: Assembly, equations: SlabEquations, steps: AdaptiveSteps, initial: Floats
    ) -> None:
        self._assembly, self._equations, self._steps = assembly, equations, steps
        fields = FieldMap(assembly.problem.space)
        self._fields: list[Indices] = [
            np.flatnonzero(fields.innermost == i) for i in range(len(fields.spaces))
        ]
        self._names = [assembly.problem.names[i] for i in fields.named]
        self._tol, self._atol = steps.request.tol, steps.request.atol_of(self._names)
        sizes, has_past = self._maxima(initial), assembly.problem.past is not None
        self._record = ErrorRecord(self._names, self._tol, self._atol, sizes, has_past)
        self._foresight = Foresight(assembly, equations, steps, self._fields, self._names)
        # A field that starts from zero has no size yet but that in the furthest trial.
        self._ahead: Floats = np.zeros(len(self._fields))
        self._ahead_until = steps.start
        self._inherits = False
        self._doubted: list[float] = []  # The starts of the slabs that hold errors taken on trust.
        # Of the trials that start now: the length, sizes and jumps of each, and their probes.
        self._tried: list[tuple[float, Floats, Floats]] = []
        self._probes: dict[float, _Probe | None] = {}
        self._stairs: dict[float, Stairs] = {}

    def estimate(self, trial: Trial) -> Estimate:
        interval, sizes = trial.interval, self._maxima(trial.stages)
        self._look_ahead(interval, sizes)
        scales = np.maximum(self._record.yardsticks(interval.length, sizes), self._ahead)
        granted = np.maximum(self._tol * scales, self._atol)
        on_trust, missed = self._foresight.examine(trial, sizes)
        allowed = np.maximum(granted, on_trust)
        is_faint = on_trust > sizes  # Not even an impulse at the start matters then.

        at_start = interval.rule.at_start @ trial.stages
        jumps = self._maxima(at_start - trial.before)
        self._tried.append((interval.length, sizes, jumps))
        defects = np.maximum(self._maxima(self._equations.response_to_defect(trial)), missed)
        # Probes refill the trial's matrices, so all that needs those comes first.
        noise = self._noise_if_it_matters(trial, sizes, np.maximum(jumps, defects), allowed)
        blur, inherited = noise + self._record.last_noise, np.zeros_like(jumps)

        may_jump = self._steps.is_fresh(interval.start)
        if may_jump or self._is_inherited(ratio(jumps - _NOISE * blur, allowed)):
            limit, limit_noise = self._limit_from_right(trial, np.maximum(allowed, _NOISE * noise))
            jumps = np.where(is_faint, jumps, self._maxima(at_start - limit))
            blur = noise + limit_noise
            inherited = inherited if may_jump else self._maxima(limit - trial.before)

        errors = np.maximum(jumps, defects)
        shares = ratio(errors - _NOISE * blur, allowed)
        if (unbounded := self._unbounded(trial) & (errors > allowed)).any():
            # No step meets the tolerance. This one must leave the field's integral right.
            longest, first_sizes, _ = self._tried[0]
            integrals = min(self._tol, _SINGULAR_SHARE) * longest * first_sizes
            shares = np.where(unbounded, ratio(interval.length * sizes, integrals), shares)
        worst = int(shares.argmax())
        relative = float(ratio(errors, scales)[worst])
        room = float(ratio(allowed, _NOISE * noise)[worst])
        verdict = Verdict(
            float(shares[worst]), self._names[worst], relative, room, bool(unbounded.any())
        )
        inherits = bool((inherited > allowed).any())
        trusted = ratio(np.minimum(errors, on_trust), sizes) * (errors - _NOISE * blur > granted)
        errors = np.max([errors, inherited, self._foresight.doubts * sizes], axis=0)
        return Estimate(verdict, sizes, errors, noise, trusted, inherits)

    def accept(self, interval: Interval, estimate: Estimate) -> None:
        self._record.add(interval.length, estimate.sizes, estimate.errors, estimate.noise)
        if estimate.trusted.any() or (self._foresight.doubts > self._tol).any():
            self._doubted.append(interval.start)
        self._foresight.accept(estimate.trusted)
        self._inherits = estimate.inherits
        self._tried, self._probes = [], {}

    def unmet(self, grid: Sequence[float], lengths: Sequence[float]) -> tuple[Unmet, ...]:
        """Where the accepted slabs miss the tolerance. Needs no communication."""
        return self._record.unmet(grid, lengths)

    def warn(self, grid: Sequence[float], lengths: Sequence[float]) -> None:
        """Log the worst of those stretches, each with its cause. Needs no communication."""
        by_size = sorted(self.unmet(grid, lengths), key=lambda stretch: -stretch.error)
        for stretch in by_size[:_MOST_WARNINGS]:
            cause = "No shorter step mends that in double precision."
            if any(stretch.start <= t < stretch.end for t in self._doubted):
                cause = (
                    "Errors below 1e-13 of the data's peak were let pass, but the field stayed "
                    "that small, or amplified them. To prevent that, give "
                    f"Adaptive atol={dict.fromkeys(self._names, 0)}."
                )
            elif 0 < stretch.start - self._steps.start < self._steps.longest:
                cause = (
                    "The field stayed smaller than the first, long trial promised, which a lower "
                    "max_step mends. Or no shorter step helps in double precision."
                )
            logger.warning("%s. %s", stretch, cause)
        if others := by_size[_MOST_WARNINGS:]:
            logger.warning(
                "solution.stats.unmet has %d more such stretches, between t = %g and %g.",
                *(len(others), min(s.start for s in others), max(s.end for s in others)),
            )

    def state(self) -> State:
        until, inherits = np.array(self._ahead_until), np.array(float(self._inherits))
        own = {"ahead": self._ahead, "ahead_until": until, "inherits": inherits}
        own["doubted"] = np.array(self._doubted)
        return own | self._record.state() | self._foresight.state()

    def restore(self, state: State, lengths: Sequence[float], stages: Floats) -> None:
        """Continue after slabs of these lengths, the last of which had these stages."""
        self._record.restore(state, lengths, self._maxima(stages))
        self._foresight.restore(state)
        self._doubted = list(state.get("doubted", ()))
        if "record" in state:
            self._ahead, self._ahead_until = state["ahead"], float(state["ahead_until"])
            self._inherits = bool(state["inherits"])

    def _look_ahead(self, interval: Interval, sizes: Floats) -> None:
        if interval.end >= self._ahead_until:
            self._ahead, self._ahead_until = sizes, interval.end
        else:
            # A field that is larger in a shorter slab is not growing: that was an impulse.
            self._ahead = np.where(sizes > 2 * self._ahead, 0.0, self._ahead)

    def _is_inherited(self, shares: Floats) -> bool:
        """Whether a jump, by its share of the allowed error, looks like the last slab's error."""
        if len(self._tried) == 1:
            return self._inherits and bool((shares > 1).any())
        (*_, earlier), (*_, latest) = self._tried[-2:]
        return bool(((shares > SWITCH_SHARE) & (latest > _STALLED * earlier)).any())

    def _limit_from_right(self, trial: Trial, negligible: Floats) -> tuple[Floats, Floats]:
        """U(a+) and its noise, each field from the thinnest slab that rounding does not swamp.

        A longer slab would take a stiff layer for a jump.
        """
        limit, noise = trial.before.copy(), self._record.last_noise.copy()
        is_open = np.ones(len(self._fields), dtype=bool)
        for probe in self._probes_for(trial):
            for field in np.flatnonzero(is_open):
                limit[self._fields[field]] = probe.value[self._fields[field]]
                noise[field] = probe.noise[field]
            is_open &= _NOISE * probe.noise > np.maximum(negligible, self._tol * probe.sizes)
            if not is_open.any():
                break
        return limit, noise

    def _unbounded(self, trial: Trial) -> Mask:
        """The fields that have no limit at t = 0, where alone steps could shrink without end."""
        nowhere = np.zeros(len(self._fields), dtype=bool)
        if not trial.interval.start == self._steps.start == 0:
            return nowhere
        probes = self._probes_for(trial)
        if (thinnest := next(probes, None)) is None:
            return nowhere
        clear = thinnest.sizes - _NEAR_NOISE * thinnest.noise
        if not (clear > 2 * self._tried[0][1]).any() or (thin := next(probes, None)) is None:
            return nowhere
        return clear > 1.5 * thin.sizes

    def _probes_for(self, trial: Trial) -> Iterator[_Probe]:
        """Ever longer slabs that start with the trial, but for those that cannot be solved."""
        start, lengths = trial.interval.start, [self._steps.thinnest(trial.interval.start)]
        longest = _PROBE * trial.interval.length
        while lengths[-1] < longest:
            lengths.append(min(math.sqrt(lengths[-1]) * math.sqrt(self._tried[0][0]), longest))
        for length in lengths if 2 * lengths[0] < trial.interval.length else ():
            if length not in self._probes:
                self._probes[length] = self._probe(
                    self._steps.interval(start, length), trial.before
                )
            if probe := self._probes[length]:
                yield probe

    def _probe(self, interval: Interval, before: Floats) -> _Probe | None:
        guess = np.tile(before, (len(interval.times), 1))
        try:
            trial = self._equations.solve(interval, before, guess, is_solution=False)
            noise = np.maximum(self._noise(trial, 0), self._noise(trial, 1))
        except (SolverError, KernelError):
            return None
        return _Probe(interval.rule.at_start @ trial.stages, self._maxima(trial.stages), noise)

    def _noise_if_it_matters(
        self, trial: Trial, sizes: Floats, errors: Floats, allowed: Floats
    ) -> Floats:
        """Each field's noise. Where it is not measured it is zero, which waives nothing."""
        noise = np.zeros_like(errors)
        mattered = _NOISE * self._record.last_noise > np.minimum(
            allowed / 2 ** len(trial.stages), sizes
        )
        is_due = len(self._tried) > 1 or len(self._record) % _NOISE_EVERY == 0
        if not (is_due or (errors > allowed).any() or mattered.any()):
            return noise
        with suppress(SolverError):
            for draw in range(_DRAWS):
                noise = np.maximum(noise, self._noise(trial, draw))
                if not ((errors > allowed + _NOISE * noise) & (errors < _NEAR_NOISE * noise)).any():
                    break
        return noise

    def _noise(self, trial: Trial, draw: int) -> Floats:
        """How far rounding moves each field at the slab's start."""
        seed = len(self._record), len(self._tried), draw
        rounding = rounding_of(trial, self._assembly, seed, self._stairs_at(trial.interval.start))
        response = self._equations.response(trial, rounding)
        magnified = np.abs(trial.interval.rule.at_start).sum() * self._maxima(response)
        return from_root(self._assembly.comm, magnified)

    def _stairs_at(self, now: float) -> Stairs:
        """Those that the data show just after the start or a breakpoint, up to there."""
        anchor, steps = self._steps.anchor, self._steps
        length = min(steps.longest, steps.end - anchor)
        if now - anchor > EARLY[0] * length:
            return Stairs()
        if anchor not in self._stairs:
            self._stairs = {anchor: Stairs.after(anchor, length, self._assembly)}
        return self._stairs[anchor]

    def _maxima(self, values: Floats) -> Floats:
        return field_maxima(values, self._fields, self._assembly.comm)
