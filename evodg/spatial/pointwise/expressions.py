"""UFL expressions at points of cells, as each cell sees them."""

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_pre_traversal
from ufl.domain import extract_domains

from evodg.errors import InputError
from evodg.runtime.arrays import Floats, Indices
from evodg.runtime.parallel import reduced, together
from evodg.spatial.pointwise.points import Points

# A point on a cell's edge is approached from this share of the way to the centre. That is clear of
# the rounding of x, and its square is negligible.
_INWARDS = 2.0**-22
_EXACT_TABLES = {"table_rtol": 1e-15, "table_atol": 1e-15}  # FFCx would round that share away.
_CELLS_AT_ONCE = 2**12
_POINTS_AT_ONCE = 128  # Each is evaluated in the cells of all the others too.


class CellValues:
    """An expression at some reference `points` of any cell. Making it is collective.

    The values are limits from within, extrapolated from two points. So a `conditional` of x takes
    each cell's own side of an interface, and u / r has its limit on an axis.
    """

    def __init__(self, name: str, expression: Expr, mesh: Mesh, points: Floats) -> None:
        self._mesh, self._count = mesh, len(points)
        self.width = int(np.prod(expression.ufl_shape, dtype=int))
        centre = basix.geometry(mesh.basix_cell()).mean(axis=0)
        inwards = _INWARDS * (centre - points)
        with together(mesh.comm, f"Compiling fields[{name!r}]", InputError):
            if any(domain != mesh.ufl_domain() for domain in extract_domains(expression)):
                raise InputError(f"fields[{name!r}] is on another mesh than the problem.")
            if not extract_domains(expression):  # DOLFINx compiles nothing without a mesh.
                expression = expression + fem.Constant(mesh, np.zeros(expression.ufl_shape))
            # Without points far apart, FFCx would take its tables for constant.
            nearby = np.vstack([points + inwards, points + 2 * inwards, centre, centre / 3])
            self._compiled = fem.Expression(
                expression, nearby, comm=mesh.comm, form_compiler_options=dict(_EXACT_TABLES)
            )

    def __call__(self, cells: Indices) -> Floats:
        """The present values, as [cell, point, component]."""
        values = np.empty((len(cells), self._count, self.width))
        for first in range(0, len(cells), _CELLS_AT_ONCE):
            some = np.asarray(cells[first : first + _CELLS_AT_ONCE], dtype=np.int32)
            nearby = self._compiled.eval(self._mesh, some).reshape(len(some), -1, self.width)
            near, far = np.split(nearby[:, : 2 * self._count], 2, axis=1)
            values[first : first + len(some)] = 2 * near - far
        return values


class PointValues:
    """An expression at `points`: the mean of the cells that hold each. Collective throughout."""

    def __init__(self, name: str, expression: Expr, mesh: Mesh, points: Points) -> None:
        self._points, self._comm = points, mesh.comm
        # All ranks compile together, so they need the same references.
        references = mesh.comm.allgather(points.references)
        places = sum(map(len, references[: mesh.comm.rank])) + np.arange(len(points.cells))
        everywhere, self._batches = np.concatenate(references), []
        for first in range(0, len(everywhere), _POINTS_AT_ONCE):
            values = CellValues(name, expression, mesh, everywhere[first : first + _POINTS_AT_ONCE])
            own = np.flatnonzero((first <= places) & (places < first + _POINTS_AT_ONCE))
            self._batches.append((values, own, places[own] - first))

    def __call__(self) -> Floats:
        """The present values, as [point, component]."""
        points = self._points
        total = np.zeros((len(points.counts), self._batches[0][0].width))
        for values, own, places in self._batches:
            found = values(points.cells[own])[np.arange(len(own)), places]
            np.add.at(total, points.owners[own], found)
        return reduced(self._comm, total) / points.counts[:, None]


def is_continuous(expression: Expr) -> bool:
    """Whether it is sure to have no jumps between cells."""
    local = ufl.classes.Derivative | ufl.classes.Conditional | ufl.classes.GeometricQuantity
    for node in unique_pre_traversal(expression):
        if isinstance(node, ufl.Coefficient) and not _is_conforming(node.ufl_element()):
            return False
        if isinstance(node, local) and not isinstance(node, ufl.SpatialCoordinate):
            return False
    return True


def _is_conforming(element: basix.ufl._ElementBase) -> bool:
    if element.is_mixed:
        return all(map(_is_conforming, element.sub_elements))
    return bool(element.sobolev_space == ufl.H1)
