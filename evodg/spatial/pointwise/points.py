"""The cells that hold a point, the same on any partition and in any unit of length."""

import math
from collections.abc import Mapping, Sequence

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from evodg.errors import InputError
from evodg.runtime.arrays import Floats, Indices
from evodg.runtime.parallel import reduced, together

# As fractions of a cell's size: rounding, and how far a faceted surface may be from the true one.
_ON_CELL, _OFF_SURFACE = 1e-8, 0.1
_NEWTON_STEPS = 12  # A straight simplex needs one, and a bent cell about five.
_SETTLED = 1e-13  # a step in reference coordinates that is mere rounding


def geometry_degree(mesh: Mesh) -> int:
    return int(mesh.ufl_domain().ufl_coordinate_element().embedded_superdegree)


class Points:
    """Finds the cells at some points, whose keys name them in messages. Making it is collective.

    DOLFINx's own search has an absolute tolerance, and takes curved cells for their convex hulls.

    Attributes:
        cells: The cells of this rank that hold a point, once for each that they hold.
        owners, references, places: For each of these, the number of the point, its reference
            coordinates, and its nearest place in the cell.
        jacobians: The cell's map there, differentiated, as [cell, x, X].
        counts: How many cells of all ranks hold each point.
    """

    def __init__(self, mesh: Mesh, points: Mapping[str, Floats]) -> None:
        self._comm = comm = mesh.comm
        dim, gdim = mesh.topology.dim, mesh.geometry.dim
        targets = _agreed(mesh, points)
        element = basix.ufl.element("DG", mesh.basix_cell(), geometry_degree(mesh))
        space = fem.functionspace(mesh, element)
        owned = mesh.topology.index_map(dim).size_local
        nodes = space.tabulate_dof_coordinates()[space.dofmap.list[:owned]]
        owners, cells = _candidates(nodes, targets)
        nodes = nodes[cells] - targets[owners, None]
        X, miss, jacobians = _pull_back(element.basix_element, nodes)

        size = np.ptp(nodes, axis=1).max(axis=1)
        rounding = _ON_CELL + 64 * np.spacing(abs(targets[owners]).max(axis=1)) / size
        normals = np.asarray(basix.cell.facet_outward_normals(mesh.basix_cell()))
        beyond = (X @ normals.T - (basix.geometry(mesh.basix_cell()) @ normals.T).max(0)).max(1)
        above, leeway = np.linalg.norm(miss, axis=1) / size, _OFF_SURFACE * (dim < gdim)
        is_near = (beyond <= rounding + leeway**2) & (above <= rounding + leeway)
        # Beside a surface only the nearest cells count, and not those of a sheet close by.
        distances = np.where(is_near, np.maximum(beyond, above) * size, np.inf)
        least = np.full(len(points), np.inf)
        np.minimum.at(least, owners, distances)
        least = reduced(comm, least, MPI.MIN)
        for (name, point), distance in zip(points.items(), least, strict=True):
            if distance == np.inf:
                raise InputError(
                    f"{name} at {point.tolist()} lies outside the mesh. Check its unit; near a "
                    "curved boundary, move it a little inwards."
                )
        holds = distances <= least[owners] + rounding * size
        self.owners, self.cells = owners[holds], cells[holds].astype(np.int32)
        self.references, self.jacobians = X[holds], jacobians[holds, :gdim]
        self.places = (targets[owners] + miss)[holds].astype(mesh.geometry.x.dtype)
        self.counts = reduced(comm, np.bincount(self.owners, minlength=len(points)))

    def values(self, parts: Sequence[fem.Function]) -> Floats:
        """The functions side by side, a row for each point: the mean of its cells. Collective."""
        total = np.zeros((len(self.counts), sum(math.prod(part.ufl_shape) for part in parts)))
        if count := len(self.cells):
            values = [part.eval(self.places, self.cells).reshape(count, -1) for part in parts]
            np.add.at(total, self.owners, np.hstack(values))
        return reduced(self._comm, total) / self.counts[:, None]


def _agreed(mesh: Mesh, points: Mapping[str, Floats]) -> Floats:
    """The points in 3D, as rank 0 has them: others may have rounded them differently."""
    own = np.array([np.pad(point, (0, 3 - len(point))) for point in points.values()])
    agreed, gdim = mesh.comm.bcast(own), mesh.geometry.dim
    with together(mesh.comm, "Checking the points", InputError):
        if own.shape != agreed.shape or abs(own - agreed).max() > _ON_CELL * abs(own).max():
            raise InputError("Sources, pins and probes must have the same points on all ranks.")
        for name, point in points.items():
            if len(point) < gdim:
                raise InputError(f"{name} at {point.tolist()} needs {gdim} coordinates.")
    return agreed


def _candidates(nodes: Floats, points: Floats) -> tuple[Indices, Indices]:
    """Pairs of a point and a cell, with these nodes, that is close to it."""
    low, high = nodes.min(axis=1), nodes.max(axis=1)
    margin = (high - low).max(axis=1, keepdims=True) / 2  # curved cells bulge past their nodes
    low, high = low - margin, high + margin
    near = [np.flatnonzero(((low <= point) & (point <= high)).all(axis=1)) for point in points]
    return np.repeat(np.arange(len(points)), [len(own) for own in near]), np.concatenate(near)


def _pull_back(
    element: basix.finite_element.FiniteElement, nodes: Floats
) -> tuple[Floats, Floats, Floats]:
    """Where each cell with these nodes is nearest to the origin: X, x and the Jacobian."""
    corners = basix.geometry(element.cell_type)
    X = np.tile(corners.mean(axis=0), (len(nodes), 1))
    miss, jacobians = np.empty((len(X), 3)), np.empty((len(X), 3, X.shape[1]))
    moving = np.arange(len(X))
    for _ in range(_NEWTON_STEPS):  # Gauss-Newton, kept near the cell: its map may fold further out
        if not len(moving):
            break
        table = element.tabulate(1, X[moving])[..., 0]
        miss[moving] = np.einsum("cn,cnx->cx", table[0], nodes[moving])
        jacobians[moving] = np.einsum("dcn,cnx->cxd", table[1:], nodes[moving])
        step = np.einsum("cdx,cx->cd", np.linalg.pinv(jacobians[moving]), miss[moving])
        before, X[moving] = X[moving], (X[moving] - step).clip(-0.25, 1.25)
        moving = moving[abs(X[moving] - before).max(axis=1) > _SETTLED]
    return X, miss, jacobians
