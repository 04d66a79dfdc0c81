"""How far rounding leaves the fields uncertain, for which no residual can vouch."""

from collections.abc import Sequence

import basix
import numpy as np
from petsc4py import PETSc

from evodg.runtime.arrays import Floats
from evodg.runtime.parallel import anywhere, reduced
from evodg.solvers.acceptance import EPSILON
from evodg.solvers.iteration import Iteration
from evodg.solvers.system import NotConverged, Operator

Products = Sequence[tuple[PETSc.Mat, Floats]]  # Matrices, each with the vectors that it multiplied.

UNCERTAIN = 1e-8  # The relative error that the user is told of.
_ROUNDING = EPSILON / 4  # The mean error of rounding one number.
_CHANGE = 10  # A row or a term that has grown or shrunk by this factor calls for a new estimate.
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

    def observe(
        self, iteration: Iteration, rhs: Floats, values: Floats, past: Products, unit: float
    ) -> None:
        """Take note of accepted `values`. They and `rhs` are multiples of `unit`. Collective."""
        operator, layout = self._operator, self._operator.layout
        sizes = self._by_field(layout.sizes(values))
        self._sizes = np.maximum(self._sizes, unit * sizes)
        self._count += 1
        if self._count.bit_count() > 1 and not self._has_changed():
            return
        gross = operator.gross(values).max(axis=0)
        for matrix, factor in past:
            magnitude = operator.magnitudes[operator.matrices.index(matrix)].matrix
            gross += layout.multiply(magnitude, np.abs(factor).max(axis=0) / unit)
        hidden = np.maximum(np.abs(rhs - operator(values)), _ROUNDING * self._spread(gross))
        errors = np.full_like(sizes, np.inf)
        if known := iteration.sensitivity:
            errors = self._by_field(known.gains) * layout.largest(known.rows * hidden * layout.free)
        if (errors > UNCERTAIN * sizes).any():
            response, is_sure = iteration.response(hidden)
            if iteration.is_stale and not is_sure:
                self._count -= 1
                raise NotConverged("the system may have become singular")
            errors = self._by_field(layout.sizes(response))
        self._strength, self._version = self._strengths(), operator.version
        self._errors = np.maximum(self._errors, unit * errors)
        self._is_resolved |= sizes > _RESOLVED * errors

    def _spread(self, gross: Floats) -> Floats:
        """Piola-mapped traces vanish only by cancellation, so a penalty soils its whole cell."""
        spread = np.append(gross, 0.0)  # The last entry stands for the ghosts.
        for space in self._operator.layout.fields.spaces:
            if space.ufl_element().map_type != basix.MapType.identity:
                cells = np.minimum(space.dofmap.list, len(gross))
                np.maximum.at(spread, cells, spread[cells].max(axis=1, keepdims=True))
                spread[-1] = 0.0
        return spread[:-1]

    def _strengths(self) -> Floats:
        """Those of each row, and of each term as a whole."""
        operator = self._operator
        terms = reduced(operator.layout.comm, [term.row_sums.sum() for term in operator.magnitudes])
        return np.append(operator.strength.sum(axis=0), operator.weights * terms)

    def _has_changed(self) -> bool:
        if self._version == self._operator.version:
            return False
        now, then = self._strengths(), self._strength
        is_apart = np.maximum(now, then) > _CHANGE * np.minimum(now, then)
        if anywhere(self._operator.layout.comm, is_apart.any()):
            return True
        self._version = self._operator.version
        return False

    def _by_field(self, components: Floats) -> Floats:
        fields = np.zeros_like(self._sizes)
        np.maximum.at(fields, self._operator.layout.fields.field_of, components)
        return fields
