"""How far rounding leaves the fields uncertain, for which no residual can vouch."""

import logging
from collections.abc import Callable, Sequence
from typing import NamedTuple

import basix
import numpy as np
from petsc4py import PETSc

from evodg.runtime.arrays import Floats
from evodg.runtime.parallel import anywhere, from_root, reduced
from evodg.solvers.acceptance import EPSILON
from evodg.solvers.preconditioners.scaling import reciprocal
from evodg.solvers.reduced.iteration import AnyIteration
from evodg.solvers.system import NotConverged, Operator
from evodg.spatial.fields import outer_dofs

logger = logging.getLogger(__name__)

Products = Sequence[tuple[PETSc.Mat, Floats]]  # Matrices, each with the vectors that it multiplied.

_ROUNDING = EPSILON / 2  # The error of rounding one number.
_NEGLIGIBLE = 1e-10  # A bound for all slabs so far that is below this needs no closer look.
# A field, a row or a term that has changed by such a factor calls for a new estimate: by the first
# while the errors are negligible, and then by the second.
_CHANGE = 10, 2
_SOILED = 1e-8  # A penalty's rounding of this share of a row is more than the ordinary kind.
_RESOLVED = 3  # A field that never exceeds its error so many times is zero, to rounding.
_UNCERTAIN = 1e-8  # The user is told of errors above this.
_SWAMPED = 0.03  # A field with larger errors may be nothing but rounding.


class Inside(NamedTuple):
    """Of nonlinear forms: their size in each row, and what draws a sample of their own rounding."""

    sizes: Floats
    rounding: Callable[[], Floats]


class Conditioning:
    """Estimates the error of solves 1, 2, 4, 8, …, and of any that has changed much."""

    def __init__(self, operator: Operator) -> None:
        self._operator, self._layout, self._version = operator, operator.layout, 0
        self._strength: Floats = np.zeros(1)
        # These are views of `state`. `_kept` is the share of an error that the next slab inherits.
        self.state = np.zeros((8, len(operator.layout.fields.spaces)))
        self._count, self._kept, self._size, self._size_then = self.state[:4]
        self._latest, self._summed, self._worst, self._is_resolved = self.state[4:]

    @property
    def is_close(self) -> bool:
        """Whether the errors so far are near enough to a warning to need a close watch."""
        errors = self._summed * self._is_resolved
        return bool(from_root(self._layout.comm, (errors > _NEGLIGIBLE * self._size).any()))

    def warn(self, names: Sequence[str], tolerable: float) -> None:
        """Tell of a field that rounding may have changed by more. Does not communicate."""
        errors = self._worst * self._is_resolved * reciprocal(self._size)
        if errors.max() > max(_UNCERTAIN, tolerable) and self._layout.comm.rank == 0:
            logger.warning(
                "The problem is ill-conditioned: rounding may have changed the field %r by about "
                "%.0e of its largest value. Lower the penalties or contrasts, or avoid extreme "
                "steps and cells.%s",
                *(names[self._layout.fields.named[errors.argmax()]], errors.max()),
                " If that field should be zero, all is well." * int(errors.max() > _SWAMPED),
            )

    def observe(
        self,
        iteration: AnyIteration,
        rhs: Floats,
        values: Floats,
        past: Products,
        unit: float,
        inside: Inside | None = None,
    ) -> None:
        """Take note of accepted `values`. They and `rhs` are multiples of `unit`. Collective."""
        sizes, count = self._layout.field_sizes(values), int(self._count[0]) + 1
        change = _CHANGE[self.is_close]
        has_grown = (unit * sizes > change * self._size_then).any()
        if is_due := count.bit_count() == 1 or has_grown or self._has_changed(change):
            hidden = self._rounding(values, [(matrix, x / unit) for matrix, x in past])
            hidden += _ROUNDING * inside.sizes if inside else 0.0
            most = iteration.vouches * hidden if iteration.vouches else np.inf
            hidden = np.clip(np.abs(rhs - self._operator(values)), hidden, most)
            errors, kept = self._layout.by_field(iteration.bound(hidden)), 1.0
            if not iteration.vouches or (count * errors > _NEGLIGIBLE * sizes).any():
                errors, kept = self._response(iteration, hidden)
            if inside:  # The worst signs would be far off, since the errors of a flux balance.
                bound = iteration.bound(sample := self._layout.free * inside.rounding())
                if (count * self._layout.by_field(bound) > _NEGLIGIBLE * sizes).any():
                    errors = np.maximum(errors, self._layout.field_sizes(iteration.solve(sample)))
            self._strength = self._strengths()
            self._latest[:], self._kept[:] = unit * errors, kept
            np.maximum(self._size_then, unit * sizes, out=self._size_then)
        self._count[:], self._summed[:] = count, self._kept * self._summed + self._latest
        np.maximum(self._size, unit * sizes, out=self._size)
        np.maximum(self._worst, np.maximum(self._summed, unit * iteration.errors), out=self._worst)
        self._is_resolved[is_due & (unit * sizes > _RESOLVED * self._summed)] = True

    def _response(self, iteration: AnyIteration, residual: Floats) -> tuple[Floats, float]:
        """The error of each field from such a residual, and the share that outlasts a slab."""
        operator = self._operator
        response, is_sure = iteration.response(residual)
        if iteration.is_stale and not is_sure:
            self._size_then[:] = 0  # The next attempt is due as well.
            raise NotConverged("the system may have become singular")
        errors = self._layout.field_sizes(response)
        if not operator.system.has_inertia:
            return errors, 0.0
        momentum = operator.layout.free * operator.layout.multiply(
            operator.matrices[0], response[-1]
        )
        later = self._layout.field_sizes(
            iteration.solve(np.outer(operator.couplings[0].sum(axis=1), momentum))
        )
        return errors, min(float((later * reciprocal(errors)).max()), 1.0)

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
                if anywhere(layout.comm, (EPSILON * spread[:-1] > _SOILED * gross.max(0)).any()):
                    self._is_resolved[:] = True  # No field may then pass for zero.
                gross = np.maximum(gross, spread[:-1])
        return _ROUNDING * gross

    def _strengths(self) -> Floats:
        """Those of each row, and of each term as a whole."""
        operator = self._operator
        terms = reduced(operator.layout.comm, [term.row_sums.sum() for term in operator.magnitudes])
        return np.append(operator.strength.sum(axis=0), operator.weights * terms)

    def _has_changed(self, factor: float) -> bool:
        version, self._version = self._version, self._operator.version
        if version == self._version:
            return False
        now, then = self._strengths(), self._strength
        is_apart = np.maximum(now, then) > factor * np.minimum(now, then)
        return anywhere(self._operator.layout.comm, is_apart.any())
