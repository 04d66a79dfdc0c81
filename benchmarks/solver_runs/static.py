"""The yardstick: one assembly and one solve of a job's problem in space, in DOLFINx and PETSc."""

import numpy as np
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc


def walls_of(job):
    """DOLFINx's own form of the job's one condition, which holds the first field at zero."""
    space, domain = job.problem.space, job.problem.mesh
    field = space.sub(0) if space.ufl_element().is_mixed else space
    facets = mesh.locate_entities_boundary(domain, domain.topology.dim - 1, job.walls)
    if field is space:
        dofs = fem.locate_dofs_topological(space, domain.topology.dim - 1, facets)
        return fem.dirichletbc(fem.Function(space), dofs)
    own = field.collapse()[0]
    dofs = fem.locate_dofs_topological((field, own), domain.topology.dim - 1, facets)
    return fem.dirichletbc(fem.Function(own), dofs, field)


def matrix_of(form, walls, diagonal=1.0):
    matrix = assemble_matrix(fem.form(form), [walls], diagonal)
    matrix.assemble()
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    return matrix


def load_of(job, matrix, walls):
    """The job's load, or ones where it has none."""
    load = matrix.createVecLeft()
    load.set(1.0)
    if job.problem.F is not None:
        values = fem.assemble_vector(fem.form(job.problem.F))
        load.array[:] = values.array
    walls.set(load.array)
    return load


def cholesky(matrix):
    factors = PETSc.PC().create()
    factors.setOperators(matrix)
    factors.setType("cholesky")
    factors.setFactorSolverType("mumps")
    factors.setUp()
    return factors


def by_factors(job):
    """By MUMPS's LDLᵀ."""
    walls = walls_of(job)
    matrix = matrix_of(job.static, walls)
    solution = matrix.createVecRight()
    cholesky(matrix).apply(load_of(job, matrix, walls), solution)
    return solution.array.copy(), {}


def by_multigrid(job):
    """By CG and GAMG with the rigid motions, to evodg's default tolerance."""
    walls, points = walls_of(job), job.problem.space.tabulate_dof_coordinates()
    matrix = matrix_of(job.static, walls)
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    points = PETSc.Vec().createWithArray(np.ravel(points), bsize=3)
    matrix.setNearNullSpace(PETSc.NullSpace().createRigidBody(points))
    ksp, solution = PETSc.KSP().create(), matrix.createVecRight()
    ksp.setOperators(matrix)
    ksp.setType("cg")
    ksp.getPC().setType("gamg")
    ksp.setTolerances(rtol=1e-10)
    ksp.solve(load_of(job, matrix, walls), solution)
    assert ksp.getConvergedReason() > 0
    return solution.array.copy(), {"iterations": ksp.getIterationNumber()}
