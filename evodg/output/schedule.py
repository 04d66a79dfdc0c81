"""The times at which a recorder records."""

import logging
from bisect import bisect
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from evodg.errors import InputError
from evodg.runtime.arguments import real_number, whole_number
from evodg.scheme.slab import Slab
from evodg.temporal.interval import rounding

logger = logging.getLogger(__name__)


def _rounded_up(t: float) -> float:
    """The last time that is t but for rounding, such as 3 * 0.1 for 0.3."""
    return t + rounding(t)


@dataclass
class Schedule:
    """The start, every n-th step and the end; or else just the chosen `times`."""

    every: int
    times: tuple[float, ...] | None
    _start: float = 0.0

    @classmethod
    def of(cls, every: int, times: Iterable[float] | None) -> "Schedule":
        every = whole_number("every", every, at_least=1)
        if times is None:
            return cls(every, None)
        if every != 1:
            raise InputError("Give either every or times, not both.")
        if isinstance(times, str) or not np.iterable(times):
            raise InputError(f"times must be a sequence of numbers, not {times!r}.")
        chosen = sorted({real_number("Each of times", t) for t in times})
        if not chosen:
            raise InputError("times is empty, so nothing would be recorded.")
        return cls(every, tuple(chosen))

    def check(self, start: float, end: float, warn: bool) -> None:
        """Refuse times that no run from `start` reaches. Later ones may await an extension."""
        self._start = start
        if self.times is None:
            return
        if _rounded_up(self.times[0]) < start or self.times[0] > self.reach(end):
            raise InputError(
                f"The time {self.times[0]:g} lies outside the run, from {start:g} to {end:g}."
            )
        if warn and self.times[-1] > self.reach(end):
            logger.warning("The times after the end of the run, %g, are not recorded.", end)

    def at_start(self, start: float) -> list[float]:
        """The times that get the initial state."""
        return [start] if self.times is None else self._between(-np.inf, self.reach(start))

    def began_by(self, t: float) -> bool:
        """Whether anything was due up to the time t."""
        return self.times is None or self.times[0] <= self.reach(t)

    def within(self, slab: Slab, end: float) -> list[float]:
        """The times to record in a slab. They may pass its end by rounding."""
        if self.times is not None:
            return self._between(self.reach(slab.start), self.reach(slab.end))
        return [slab.end] if (slab.index + 1) % self.every == 0 or slab.end >= end else []

    def remaining(self, slab: Slab, end: float) -> int:
        """How many records are to come from this slab on, if the step stays as it is."""
        if self.times is not None:
            return len(self._between(self.reach(slab.start), self.reach(end)))
        return round((end - slab.start) / (slab.end - slab.start)) // self.every + 1

    def reach(self, t: float) -> float:
        """The last time that the grid point t stands for. Near 0 it has the start's rounding."""
        return 0.0 if -rounding(self._start) <= t < 0 else _rounded_up(t)

    def _between(self, after: float, until: float) -> list[float]:
        times = self.times or ()
        return list(times[bisect(times, after) : bisect(times, until)])
