"""The solution on one slab."""

import dataclasses
from typing import Any

import numpy as np
from dolfinx import fem

from evodg.errors import InputError
from evodg.problem.conditions import Reaction
from evodg.runtime.arguments import real_number
from evodg.runtime.arrays import Floats
from evodg.scheme.derived.fields import Derived, Moment
from evodg.spatial.fields import as_function
from evodg.spatial.reactions import number_of, shape_of
from evodg.temporal.interval import Interval, rounding


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Slab:
    """A polynomial in time on (start, end]. `stages[i]` holds its owned dofs at `times[i]`.

    `index` counts from zero. A slab stays valid when the run goes on.
    """

    index: int
    interval: Interval
    stages: Floats
    space: fem.FunctionSpace = dataclasses.field(kw_only=True)
    derived: Derived = dataclasses.field(default=Derived(), kw_only=True)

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
        return self._basis(t) @ self.stages

    def field(self, name: str, t: float | None = None) -> Any:
        """One of the run's `fields` at the time t, by default the end. Collective.

        An expression gives a new Function that may jump between cells, and a `Reaction` its value.
        """
        fields, t = self.derived.fields, self.end if t is None else t
        if not fields:
            raise InputError(f"There is no field {name!r}. Give fields= to march or solve.")
        if isinstance(field := fields[name], Reaction):
            forces = self.reaction(number_of(fields.problem, field), t)
            return forces.reshape(shape_of(fields.problem, field))[()]
        return fields.function(name, self.moment(t))

    def moment(self, t: float) -> Moment:
        """U and the wanted values at the time t. Data that switch at an end are read inside."""
        basis, margin = self._basis(t), self.interval.margin
        values = {term: basis @ stages for term, stages in self.derived.values.items()}
        inside = min(max(float(t), self.start + margin), self.end - margin)
        return Moment(inside, basis @ self.stages, values)

    def reaction(self, number: int, t: float) -> Floats:
        """The components of the reaction of `bcs[number]` at the time t."""
        if number not in self.derived.reactions:
            raise InputError(
                f"The Reaction of bcs[{number}] at t = {t:g} was not kept. Name it in fields= of "
                "march or solve, also in a run that is resumed from."
            )
        return self._basis(t) @ self.derived.reactions[number]

    def extrapolate(self, interval: Interval) -> Floats:
        """A guess for the stages of the next interval."""
        weights = self.interval.rule.basis(1 + interval.offsets / self.interval.length)
        if np.abs(weights).max() > 1e4:  # Far outside its slab, a polynomial is mostly noise.
            return np.tile(self.stages[-1], (len(weights), 1))
        return weights @ self.stages

    def _basis(self, t: float) -> Floats:
        t, slack = real_number("t", t), rounding(self.start, self.end)
        if not self.start - slack <= t <= self.end + slack:
            raise InputError(f"t = {t:g} lies outside this slab, ({self.start:g}, {self.end:g}].")
        return self.interval.rule.basis((t - self.start) / (self.end - self.start))

    def __repr__(self) -> str:
        return f"<Slab {self.index} on ({self.start:g}, {self.end:g}]>"
