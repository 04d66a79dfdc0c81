"""All that a run remembers: for its equations, and for the values that it is asked for."""

from collections.abc import Sequence

import numpy as np

from evodg.problem.memory import Memory
from evodg.runtime.arrays import Floats
from evodg.scheme.derived.values import TermValues
from evodg.scheme.memory import MemoryTerms, pitfalls
from evodg.scheme.memory.beginning import Beginning
from evodg.scheme.memory.integrals import Histories, Integrals
from evodg.spatial.assembly import Assembly
from evodg.temporal.adaptive import AdaptiveSteps
from evodg.temporal.grids import FixedSteps
from evodg.temporal.interval import Interval


class Memories:
    """Begins with the problem's past, if it has one. Collective throughout.

    `method`, `q` and `tol` are those of the histories. `tolerable` is that of adaptive steps, or 0.
    """

    def __init__(
        self,
        assembly: Assembly,
        steps: FixedSteps | AdaptiveSteps,
        wanted: Sequence[Memory],
        method: str,
        q: int,
        tol: float,
        tolerable: float,
    ) -> None:
        self.beginning = beginning = Beginning(assembly, steps.start, q)
        grid = np.append(beginning.grid, steps.grid[1:]) if isinstance(steps, FixedSteps) else None
        histories = Histories(method, q, (beginning.origin, steps.end), grid, tol)
        self.terms = MemoryTerms(assembly, beginning.before, histories, tolerable)
        self.values = TermValues(assembly, self.terms, wanted, beginning, histories)
        self.most_vectors = 0
        for slab in beginning.slabs():
            self._remember(slab.interval, slab.stages)
        named = {self.values.name(term): term for term in (*assembly.problem.memory, *wanted)}
        pitfalls.warn_at_start(assembly.problem, named, beginning, steps.end)
        pitfalls.warn_of_past(assembly.problem, beginning, tolerable)

    def accept(self, interval: Interval, stages: Floats) -> None:
        """Add a solved slab to the past."""
        self.terms.accuracy.check_digits(interval, stages)
        self._remember(interval, stages)

    def forget(self) -> None:
        """Free the histories."""
        for group in self._groups:
            group.forget()

    @property
    def _groups(self) -> list[Integrals]:
        return [*self.terms.groups, *self.values.further.values()]

    def _remember(self, interval: Interval, stages: Floats) -> None:
        self.terms.accept(interval, stages)
        self.values.accept(interval, stages)
        counts = [group.history.vectors for group in self._groups]
        self.most_vectors = max([self.most_vectors, *counts])
