"""One multigrid cycle for a second-order operator on one field: GAMG, BoomerAMG or AMS."""

import itertools

import numpy as np
from dolfinx import fem
from dolfinx.fem.petsc import discrete_gradient, interpolation_matrix
from petsc4py import PETSc

from evodg.runtime.arrays import Floats
from evodg.solvers.lifetime import Lifetime
from evodg.solvers.refinement import NotConverged
from evodg.solvers.subdomain import local_rows

_GAMG = {
    "pc_type": "gamg",
    "mg_levels_ksp_max_it": 2,
    "mg_coarse_sub_pc_factor_shift_type": "nonzero",
}
_BOOMERAMG = {
    "pc_type": "hypre",
    "pc_hypre_type": "boomeramg",
    "pc_hypre_boomeramg_strong_threshold": 0.5,
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_P_max": 4,
}
# The default cycle wants the interpolation by components, and crashes without it.
_AMS = {"pc_type": "hypre", "pc_hypre_type": "ams", "pc_hypre_ams_cycle_type": 1}


def cycle(matrix: PETSc.Mat, space: fem.FunctionSpace, lifetime: Lifetime) -> PETSc.PC:
    """The cycle that suits `space`, on which `matrix` acts. Collective."""
    kind = space.ufl_element().sobolev_space.name
    has_hypre = PETSc.Sys.hasExternalPackage("hypre")
    if kind == "HCurl" and not has_hypre:
        raise NotConverged("multigrid for Nédélec elements needs a PETSc with hypre")
    if kind not in ("H1", "L2", "HCurl"):
        raise NotConverged(f"there is no multigrid for a field in {kind}")
    inverse = lifetime.keep(PETSc.PC().create(space.mesh.comm))
    inverse.setOperators(matrix)
    if kind == "HCurl":
        lifetime.configure(inverse, _AMS)
        _describe_edges(inverse, space, lifetime)
    elif space.dofmap.index_map_bs == space.mesh.geometry.dim > 1:
        motions = _rigid_motions(space)
        vectors = [lifetime.keep(matrix.createVecRight()) for _ in motions]
        for vector, motion in zip(vectors, motions, strict=True):
            vector.array[:] = motion
        _orthonormalise(vectors)
        modes = lifetime.keep(PETSc.NullSpace().create(vectors=vectors, comm=space.mesh.comm))
        matrix.setNearNullSpace(modes)
        lifetime.configure(inverse, _GAMG)
    else:
        lifetime.configure(inverse, _BOOMERAMG if has_hypre else _GAMG)
    inverse.setUp()
    return inverse


def _describe_edges(ams: PETSc.PC, edges: fem.FunctionSpace, lifetime: Lifetime) -> None:
    mesh, degree = edges.mesh, edges.ufl_element().embedded_superdegree
    dimension = mesh.geometry.dim
    scalars = fem.functionspace(mesh, ("Lagrange", degree))
    vectors = fem.functionspace(mesh, ("Lagrange", degree, (dimension,)))
    ams.setHYPREDiscreteGradient(lifetime.keep(_pruned(discrete_gradient(scalars, edges))))
    interpolation = lifetime.keep(_pruned(interpolation_matrix(vectors, edges)))
    ams.setHYPRESetInterpolations(dimension, None, None, interpolation, None)


def _pruned(padded: PETSc.Mat) -> PETSc.Mat:
    """DOLFINx stores whole cells, and AMS's coarse operators would inherit the zeros."""
    padded.assemble()
    rows = local_rows(padded)
    rows.data[np.abs(rows.data) < 1e-13 * np.abs(rows.data).max(initial=0.0)] = 0.0
    rows.eliminate_zeros()
    csr = (rows.indptr, rows.indices, rows.data)
    matrix = PETSc.Mat().createAIJ(padded.getSizes(), csr=csr, comm=padded.comm)
    padded.destroy()
    return matrix


def _rigid_motions(space: fem.FunctionSpace) -> list[Floats]:
    dimension = space.mesh.geometry.dim
    points = space.tabulate_dof_coordinates()[: space.dofmap.index_map.size_local, :dimension]
    motions: list[Floats] = [np.tile(direction, len(points)) for direction in np.eye(dimension)]
    for i, j in itertools.combinations(range(dimension), 2):
        rotation = np.zeros_like(points)
        rotation[:, i], rotation[:, j] = -points[:, j], points[:, i]
        motions.append(rotation.ravel())
    return motions


def _orthonormalise(vectors: list[PETSc.Vec]) -> None:
    for i, vector in enumerate(vectors):
        for earlier in vectors[:i] * 2:
            vector.axpy(-vector.dot(earlier), earlier)
        vector.normalize()
