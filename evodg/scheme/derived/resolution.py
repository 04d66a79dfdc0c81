"""Adaptive steps that resolve the wanted values and reactions, and not U alone.

In a relaxation test U does not move at all, while the stress falls through many decades. As for U,
the error of a value or a reaction is its jump at the slab's start. It can shorten a step, within
bounds, but it never ends a run: where it is not met, the run warns.
"""

import logging
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from evodg.errors import InputError, KernelError
from evodg.runtime.arrays import Floats, State, Vectors
from evodg.runtime.parallel import anywhere, from_root
from evodg.scheme.derived.fields import Derived
from evodg.scheme.derived.record import Record
from evodg.scheme.derived.values import TermValues
from evodg.scheme.equations import SlabEquations, Trial, product
from evodg.scheme.memory import MemoryTerms
from evodg.scheme.rounding import Stairs, rounding_of
from evodg.spatial.assembly import Assembly
from evodg.spatial.fields import field_dofs, field_maxima
from evodg.temporal.accuracy import Yardstick, ratio
from evodg.temporal.adaptive import AdaptiveSteps
from evodg.temporal.interval import Interval, rounding

logger = logging.getLogger(__name__)

# After a jump a value may be unbounded. It meets the tolerance from this share of the run on, and
_SETTLED = 1e-12
_BLUR = 2**12  # is not resolved within so many roundings of the time.
_FINEST = 0.01  # No step need be below this share of the one that resolves a power of the time.
_SLACK = 10  # An estimate of up to so many tolerances is not worth a warning.
_INHERITED = 3  # A reaction may be off at a slab's end by so many times its estimate.


class _Judged(NamedTuple):
    """What a trial leaves for the next."""

    values: Floats  # at its end, as [term, dof]
    reactions: Floats  # the end, the error and the noise of each component
    sizes: Floats
    shares: Floats


class Resolution:
    """Judges each field of a value, and each component of a reaction, by its own size.

    Collective throughout.
    """

    def __init__(
        self,
        assembly: Assembly,
        memory: MemoryTerms,
        equations: SlabEquations,
        values: TermValues,
        record: Record,
        steps: AdaptiveSteps,
    ) -> None:
        self._assembly, self._memory, self._equations = assembly, memory, equations
        self._values, self._steps, problem = values, steps, assembly.problem
        self._record, self._fields = record, field_dofs(problem.space)
        # A reaction has all terms in it, whose layers after a jump may pass before any stage.
        unasked = [i for i, term in enumerate(problem.memory) if term not in values.terms]
        self._unasked = unasked if record.resultants else []
        self._terms = terms = [*values.terms, *(problem.memory[index] for index in self._unasked)]
        # The name and the field of all that is judged.
        fields = range(len(self._fields))
        entries = [(f"the value of {values.name(term)}", f) for term in terms for f in fields]
        components = [
            (f"the Reaction of bcs[{number}]", field)
            for number, resultant in record.resultants.items()
            for field in resultant.fields
        ]
        self._names, self._places = map(list, zip(*entries, *components, strict=True))
        self._yardsticks = [Yardstick() for _ in self._names]
        self._sizes: list[Floats] = []
        self._last: Floats = np.zeros((len(terms), assembly.size))
        self._reactions: Floats = np.zeros((3, len(components)))
        self._length = 0.0
        # A value that starts from zero has no size yet but that in the furthest trial.
        self._ahead: Floats = np.zeros(len(self._names))
        self._ahead_until = steps.start
        self._judged: _Judged | None = None
        self._miss = (0.0, 0.0, "")

    def judge(self, trial: Trial) -> float:
        """The error over what is allowed. Call it before anything else is solved."""
        interval, tol, reading = trial.interval, self._steps.request.tol, self._record.read(trial)
        values = self._with_unasked(list(reading.values.values()), interval, trial.stages)
        age, blur, floor = self._limits(interval, len(trial.stages))
        starts = np.tensordot(interval.rule.at_start, values, axes=(0, 1))
        sizes, errors = self._maxima(values), self._maxima(starts - self._last)
        if is_fresh := self._steps.is_fresh(interval.start) or not self._sizes:
            errors = np.minimum(errors, self._from_the_right(trial, starts, blur))
        ends = self._reactions
        if self._record.resultants:
            size, error, ends = self._of_reactions(trial, reading.forces, is_fresh)
            sizes, errors = np.append(sizes, size), np.append(errors, error)
        sizes, errors = sizes.ravel(), errors.ravel()

        if interval.end >= self._ahead_until:
            self._ahead, self._ahead_until = sizes, interval.end
        pairs = zip(self._yardsticks, sizes.tolist(), strict=True)
        after = [yardstick.after(interval.length, size) for yardstick, size in pairs]
        # A value that is larger in a shorter slab is not growing.
        ahead = np.where(sizes > self._ahead, 0.0, self._ahead)
        scales = np.maximum(after, ahead)
        allowed = np.maximum(max(tol, floor), 0.0 if is_fresh else self._passed_on(trial, scales))
        relative = np.maximum(ratio(errors, scales), reading.doubt)
        shares = from_root(self._assembly.comm, relative / allowed)
        self._judged = _Judged(values[:, -1], ends, sizes, shares)

        order = len(trial.stages)
        finest = max(blur, _FINEST * tol ** (1 / order) * age)
        return float(min(shares.max(), min(interval.length / (2 * finest), 1e9) ** order))

    def accept(self, interval: Interval) -> None:
        """Go past the trial that was judged last."""
        if self._judged is None:
            return
        self._last, self._reactions, sizes, shares = self._judged
        self._add(interval.length, sizes)
        miss = float(shares.max()), interval.start, self._names[shares.argmax()]
        self._miss = max(self._miss, miss)

    def warn(self) -> None:
        """Does not communicate."""
        share, t, name = self._miss
        if share > _SLACK:
            logger.warning(
                "The steps do not resolve %s just after t = %.9g, where it may be off by %.0e "
                "times tol. If it jumps or has a kink there, name that time in "
                "Adaptive(..., breakpoints=[...]).",
                *(name, t, share),
            )

    def state(self) -> State:
        return {
            "last": Vectors(self._last),
            "reactions": self._reactions,
            "sizes": np.array(self._sizes),
            "ahead": self._ahead,
            "ahead_until": np.array(self._ahead_until),
        }

    def restore(self, state: State, lengths: Sequence[float], last: Derived) -> None:
        """Continue after the `last` slab, or begin anew if other things were asked for then."""
        if not state or state["sizes"].shape[1:] != self._ahead.shape:
            return
        ends = [last.values[term][-1] for term in self._values.terms if term in last.values]
        is_same = state["last"].shape == self._last.shape and len(ends) == len(self._values.terms)
        is_same = is_same and all(map(np.array_equal, ends, state["last"]))
        is_same = is_same and last.reactions.keys() == self._record.resultants.keys()
        if not anywhere(self._assembly.comm, not is_same):
            self._last, self._reactions = state["last"], state["reactions"]
            self._ahead = state["ahead"]
            self._ahead_until = float(state["ahead_until"])
            for length, sizes in zip(lengths[-len(state["sizes"]) :], state["sizes"], strict=True):
                self._add(length, sizes)

    def _add(self, length: float, sizes: Floats) -> None:
        self._sizes.append(sizes)
        self._length = length
        for yardstick, size in zip(self._yardsticks, sizes.tolist(), strict=True):
            yardstick.add(length, size)

    def _of_reactions(
        self, trial: Trial, forces: Floats, is_fresh: bool
    ) -> tuple[Floats, Floats, Floats]:
        """The size of each component, its error beyond rounding, and what the next slab needs."""
        assembly, resultants = self._assembly, self._record.resultants.values()
        rule, order = trial.interval.rule, len(forces)
        last, last_errors, last_noise = self._reactions
        reactions = np.hstack([resultant(forces) for resultant in resultants])
        # What is left in the free rows, by the solver too, ends up in the held ones.
        sample = rounding_of(trial, assembly, (len(self._sizes),), Stairs())
        sample -= self._equations.residual(trial) * assembly.boundary.constrained
        sample = np.abs(rule.at_start) @ np.abs(sample)
        noise = np.hstack([resultant.bound(sample) for resultant in resultants])
        if is_fresh:
            # It may truly jump here, so it must do without its highest Legendre coefficient.
            highest = np.abs(rule.to_legendre[-1, -1] @ reactions) * (order > 1)
            errors = np.maximum(highest - noise, 0.0)
        else:
            jumps = np.maximum(np.abs(rule.at_start @ reactions - last) - noise - last_noise, 0.0)
            # A rate is off q + 1 times as far at a slab's end as at its start. The jump has both.
            earlier = min(self._length / trial.interval.length, 1e9) ** order
            own = order / (1 + order * earlier)
            errors = np.maximum(own * jumps, jumps - _INHERITED * last_errors)
        return np.abs(reactions).max(axis=0), errors, np.array([reactions[-1], errors, noise])

    def _passed_on(self, trial: Trial, scales: Floats) -> Floats:
        """Where U is mere noise, or has an atol, its integrals are no better.

        But they may stem from a past in which it was not: only what its jump can cause passes.
        """
        interval, assembly = trial.interval, self._assembly
        jump = interval.rule.at_start @ trial.stages - trial.before
        jumps, sizes = self._maxima([jump, trial.stages])
        couplings = [self._values.coupling(term, interval) for term in self._terms]
        gains = [(np.abs(interval.rule.at_start) @ np.abs(own)).sum() for own in couplings]
        caused = [np.outer(gains, jumps).ravel()]
        if resultants := self._record.resultants.values():
            forces = product(trial.system, np.tile(jump, (len(trial.stages), 1)), assembly.multiply)
            caused += [resultant(np.abs(forces)).max(axis=0) for resultant in resultants]
        return np.minimum(ratio(jumps, sizes)[self._places], ratio(np.concatenate(caused), scales))

    def _with_unasked(self, values: list[Floats], interval: Interval, stages: Floats) -> Floats:
        """The wanted `values` and the others, as [term, stage, dof]."""
        values += [self._memory.integral(index, interval, stages)() for index in self._unasked]
        return np.nan_to_num(np.reshape(values, (len(values), *stages.shape)))

    def _from_the_right(self, trial: Trial, starts: Floats, blur: float) -> Floats | float:
        """The errors against the values in a very thin part of the slab, after a true jump."""
        interval = trial.interval
        with suppress(KernelError, InputError):  # A nonlinear form may not exist there.
            thin = self._steps.interval(interval.start, min(blur, interval.length))
            stages = interval.rule.basis(thin.offsets / interval.length) @ trial.stages
            wanted = [self._values(term, thin, stages) for term in self._values.terms]
            return self._maxima(starts - self._with_unasked(wanted, thin, stages)[:, -1])
        return np.inf

    def _limits(self, interval: Interval, order: int) -> tuple[float, float, float]:
        """The time since the start or a breakpoint, the shortest one that is resolved, and the
        relative error that this leaves in a power of the time."""
        request, now = self._steps.request, interval.start
        slack, settled = rounding(now, request.start), _SETTLED * (request.T - request.start)
        since = max(t for t in (request.start, *request.breakpoints) if t <= now + slack)
        age, blur = max(now - since, 0.0), max(settled * request.tol, _BLUR * slack)
        reached = age + interval.length
        floor = max(max(settled * request.tol, slack) / reached, min(blur / reached, 1) ** order)
        return age, blur, floor

    def _maxima(self, arrays: Sequence[Floats] | Floats) -> Floats:
        """As [array, field]."""
        maxima = [field_maxima(array, self._fields, self._assembly.comm) for array in arrays]
        return np.reshape(maxima, (len(arrays), len(self._fields)))
