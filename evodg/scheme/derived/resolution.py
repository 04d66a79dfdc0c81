"""Adaptive steps that resolve the wanted values and reactions, and not U alone.

In a relaxation test U does not move at all, while the stress falls through many decades. As for U,
the error of a value is its jump at the slab's start. It can shorten a step, within bounds, but it
never ends a run: where it is not met, the run warns.
"""

import logging
from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from evodg.errors import InputError, KernelError
from evodg.runtime.arrays import Floats, State
from evodg.runtime.parallel import anywhere, from_root
from evodg.scheme.derived.fields import Derived
from evodg.scheme.derived.values import TermValues
from evodg.scheme.equations import SlabEquations, Trial
from evodg.scheme.memory import MemoryTerms
from evodg.spatial.assembly import Assembly
from evodg.spatial.fields import field_dofs, field_maxima
from evodg.temporal.accuracy import Yardstick
from evodg.temporal.adaptive import AdaptiveSteps
from evodg.temporal.interval import Interval, rounding

logger = logging.getLogger(__name__)

# After a jump a value may be unbounded. It meets the tolerance from this share of the run on, and
_SETTLED = 1e-12
_BLUR = 2**12  # is not resolved within so many roundings of the time.
_FINEST = 0.01  # No step need be below this share of the one that resolves a power of the time.
_SLACK = 10  # An estimate of up to so many tolerances is not worth a warning.


class Resolution:
    """Judges each value in each field by its own size. Collective throughout."""

    def __init__(
        self,
        assembly: Assembly,
        memory: MemoryTerms,
        equations: SlabEquations,
        values: TermValues,
        steps: AdaptiveSteps,
        has_reactions: bool,
    ) -> None:
        self._assembly, self._memory, self._equations = assembly, memory, equations
        self._values, self._steps, problem = values, steps, assembly.problem
        self._fields = field_dofs(problem.space)
        # A reaction has all terms in it, and the data in the rows of its condition.
        unasked = [i for i, term in enumerate(problem.memory) if term not in values.terms]
        self._unasked = unasked if has_reactions else []
        is_curved = assembly.is_varying or assembly.is_load_varying or bool(assembly.nonlinear)
        self._has_data = has_reactions and is_curved
        terms = [*values.terms, *(problem.memory[index] for index in self._unasked)]
        self._names = [f"the value of {values.name(term)}" for term in terms]
        self._names += ["a reaction"] * self._has_data
        shape = len(self._names), len(self._fields)
        self._yardsticks = [Yardstick() for _ in np.ndindex(shape)]
        self._sizes: list[Floats] = []
        self._last: Floats = np.zeros((len(terms), assembly.size))
        # A value that starts from zero has no size yet but that in the furthest trial.
        self._ahead: Floats = np.zeros(shape)
        self._ahead_until = steps.start
        self._judged: tuple[Floats, Floats, Floats] | None = None
        self._miss = (0.0, 0.0, "")

    def judge(self, trial: Trial) -> float:
        """The error over what is allowed. Call it before anything else is solved."""
        if not self._names:
            return 0.0
        interval, tol = trial.interval, self._steps.request.tol
        values, age, blur = self._at(interval, trial.stages), *self._age(interval.start)
        starts = np.tensordot(interval.rule.at_start, values, axes=(0, 1))
        sizes, errors = self._maxima(values), self._maxima(starts - self._last)
        allowed = np.full(len(self._fields), max(tol, blur / (age + interval.length)))
        if self._steps.is_fresh(interval.start) or not self._sizes:
            errors = np.minimum(errors, self._from_the_right(trial, starts, blur))
        else:
            # Where U is mere noise, or has an atol, its integrals are no better.
            jump = interval.rule.at_start @ trial.stages - trial.before
            allowed = np.maximum(allowed, _ratio(*self._maxima([jump, trial.stages])))
        if self._has_data:
            held = self._assembly.boundary.constrained
            forces = np.vstack([self._equations.residual(trial) * held, trial.loads])
            size, error = self._maxima([forces, self._equations.defect(trial) * held])
            sizes, errors = np.vstack([sizes, size]), np.vstack([errors, error])

        if interval.end >= self._ahead_until:
            self._ahead, self._ahead_until = sizes, interval.end
        after = [
            y.after(interval.length, s)
            for y, s in zip(self._yardsticks, sizes.ravel().tolist(), strict=True)
        ]
        # A value that is larger in a shorter slab is not growing.
        ahead = np.where(sizes > self._ahead, 0.0, self._ahead)
        relative = _ratio(errors, np.maximum(np.reshape(after, sizes.shape), ahead))
        shares = from_root(self._assembly.comm, relative / allowed).max(axis=1)
        self._judged = values[:, -1], sizes, shares

        order = len(trial.stages)
        finest = max(blur, _FINEST * tol ** (1 / order) * age)
        return float(min(shares.max(), min(interval.length / (2 * finest), 1e9) ** order))

    def accept(self, interval: Interval) -> None:
        """Go past the trial that was judged last."""
        if self._judged is None:
            return
        self._last, sizes, shares = self._judged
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
            "last": self._last,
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
        if not anywhere(self._assembly.comm, not is_same):
            self._last, self._ahead = state["last"], state["ahead"]
            self._ahead_until = float(state["ahead_until"])
            for length, sizes in zip(lengths[-len(state["sizes"]) :], state["sizes"], strict=True):
                self._add(length, sizes)

    def _add(self, length: float, sizes: Floats) -> None:
        self._sizes.append(sizes)
        for yardstick, size in zip(self._yardsticks, sizes.ravel().tolist(), strict=True):
            yardstick.add(length, size)

    def _at(self, interval: Interval, stages: Floats) -> Floats:
        """The values, as [term, stage, dof]."""
        values = [self._values(term, interval, stages) for term in self._values.terms]
        values += [self._memory.integral(index, interval, stages)() for index in self._unasked]
        return np.nan_to_num(np.reshape(values, (len(values), *stages.shape)))

    def _from_the_right(self, trial: Trial, starts: Floats, blur: float) -> Floats | float:
        """The errors against the values in a very thin part of the slab, after a true jump."""
        interval = trial.interval
        with suppress(KernelError, InputError):  # A nonlinear form may not exist there.
            thin = self._steps.interval(interval.start, min(blur, interval.length))
            stages = interval.rule.basis(thin.offsets / interval.length) @ trial.stages
            return self._maxima(starts - self._at(thin, stages)[:, -1])
        return np.inf

    def _age(self, now: float) -> tuple[float, float]:
        """The time since the start or a breakpoint, and the shortest time that is resolved."""
        request = self._steps.request
        slack = rounding(now, request.start)
        since = max(t for t in (request.start, *request.breakpoints) if t <= now + slack)
        blur = max(_SETTLED * request.tol * (request.T - request.start), _BLUR * slack)
        return max(now - since, 0.0), blur

    def _maxima(self, arrays: Sequence[Floats] | Floats) -> Floats:
        """As [array, field]."""
        maxima = [field_maxima(array, self._fields, self._assembly.comm) for array in arrays]
        return np.reshape(maxima, (len(arrays), len(self._fields)))


def _ratio(errors: Floats, sizes: Floats) -> Floats:
    return errors / np.maximum(sizes, 1e-100 * errors + np.finfo(float).tiny)
