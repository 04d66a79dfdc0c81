"""The solution on one slab."""

from dataclasses import dataclass, field

import numpy as np
from dolfinx import fem

from evodg.errors import InputError
from evodg.runtime.arguments import real_number
from evodg.runtime.arrays import Floats
from evodg.spatial.fields import as_function
from evodg.temporal.interval import Interval, rounding


@dataclass(frozen=True, eq=False, repr=False)
class Slab:
    """A polynomial in time on (start, end]. `stages[i]` holds its owned dofs at `times[i]`.

    `index` counts from zero. A slab stays valid when the run goes on.
    """

    index: int
    interval: Interval
    stages: Floats
    space: fem.FunctionSpace = field(kw_only=True)

    def __post_init__(self) -> None:
        # The next step starts from these values.
        self.stages.flags.writeable = False

    @property
    def start(self) -> float:
        return self.interval.start

    @property
    def end(self) -> float:
        return self.interval.end

    @property
    def times(self) -> Floats:
        return self.interval.times

    def __call__(self, t: float) -> fem.Function:
        """A new Function for the time t. At `start` it is the limit from the right. Collective."""
        return as_function(self.space, self.values(t))

    def values(self, t: float) -> Floats:
        """The owned dofs at the time t."""
        t, slack = real_number("t", t), rounding(self.start, self.end)
        if not self.start - slack <= t <= self.end + slack:
            raise InputError(f"t = {t:g} lies outside this slab, ({self.start:g}, {self.end:g}].")
        return self.interval.rule.basis((t - self.start) / (self.end - self.start)) @ self.stages

    def extrapolate(self, interval: Interval) -> Floats:
        """A guess for the stages of the next interval."""
        weights = self.interval.rule.basis(1 + interval.offsets / self.interval.length)
        if np.abs(weights).max() > 1e4:  # Far outside its slab, a polynomial is mostly noise.
            return np.tile(self.stages[-1], (len(weights), 1))
        return weights @ self.stages

    def __repr__(self) -> str:
        return f"<Slab {self.index} on ({self.start:g}, {self.end:g}]>"
