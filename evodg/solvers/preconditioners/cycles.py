"""One multigrid cycle for a second-order operator on one field."""

from collections.abc import Mapping
from typing import Any

from dolfinx import fem
from petsc4py import PETSc

from evodg.runtime import compat
from evodg.runtime.arrays import Mask
from evodg.solvers.lifetime import Lifetime
from evodg.solvers.preconditioners.auxiliary import AuxiliarySpaces, Cycle
from evodg.solvers.system import NotConverged

_GAMG = {
    "pc_type": "gamg",
    "pc_gamg_threshold": 0.01,  # Without one, aggregates reach across jumps of the coefficients.
    "mg_levels_ksp_max_it": 2,
    "mg_coarse_sub_pc_factor_shift_type": "nonzero",
}
# With its default coarsening, a scalar field's iterations grow by half for 8 times the unknowns.
_SCALAR_GAMG = _GAMG | {"pc_gamg_aggressive_coarsening": 0}
_BOOMERAMG = {
    "pc_type": "hypre",
    "pc_hypre_type": "boomeramg",
    "pc_hypre_boomeramg_strong_threshold": 0.5,
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_P_max": 4,
}


def cycle(matrix: PETSc.Mat, space: fem.FunctionSpace, free: Mask, lifetime: Lifetime) -> Cycle:
    """The cycle that suits `space`, on which `matrix` acts. Collective."""

    def nodal(matrix: PETSc.Mat, options: Mapping[str, Any] | None = None) -> PETSc.PC:
        default = _BOOMERAMG if PETSc.Sys.hasExternalPackage("hypre") else _SCALAR_GAMG
        inverse = lifetime.preconditioner(matrix, options or default)
        inverse.setUp()
        return inverse

    kind, mesh = compat.sobolev_space(space.ufl_element()), space.mesh
    if kind in ("HCurl", "HDiv") and mesh.topology.dim == mesh.geometry.dim:
        try:
            return AuxiliarySpaces(matrix, space, free, nodal, lifetime)
        except (RuntimeError, ValueError) as error:  # DOLFINx refuses alike on all ranks.
            raise NotConverged(f"there are no auxiliary spaces for this element: {error}") from None
    if kind not in ("H1", "L2"):
        raise NotConverged(f"there is no multigrid for this field in {kind}")
    if not is_displacement(space):
        return nodal(matrix)
    matrix.setNearNullSpace(lifetime.keep(_rigid_motions(space)))
    return nodal(matrix, _GAMG)


def is_displacement(space: fem.FunctionSpace) -> bool:
    """Whether the field has a component for each direction at its nodes."""
    return space.num_sub_spaces == space.mesh.geometry.dim > 1


def _rigid_motions(space: fem.FunctionSpace) -> PETSc.NullSpace:
    dimension, count = space.mesh.geometry.dim, space.dofmap.index_map.size_local
    points = space.tabulate_dof_coordinates()[:count, :dimension].ravel()
    with Lifetime() as scratch:
        vector = PETSc.Vec().createWithArray(
            points, (len(points), None), dimension, space.mesh.comm
        )
        return PETSc.NullSpace().createRigidBody(scratch.keep(vector))
