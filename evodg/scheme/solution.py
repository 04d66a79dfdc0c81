"""The result of `solve`."""

import bisect
from dataclasses import dataclass
from typing import Any

from dolfinx import fem

from evodg.errors import InputError
from evodg.problem.problem import Problem
from evodg.runtime.arguments import real_number
from evodg.runtime.arrays import Floats
from evodg.runtime.stats import Stats
from evodg.scheme.derived.fields import Moment
from evodg.scheme.slab import Slab
from evodg.temporal.interval import rounding


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """`final` is U(T), and `times` the grid that was taken. `slabs` is filled by keep="all"."""

    problem: Problem
    q: int
    rho: float
    times: Floats
    initial: fem.Function
    final: fem.Function
    slabs: tuple[Slab, ...]
    stats: Stats
    probes: Any = None
    _ends: tuple[Moment, Slab] | None = None  # the start, and the last slab

    def __call__(self, t: float) -> fem.Function:
        """A new Function for the time t. At a grid point, the limit from the left. Collective."""
        t, start, end = real_number("t", t), self.times[0], self.times[-1]
        if abs(t - end) <= rounding(end):
            return self.final.copy()
        if t == start:
            return self.initial.copy()
        slab = self._slab(t)
        return slab(min(t, slab.end))

    @property
    def fields(self) -> dict[str, Any]:
        """The expressions in the `fields` of the run, its output and its probes, by name."""
        named = self._ends[1].derived.fields if self._ends else None
        return named.expressions if named else {}

    def field(self, name: str, t: float | None = None) -> Any:
        """One of these, or a named `Reaction`, as `Slab.field` gives it. By default at the end."""
        t = self.times[-1] if t is None else real_number("t", t)
        if t == self.times[0] and self._ends and name in self.fields:
            return self._ends[1].derived.fields.function(name, self.moment(t))  # type: ignore
        slab = self._slab(t)
        return slab.field(name, min(t, slab.end))

    def moment(self, t: float) -> Moment:
        """U and the values that the fields need, at the time t."""
        if t == self.times[0] and self._ends:
            return self._ends[0]
        slab = self._slab(t)
        return slab.moment(min(t, slab.end))

    def _slab(self, t: float) -> Slab:
        start, end = self.times[0], self.times[-1]
        if abs(t - end) <= rounding(end) and self._ends:
            return self._ends[1]
        if not start <= t < end:
            raise InputError(f"t = {t:g} lies outside the solution's times, [{start:g}, {end:g}].")
        if not self.slabs or start < self.slabs[0].start >= t:
            earlier = ", also in the run that wrote the checkpoint" if self.slabs else ""
            raise InputError(f'The solution at t = {t:g} was not kept. Use keep="all"{earlier}.')
        index = bisect.bisect_left(self.slabs, t - rounding(t or start), key=lambda slab: slab.end)
        return self.slabs[index]

    def __repr__(self) -> str:
        return f"<Solution on [{self.times[0]:g}, {self.times[-1]:g}], {self.stats.steps} steps>"
