"""The values of the memory terms that a run is asked for, on all dofs."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from evodg.errors import CheckpointError, KernelError
from evodg.kernels.quadrature import Pieces
from evodg.problem.memory import DERIVATIVES, Memory
from evodg.runtime.arrays import Floats, State, nest, unnest
from evodg.runtime.parallel import anywhere, from_root, together
from evodg.runtime.resources import check_storage
from evodg.scheme.equations import Trial
from evodg.scheme.memory import MemoryTerms
from evodg.scheme.memory.accuracy import Accuracy
from evodg.scheme.memory.beginning import Beginning
from evodg.scheme.memory.integrals import Histories, Integrals
from evodg.scheme.memory.pitfalls import ages
from evodg.spatial.assembly import Assembly
from evodg.temporal.interval import Interval

# The past is continued for this share of its last step, to find the values at its end.
_MOMENT = 1e-4
_EDGES = np.array([0, 1e-9, 1e-6, 1e-3, 0.03, 0.3, 0.6, 1])  # of lags that tell kernels apart


class TermValues:
    """The equations' own histories serve as far as they reach. The other dofs get a further one.

    So asking changes no bit of a solution on a given grid. Collective throughout.
    """

    def __init__(
        self,
        assembly: Assembly,
        memory: MemoryTerms,
        terms: Sequence[Memory],
        beginning: Beginning,
        histories: Histories,
    ) -> None:
        self.terms, self._memory, self._span = terms, memory, histories.span
        self._beginning = beginning
        self._comm, self._size = assembly.comm, assembly.size
        self._numbers = {term: index for index, term in enumerate(assembly.problem.memory)}
        self.further: dict[Memory, Integrals] = {}
        for term in terms:
            rest = np.ones(assembly.size, dtype=bool)
            if term in self._numbers:
                rest &= ~memory.places[self._numbers[term]][0].read
            if anywhere(self._comm, rest.any()):
                named = {self.name(term): term}
                self.further[term] = Integrals(self._comm, named, rest, beginning.before, histories)
        if histories.method == "direct" and self.further:
            dofs = sum(int(group.read.sum()) for group in self.further.values())
            numbers = histories.slabs * (histories.q + 1) * dofs
            check_storage(self._comm, numbers, "The direct history", 'Use history="fast".')
        self._accuracy = Accuracy(assembly)

    def name(self, term: Memory) -> str:
        if term in self._numbers:
            return f"memory[{self._numbers[term]}]"
        return f"the Memory of {term.kernel!r:.60} in the fields"

    def __call__(self, term: Memory, interval: Interval, stages: Floats) -> Floats:
        """The value at the stages of the slab that follows the past."""
        values = np.empty_like(stages)
        if term in self._numbers:
            values = self._memory.integral(self._numbers[term], interval, stages)()
        if group := self.further.get(term):
            values[:, group.dofs] = group.on(interval).of(0, stages[:, group.dofs])
        return values

    def coupling(self, term: Memory, interval: Interval) -> Floats:
        """What multiplies the stages in the value."""
        is_own = term in self._numbers
        group, k = self._memory.places[self._numbers[term]] if is_own else (self.further[term], 0)
        return group.couplings(interval)[k]

    def follows_kernel(self, term: Memory) -> bool:
        """Whether a term with a derivative answers a unit jump at s with K(t, s)."""
        is_outer = term.derivative != "inside"
        return not anywhere(self._comm, is_outer and ages(term.kernel, *self._span))

    def left(self, term: Memory, trial: Trial) -> Floats:
        """U(a−), as the term counts it."""
        is_first = trial.interval.start == self._beginning.grid[-1]
        return self._before_start(term) if is_first else trial.before

    def at_start(self, term: Memory) -> Floats:
        """The value that goes with the initial one, but for an infinite response to its jump."""
        beginning = self._beginning
        start, values = float(beginning.grid[-1]), np.zeros(self._size)
        if last := beginning.last:
            length = _MOMENT * min(last.interval.length, self._span[1] - start)
            moment = Interval.between(start, start + length, len(last.stages) - 1, 0.0)
            values = moment.rule.at_start @ self(term, moment, last.extrapolate(moment))
        with suppress(KernelError):
            if term.derivative and np.isfinite(instant := term.kernel(start, start)):
                values += instant * (beginning.initial - self._before_start(term))
        return values

    def accept(self, interval: Interval, stages: Floats) -> None:
        if groups := list(self.further.values()):
            with together(self._comm, "Compressing the history", KernelError):
                for group in groups:
                    group.accept(interval, stages[:, group.dofs])
            self._accuracy.check_compression(interval, groups)

    def state(self, term: Memory) -> State:
        """What tells the term from others, and its further history."""
        state = {"horizon": np.array(self._span[1])}
        state["signature"] = self._signature(term, self._span[1])
        if group := self.further.get(term):
            state |= nest("history", group.state())
        return state

    def restore(self, term: Memory, states: Sequence[State]) -> State:
        """Continue from that of the `states` which is the term's, and return it."""
        matches = [self._matches(term, state) for state in states]
        found = np.flatnonzero(from_root(self._comm, matches))
        own = states[found[0]] if len(found) else {}
        if group := self.further.get(term):
            if not own:
                raise CheckpointError(
                    f"This run asks for the value of {self.name(term)}, whose history the run in "
                    "the checkpoint did not keep for all unknowns. The checkpoint was left "
                    "untouched: leave out the fields that use that value, or start afresh."
                )
            with together(self._comm, "Restoring the history", KernelError):
                group.restore(unnest("history", own))
        return own

    def _before_start(self, term: Memory) -> Floats:
        if last := self._beginning.last:
            return last.stages[-1]
        return self._beginning.before * term.counts_increments

    def _matches(self, term: Memory, state: State) -> bool:
        then, now = state["signature"], self._signature(term, float(state["horizon"]))
        return bool((np.abs(then - now) <= 1e-9 * np.abs(then).max(axis=1, keepdims=True)).all())

    def _signature(self, term: Memory, horizon: float) -> Floats:
        """Its place, its options and some moments, in rows that each have one scale."""
        origin, count = self._span[0], len(_EDGES) - 1
        rows = np.zeros((4, count))
        rows[0, :3] = (
            self._numbers.get(term, -1),
            DERIVATIVES.index(term.treatment),
            term.quadrature == "gauss",
        )
        with together(self._comm, self.name(term), KernelError):
            for row, share in zip(rows[1:], (0.137, 0.618, 0.999), strict=True):
                t, lags = origin + share * (horizon - origin), share * (horizon - origin) * _EDGES
                pieces = Pieces(np.full(count, t), t - lags[:-1], lags[:-1], np.diff(lags))
                row[:] = term.kernel.moments(pieces, 0)[:, 0]
        return rows
