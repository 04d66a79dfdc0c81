"""How far rounding leaves the fields uncertain, for which no residual can vouch."""

import numpy as np

from evodg.runtime.arrays import Floats
from evodg.solvers.acceptance import EPSILON
from evodg.solvers.iteration import Iteration
from evodg.solvers.system import Operator

UNCERTAIN = 1e-8  # The relative error that the user is told of.
_ROUNDING = EPSILON / 4  # The mean error of rounding one number.
_CHANGE = 10  # A row that has grown or shrunk by this factor calls for a new estimate.
_RESOLVED = 100  # A field that never exceeds its error so many times is zero, to rounding.


class Conditioning:
    """Estimates the error of solves 1, 2, 4, 8, …, and of any whose matrix has changed much."""

    def __init__(self, operator: Operator) -> None:
        self._operator, self._count, self._version = operator, 0, 0
        self._strength: Floats = np.zeros(1)
        self._sizes, self._errors = np.zeros((2, len(operator.layout.fields.spaces)))
        self._is_resolved = np.zeros(len(self._sizes), dtype=bool)

    @property
    def errors(self) -> Floats:
        """The largest error of each field, relative to its largest value."""
        return self._errors / np.where(self._is_resolved, self._sizes, np.inf)

    def observe(self, iteration: Iteration, rhs: Floats, values: Floats, unit: float) -> None:
        """Take note of accepted `values`, which are multiples of `unit`. Collective."""
        operator, layout = self._operator, self._operator.layout
        sizes = self._by_field(layout.sizes(values))
        self._sizes = np.maximum(self._sizes, unit * sizes)
        self._count += 1
        if not self._has_changed() and self._count.bit_count() > 1:
            return
        self._strength = operator.strength.sum(axis=0)
        hidden = np.maximum(np.abs(rhs - operator(values)), _ROUNDING * operator.gross(values))
        errors = np.full_like(sizes, np.inf)
        if known := iteration.sensitivity:
            errors = self._by_field(known.gains) * layout.largest(known.rows * hidden * layout.free)
        if (errors > UNCERTAIN * sizes).any():
            errors = self._by_field(layout.sizes(iteration.response(hidden)[0]))
        self._errors = np.maximum(self._errors, unit * errors)
        self._is_resolved |= sizes > _RESOLVED * errors

    def _has_changed(self) -> bool:
        if self._version == self._operator.version:
            return False
        self._version, now = self._operator.version, self._operator.strength.sum(axis=0)
        larger, smaller = np.maximum(now, self._strength), np.minimum(now, self._strength)
        return self._operator.layout.largest(larger > _CHANGE * smaller) > 0

    def _by_field(self, components: Floats) -> Floats:
        fields = np.zeros_like(self._sizes)
        np.maximum.at(fields, self._operator.layout.fields.field_of, components)
        return fields
