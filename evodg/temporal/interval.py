"""The time interval of one slab."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from evodg.runtime.arrays import Floats
from evodg.temporal.radau import RadauRule, radau

# Grid points that were meant to be equal differ by up to this many units in the last place.
ROUNDING = 8


@dataclass(frozen=True)
class Interval:
    """(start, end] with its Radau rule. `length` is end − start, up to rounding.

    `drift` is how far the making of the grid may have moved `end`, beyond the rounding of `end`.
    """

    start: float
    end: float
    length: float
    rule: RadauRule
    drift: float = field(default=0.0, compare=False)

    @classmethod
    def between(cls, start: float, end: float, q: int, rho: float, like: float = 0.0) -> "Interval":
        """The interval, whose length is `like` if only rounding tells the two apart."""
        length = end - start
        if abs(length - like) <= min(rounding(start, end), 1e-6 * length):
            length = like
        return cls(start, end, length, radau(q, rho * length))

    @cached_property
    def offsets(self) -> Floats:
        """The stage times less `start`, which are accurate however short the slab is."""
        return self.length * self.rule.nodes

    @cached_property
    def times(self) -> Floats:
        """The stage times."""
        return self.at(self.offsets)

    def at(self, offsets: Floats) -> Floats:
        """The times at these offsets from `start`."""
        return np.where(offsets == self.length, self.end, self.start + offsets)

    @property
    def margin(self) -> float:
        """Data are read this far inside an end, so that a switch there falls on the right side."""
        return min(rounding(self.start, self.end) + self.drift, 1e-3 * self.length)

    @cached_property
    def data_times(self) -> Floats:
        """The times at which the stages read loads, coefficients and boundary values."""
        return np.append(self.times[:-1], self.end - self.margin)


def rounding(*times: float) -> float:
    """How far rounding may have moved a grid point as large as the largest of `times`."""
    return ROUNDING * math.ulp(max(map(abs, times)))
