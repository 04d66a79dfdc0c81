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
from evodg.spatial.fields import outer_dofs

Products = Sequence[tuple[PETSc.Mat, Floats]]  # Matrices, each with the vectors that it multiplied.

UNCERTAIN = 1e-8  # The relative error that the user is told of.
_ROUNDING = EPSILON / 4  # The mean error of rounding one number.
_ACCEPTED = 32  # The rule of acceptance allows so many times that.
_TYPICAL = 0.3  # Only some slabs have the worst signs.
_CHANGE = 10  # A row or a term that has grown or shrunk by this factor calls for a new estimate.
_RESOLVED = 100  # A field that never exceeds its error so many times is zero, to rounding.


class Conditioning:
    """Estimates the error of solves 1, 2, 4, 8, …, and of any whose matrix has changed much."""

    def __init__(self, operator: Operator) -> None:
        self._operator, self._count, self._version = operator, 0, 0
        self._strength: Floats = np.zeros(1)
        # For each field: its largest value, and its latest, largest and summed error.
        count = len(operator.layout.fields.spaces)
        self._sizes, self._latest, self._largest, self._summed = np.zeros((4, count))
        self._is_resolved = np.zeros(count, dtype=bool)

    def errors(self, add_up: bool) -> Floats:
        """The error of each field relative to its largest value, if those of the slabs `add_up`."""
        errors = np.maximum(self._largest, add_up * _TYPICAL * self._summed)
        return errors / np.where(self._is_resolved, self._sizes, np.inf)

    def observe(
        self, iteration: Iteration, rhs: Floats, values: Floats, past: Products, unit: float
    ) -> None:
        """Take note of accepted `values`. They and `rhs` are multiples of `unit`. Collective."""
        sizes = self._by_field(self._operator.layout.sizes(values))
        if (self._count + 1).bit_count() == 1 or self._has_changed():
            hidden = self._rounding(values, [(matrix, x / unit) for matrix, x in past])
            residual = np.abs(rhs - self._operator(values))
            # Where the sensitivity is known, the rule of acceptance vouches for a larger residual.
            most = _ACCEPTED * hidden if iteration.sensitivity else np.inf
            hidden = np.clip(residual, hidden, most)
            errors = self._by_field(iteration.bound(hidden))
            if iteration.is_stale or (errors > UNCERTAIN / (self._count + 1) * sizes).any():
                response, is_sure = iteration.response(hidden)
                if iteration.is_stale and not is_sure:
                    raise NotConverged("the system may have become singular")
                errors = self._by_field(self._operator.layout.sizes(response))
            self._strength, self._version = self._strengths(), self._operator.version
            self._latest, self._largest = unit * errors, np.maximum(self._largest, unit * errors)
            self._is_resolved |= sizes > _RESOLVED * errors
        self._count += 1
        self._sizes = np.maximum(self._sizes, unit * sizes)
        self._summed = np.hypot(self._summed, self._latest)

    def _rounding(self, values: Floats, past: Products) -> Floats:
        """About what rounding adds to each row."""
        operator, layout = self._operator, self._operator.layout
        gross = operator.gross(values)
        for matrix, factor in past:
            magnitude = operator.magnitudes[operator.matrices.index(matrix)].matrix
            gross += layout.multiply(magnitude, np.abs(factor).max(axis=0))
        # Piola-mapped traces vanish only by cancellation, so a penalty soils its whole cell.
        for space in layout.fields.spaces:
            if space.ufl_element().map_type != basix.MapType.identity:
                # The last entry stands for the ghosts.
                cells, outer = np.minimum(space.dofmap.list, layout.count), outer_dofs(space)
                outer = outer[outer < layout.count]
                walls, spread = np.zeros((2, layout.count + 1))
                walls[outer] = gross[:, outer].max(axis=0)
                np.maximum.at(spread, cells, walls[cells].max(axis=1, keepdims=True))
                gross = np.maximum(gross, spread[:-1])
        return _ROUNDING * gross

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
