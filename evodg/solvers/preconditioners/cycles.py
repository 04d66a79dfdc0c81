"""One multigrid cycle for a second-order operator on one field: GAMG, BoomerAMG or AMS."""

import numpy as np
from dolfinx import fem
from dolfinx.fem.petsc import discrete_gradient, interpolation_matrix
from petsc4py import PETSc

from evodg.solvers.lifetime import Lifetime
from evodg.solvers.system import NotConverged
from evodg.spatial.matrices import distributed, local_rows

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
_NEGLIGIBLE = 1e-13  # Smaller entries of an interpolation are rounding.


def cycle(matrix: PETSc.Mat, space: fem.FunctionSpace, lifetime: Lifetime) -> PETSc.PC:
    """The cycle that suits `space`, on which `matrix` acts. Collective."""
    kind = space.ufl_element().sobolev_space.name
    has_hypre = PETSc.Sys.hasExternalPackage("hypre")
    if kind == "HCurl" and not has_hypre:
        raise NotConverged("multigrid for Nédélec elements needs a PETSc with hypre")
    if kind not in ("H1", "L2", "HCurl"):
        raise NotConverged(f"there is no multigrid for a field in {kind}")
    if kind == "HCurl":
        inverse = lifetime.preconditioner(matrix, _AMS)
        _describe_edges(inverse, space, lifetime)
    elif space.dofmap.index_map_bs == space.mesh.geometry.dim > 1:
        matrix.setNearNullSpace(lifetime.keep(_rigid_motions(space)))
        inverse = lifetime.preconditioner(matrix, _GAMG)
    else:
        inverse = lifetime.preconditioner(matrix, _BOOMERAMG if has_hypre else _GAMG)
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
    rows.data[np.abs(rows.data) < _NEGLIGIBLE * np.abs(rows.data).max(initial=0.0)] = 0.0
    matrix = distributed(rows, padded.comm, own_columns=padded.getLocalSize()[1])
    padded.destroy()
    return matrix


def _rigid_motions(space: fem.FunctionSpace) -> PETSc.NullSpace:
    dimension, count = space.mesh.geometry.dim, space.dofmap.index_map.size_local
    points = space.tabulate_dof_coordinates()[:count, :dimension].ravel()
    with Lifetime() as scratch:
        vector = PETSc.Vec().createWithArray(
            points, (len(points), None), dimension, space.mesh.comm
        )
        return PETSc.NullSpace().createRigidBody(scratch.keep(vector))
