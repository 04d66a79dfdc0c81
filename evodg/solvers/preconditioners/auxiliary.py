"""Multigrid for curl and div, from nodal auxiliary spaces (Hiptmair and Xu, SINUM 45, 2007).

A field with an error that smoothing leaves is the sum of a derivative of a potential and of a
nodal vector field. Each of the two has an elliptic problem, for which there is a cycle.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc
from scipy import sparse

from evodg.runtime import compat
from evodg.runtime.arrays import Mask
from evodg.solvers.lifetime import Lifetime
from evodg.solvers.system import NotConverged
from evodg.spatial.matrices import Sparse, distributed, local_rows

_SMOOTHER = {"pc_type": "sor", "pc_sor_local_symmetric": None}
_DAMPING = 0.7  # Between ranks it is Jacobi's method, which undamped fails at degree 2.
_NEGLIGIBLE = 1e-11  # Entries of an interpolation that are smaller within their row are rounding.
_SHIFT = 1e-9  # Potentials are not unique. This share of their diagonal makes them so.


class Cycle(Protocol):
    def apply(self, rhs: PETSc.Vec, solution: PETSc.Vec) -> None: ...


class AuxiliarySpaces:
    """One cycle for `matrix` on a Nédélec or Raviart–Thomas `space`. Collective throughout.

    `nodal` makes the cycle for a matrix on a scalar space. Where the matrix acts on a curl alone,
    there is no need `for_potentials`.
    """

    def __init__(
        self,
        matrix: PETSc.Mat,
        space: fem.FunctionSpace,
        free: Mask,
        nodal: Callable[[PETSc.Mat], Cycle],
        lifetime: Lifetime,
        for_potentials: bool = True,
    ) -> None:
        self._matrix, self._lifetime = matrix, lifetime
        self._step, self._residual = map(lifetime.keep, matrix.createVecs())
        self._damping = _DAMPING if matrix.comm.size > 1 else 1.0
        self._smoother = lifetime.preconditioner(matrix, _SMOOTHER)
        mesh, dimension = space.mesh, space.mesh.geometry.dim
        vectors = fem.functionspace(mesh, ("Lagrange", 1, (dimension,)))
        interpolation = sparse.diags(1.0 * free) @ _rows(petsc.interpolation_matrix(vectors, space))
        count = vectors.dofmap.index_map.size_local
        self._parts = [
            self._part(interpolation[:, axis::dimension], count, nodal) for axis in range(dimension)
        ]
        if for_potentials:
            potentials, derivative = _potentials(space)
            # A potential whose derivative reaches into a wall belongs to that wall.
            derivative, is_free = _without_walls(derivative, free, potentials)

            def inner(coarse: PETSc.Mat) -> Cycle:
                if potentials.ufl_element().sobolev_space.name == "H1":
                    return nodal(coarse)
                return AuxiliarySpaces(coarse, potentials, is_free, nodal, lifetime, False)

            part = self._part(derivative, len(is_free), inner)
            self._parts = [part, *self._parts, part]

    def apply(self, rhs: PETSc.Vec, solution: PETSc.Vec) -> None:
        self._smoother.apply(rhs, solution)
        solution.scale(self._damping)
        for prolongation, cycle, coarse_rhs, coarse in self._parts:
            prolongation.multTranspose(self._left_of(rhs, solution), coarse_rhs)
            cycle.apply(coarse_rhs, coarse)
            prolongation.multAdd(coarse, solution, solution)
        self._smoother.apply(self._left_of(rhs, solution), self._step)
        solution.axpy(self._damping, self._step)

    def _left_of(self, rhs: PETSc.Vec, solution: PETSc.Vec) -> PETSc.Vec:
        self._matrix.mult(solution, self._residual)
        self._residual.aypx(-1.0, rhs)
        return self._residual

    def _part(
        self, rows: Sparse, count: int, make: Callable[[PETSc.Mat], Cycle]
    ) -> tuple[PETSc.Mat, Cycle, PETSc.Vec, PETSc.Vec]:
        """The prolongation with these `rows` from `count` unknowns, their cycle and vectors."""
        keep, comm = self._lifetime.keep, self._matrix.comm
        prolongation = keep(distributed(rows, comm, own_columns=count))
        with Lifetime() as scratch:
            projected = scratch.keep(self._matrix.ptap(prolongation))
            own, first = local_rows(projected), projected.getOwnershipRange()[0]
        diagonal = own.diagonal(first) if count else np.zeros(0)
        shift = _SHIFT * diagonal + (diagonal == 0)
        entries = shift, first + np.arange(count), np.arange(count + 1)
        coarse = keep(distributed(own + Sparse(entries, own.shape), comm))
        return prolongation, make(coarse), *map(keep, coarse.createVecs())


def _potentials(space: fem.FunctionSpace) -> tuple[fem.FunctionSpace, Sparse]:
    """The space whose derivatives the curl or the divergence on `space` takes to zero."""
    mesh, degree = space.mesh, space.ufl_element().embedded_subdegree + 1
    scalars, edges = (fem.functionspace(mesh, (name, degree)) for name in ("Lagrange", "N1curl"))
    if compat.sobolev_space(space.ufl_element()) == "HCurl":
        return scalars, _rows(petsc.discrete_gradient(scalars, space))
    if mesh.geometry.dim == 3:
        if compat.discrete_curl is None:
            raise NotConverged("multigrid for div in 3D needs DOLFINx 0.10 or later")
        return edges, _rows(compat.discrete_curl(edges, space))
    # In the plane it is the gradient, turned by a right angle at the nodes of a broken space.
    broken = fem.functionspace(mesh, ("DG", degree, (2,)))
    steps = [
        petsc.discrete_gradient(scalars, edges),
        petsc.interpolation_matrix(edges, broken),
        petsc.interpolation_matrix(space, broken),
        petsc.interpolation_matrix(broken, space),
    ]
    with Lifetime() as scratch:
        gradient, to_nodes, forth, back = (scratch.keep(step) for step in steps)
        for step in steps:
            step.assemble()
        at_nodes = local_rows(scratch.keep(to_nodes.matMult(gradient)))
        turn = sparse.kron(sparse.identity(at_nodes.shape[0] // 2), [[0, 1], [-1, 0]], "csr")
        count = scalars.dofmap.index_map.size_local
        turned = scratch.keep(distributed(turn @ at_nodes, mesh.comm, own_columns=count))
        # On the way back, an unknown may get its value from each of its cells.
        cells = scratch.keep(scratch.keep(back.matMult(forth)).getDiagonal()).array_r.round()
        return scalars, sparse.diags(1 / np.maximum(cells, 1)) @ _rows(back.matMult(turned))


def _without_walls(rows: Sparse, free: Mask, coarse: fem.FunctionSpace) -> tuple[Sparse, Mask]:
    """`rows` without the columns that reach an unknown that is not free, and which ones stay."""
    count = coarse.dofmap.index_map.size_local
    with Lifetime() as scratch:
        sizes, matrix = (
            scratch.keep(distributed(x, coarse.mesh.comm, own_columns=count))
            for x in (abs(rows), rows)
        )
        stays, walls = map(scratch.keep, matrix.createVecs())
        walls.array[:] = ~free
        sizes.multTranspose(walls, stays)
        stays.array[:] = stays.array == 0
        matrix.diagonalScale(None, stays)
        return local_rows(matrix), stays.array > 0


def _rows(padded: PETSc.Mat) -> Sparse:
    """DOLFINx stores whole cells, and the auxiliary matrices would inherit the zeros."""
    padded.assemble()
    rows = local_rows(padded)
    padded.destroy()
    if rows.nnz:
        largest = np.repeat(abs(rows).max(axis=1).toarray().ravel(), np.diff(rows.indptr))
        rows.data[np.abs(rows.data) < _NEGLIGIBLE * largest] = 0.0
    return rows
