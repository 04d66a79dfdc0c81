"""Values of a function at fixed points, the same on any partition and in any unit of length."""

import math
from collections.abc import Mapping, Sequence

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from evodg.errors import InputError
from evodg.output.fields import geometry_degree
from evodg.runtime.arrays import Floats, Indices

# As fractions of a cell's size: rounding, and how far a faceted surface may be from the true one.
_ON_CELL, _OFF_SURFACE = 1e-8, 0.1


class PointValues:
    """Finds the cells at named points once. Where cells meet, their values are averaged.

    DOLFINx's own search has an absolute tolerance, and takes curved cells for their convex hulls.
    """

    def __init__(self, mesh: Mesh, points: Mapping[str, Floats]) -> None:
        self._comm = mesh.comm
        for name, point in points.items():
            if len(point) < mesh.geometry.dim:
                raise InputError(
                    f"The probe {name!r} at {point.tolist()} needs {mesh.geometry.dim} coordinates."
                )
        element = basix.ufl.element("DG", mesh.basix_cell(), geometry_degree(mesh))
        space = fem.functionspace(mesh, element)
        owned = mesh.topology.index_map(mesh.topology.dim).size_local
        nodes = space.tabulate_dof_coordinates()[space.dofmap.list[:owned]]
        low, high = nodes.min(axis=1), nodes.max(axis=1)
        margin = (high - low).max(axis=1, keepdims=True) / 2  # curved cells bulge past their nodes
        off_cell = _OFF_SURFACE if mesh.topology.dim < mesh.geometry.dim else _ON_CELL
        owners, cells, places = [], [], []
        for number, given in enumerate(points.values()):
            point = np.pad(given, (0, 3 - len(given)))
            near = np.flatnonzero(((low - margin <= point) & (point <= high + margin)).all(axis=1))
            if near.size:
                hit, place = _pull_back(element.basix_element, nodes[near], point, off_cell)
                owners += [number] * len(hit)
                cells += near[hit].tolist()
                places += place.tolist()
        self._owners = np.array(owners, dtype=int)
        self._cells = np.array(cells, dtype=np.int32)
        self._places = np.array(places, dtype=mesh.geometry.x.dtype).reshape(-1, 3)
        self._counts = self._comm.allreduce(np.bincount(self._owners, minlength=len(points)))
        for (name, point), count in zip(points.items(), self._counts, strict=True):
            if count == 0:
                raise InputError(
                    f"The probe {name!r} at {point.tolist()} lies outside the "
                    "mesh. Near a curved boundary, move it a little inwards."
                )

    def __call__(self, parts: Sequence[fem.Function]) -> Floats:
        """The values of these functions side by side, with a row for each point. Collective."""
        total = np.zeros((len(self._counts), sum(math.prod(part.ufl_shape) for part in parts)))
        if len(self._cells):
            values = [part.eval(self._places, self._cells) for part in parts]
            np.add.at(
                total, self._owners, np.hstack([v.reshape(len(self._cells), -1) for v in values])
            )
        self._comm.Allreduce(MPI.IN_PLACE, total)
        return total / self._counts[:, None]


def _pull_back(
    element: basix.finite_element.FiniteElement, nodes: Floats, point: Floats, off_cell: float
) -> tuple[Indices, Floats]:
    """Which of the cells with these nodes hold the point, and its nearest place in each."""
    nodes = nodes - point
    corners = basix.geometry(element.cell_type)
    X = np.tile(corners.mean(axis=0), (len(nodes), 1))
    for _ in range(12):  # Gauss-Newton, kept near the cell since its map may fold further out
        table = element.tabulate(1, X)[..., 0]
        miss = np.einsum("cn,cnx->cx", table[0], nodes)
        jacobian = np.einsum("dcn,cnx->cxd", table[1:], nodes)
        X = (X - np.einsum("cdx,cx->cd", np.linalg.pinv(jacobian), miss)).clip(-0.25, 1.25)
    size = np.ptp(nodes, axis=1).max(axis=1)
    rounding = _ON_CELL + 64 * np.spacing(abs(point).max()) / size
    normals = np.asarray(basix.cell.facet_outward_normals(element.cell_type))
    beyond = X @ normals.T - (corners @ normals.T).max(axis=0)
    inside = beyond.max(axis=1) <= rounding + off_cell**2
    hit = np.flatnonzero(inside & (np.linalg.norm(miss, axis=1) <= (rounding + off_cell) * size))
    return hit, point + miss[hit]
