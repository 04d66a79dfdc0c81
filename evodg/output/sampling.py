"""Fields of any element as values at the nodes of cells that VTK can show."""

import math
from collections.abc import Mapping

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from evodg.meshes.xdmf_items import CELL_TYPES
from evodg.output.fields import Fields
from evodg.runtime import compat
from evodg.runtime.arrays import Floats
from evodg.spatial.pointwise.expressions import CellValues, is_continuous
from evodg.spatial.pointwise.points import geometry_degree


class Sampler:
    """Takes the fields of a space, and `derived` ones, to Lagrange elements of degree 1 or 2.

    Unless all fields are continuous, each cell has nodes of its own, so that jumps survive.
    A rank holds a contiguous range of the nodes and of the cells.

    Attributes:
        shape: The kind of cell.
        points: The coordinates of this rank's nodes.
        cells: This rank's cells, as global node numbers in the order of VTK.
        shapes: That of each field's value.
        widths: The number of values that each field has at a node.
        continuous: Whether cells share their nodes.
    """

    def __init__(self, space: fem.FunctionSpace, derived: Mapping[str, Expr] | None = None) -> None:
        mesh, derived = space.mesh, derived or {}
        self.comm, self._fields = mesh.comm, Fields(space)
        self._parts = self._fields.parts
        self.shapes = [tuple(f.ufl_shape) for f in [*self._fields.expressions, *derived.values()]]
        self.widths = tuple(_padded(np.empty((0, math.prod(s))), s).shape[1] for s in self.shapes)
        elements = [part.ufl_element() for parts in self._parts for part in parts]
        degree = min(2, max(geometry_degree(mesh), *(e.embedded_superdegree for e in elements)))
        self.continuous = all(e.sobolev_space == ufl.H1 for e in elements)
        self.continuous &= all(map(is_continuous, derived.values()))

        def lagrange(shape: tuple[int, ...]) -> fem.FunctionSpace:
            element = basix.ufl.element(
                "P",
                mesh.basix_cell(),
                degree,
                lagrange_variant=basix.LagrangeVariant.equispaced,
                discontinuous=not self.continuous,
                shape=shape or None,
                dtype=mesh.geometry.x.dtype,
            )
            return fem.functionspace(mesh, element)

        shapes = dict.fromkeys([(), *(part.ufl_shape for parts in self._parts for part in parts)])
        self._targets = {shape: fem.Function(lagrange(shape)) for shape in shapes}
        nodes = self._targets[()].function_space
        index_map, dofs = nodes.dofmap.index_map, nodes.dofmap.list
        self.points = nodes.tabulate_dof_coordinates()[: index_map.size_local].astype(np.float64)
        # For each node of this rank, a place in the table of the cells' nodes where it occurs.
        self._places = np.unique(dofs, return_index=True)[1][: index_map.size_local]
        references, self._cells = compat.interpolation_points(nodes), np.arange(len(dofs))
        self._derived = [CellValues(name, own, mesh, references) for name, own in derived.items()]

        kinds = [shape for shape, _, _ in CELL_TYPES if shape.cell == mesh.topology.cell_type.name]
        self.shape = max((s for s in kinds if s.degree == degree), key=lambda s: s.size)
        order = np.argsort(self.shape.permutation("vtk"))[: self.shape.size]
        owned = dofs[: mesh.topology.index_map(mesh.topology.dim).size_local][:, order]
        self.cells = index_map.local_to_global(owned.ravel()).reshape(owned.shape)

    def __call__(self, function: fem.Function) -> list[Floats]:
        """Each field at this rank's nodes. Plane vectors and tensors are padded to 3D.

        Derived fields are taken as their Functions and Constants are now.
        """
        self._fields.load(function)
        values = [np.hstack([self._sample(part) for part in parts]) for parts in self._parts]
        values += [own(self._cells).reshape(-1, own.width)[self._places] for own in self._derived]
        return [_padded(own, shape) for own, shape in zip(values, self.shapes, strict=True)]

    def _sample(self, part: fem.Function) -> Floats:
        target = self._targets[part.ufl_shape]
        target.interpolate(part)
        dofmap = target.function_space.dofmap
        return target.x.array.reshape(-1, dofmap.index_map_bs)[dofmap.list.ravel()[self._places]]


def _padded(values: Floats, shape: tuple[int, ...]) -> Floats:
    """Viewers recognise vectors and tensors in 3D only."""
    if shape in ((2,), (2, 2)):
        padding = [(0, 0)] + [(0, 1)] * len(shape)
        values = np.pad(values.reshape(-1, *shape), padding).reshape(-1, 3 ** len(shape))
    return np.ascontiguousarray(values, dtype="<f8")
