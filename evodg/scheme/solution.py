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

    def __call__(self, t: float) -> fem.Function:
        """A new Function for the time t. At a grid point, the limit from the left. Collective."""
        t, start, end = real_number("t", t), self.times[0], self.times[-1]
        if abs(t - end) <= rounding(end):
            return self.final.copy()
        if t == start:
            return self.initial.copy()
        if not start < t < end:
            raise InputError(f"t = {t:g} lies outside the solution's times, [{start:g}, {end:g}].")
        if not self.slabs or t <= self.slabs[0].start:
            earlier = ", also in the run that wrote the checkpoint" if self.slabs else ""
            raise InputError(f'The solution at t = {t:g} was not kept. Use keep="all"{earlier}.')
        index = bisect.bisect_left(self.slabs, t - rounding(t or start), key=lambda slab: slab.end)
        slab = self.slabs[index]
        return slab(min(t, slab.end))

    def __repr__(self) -> str:
        return f"<Solution on [{self.times[0]:g}, {self.times[-1]:g}], {self.stats.steps} steps>"
