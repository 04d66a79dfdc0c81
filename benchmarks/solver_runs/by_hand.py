"""What an engineer would write for two of the jobs, in DOLFINx and PETSc."""

import numpy as np
from dolfinx import fem
from jobs import SHEAR, ZENER
from petsc4py import PETSc
from static import cholesky, load_of, matrix_of, walls_of


def internal_variables(job, steps, rtol=1e-5, patience=4):
    """Creep with a strain that is linear in each step, which is of second order.

    The steps are even in log t. Each is solved by CG from an extrapolated start, with factors that
    are kept until CG needs more than `patience` iterations. Returns U at each decade.
    """
    walls, problem = walls_of(job), job.problem
    bulk, shear = matrix_of(problem.A, walls), matrix_of(problem.memory[0].form, walls, 0.0)
    matrix, load = bulk.copy(), load_of(job, bulk, walls)
    u, rhs, past = (load.duplicate() for _ in range(3))
    ksp = PETSc.KSP().create()
    ksp.setType("cg")
    ksp.setInitialGuessNonzero(True)
    ksp.setTolerances(rtol=rtol)

    times = np.append(0, np.geomspace(job.times[1], job.times[-1], steps + 1))
    arms, found, iterations = np.zeros((len(SHEAR.times), load.size)), [np.zeros(load.size)], np.inf
    for step in np.diff(times, prepend=0):  # The first, of no length, is the elastic answer.
        ratios = np.maximum(step / SHEAR.times, 1e-300)
        decay, gain = np.exp(-ratios), -np.expm1(-ratios) / ratios
        bulk.copy(matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        modulus = SHEAR.constant + SHEAR.weights @ gain
        matrix.axpy(modulus, shear, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        if iterations > patience:
            factors = cholesky(matrix)
            factors.setReusePreconditioner(True)
            ksp.setPC(factors)
        ksp.setOperators(matrix)
        past.array[:] = SHEAR.weights @ gain * found[-1] - (SHEAR.weights * decay) @ arms
        shear.multAdd(past, load, rhs)
        u.array[:] = 3 * (found[-1] - found[-2]) + found[-3] if len(found) > 4 else found[-1]
        ksp.solve(rhs, u)
        iterations = ksp.getIterationNumber()
        arms = decay[:, None] * arms + np.outer(gain, u.array - found[-1])
        found.append(u.array.copy())
    return np.array(found[2 :: steps // 10]), {}


def runge_kutta(job, steps, is_pruned=True):
    """The Zener wave by the classical explicit method, with one memory variable."""
    problem = job.problem
    mass = fem.assemble_matrix(fem.form(problem.M0)).to_scipy().diagonal()
    stiffness = fem.assemble_matrix(fem.form(problem.memory[0].form)).to_scipy().copy()
    if is_pruned:  # The lumped rule leaves two of three entries as mere rounding.
        stiffness.data[np.abs(stiffness.data) < 1e-13 * stiffness.data.max()] = 0.0
        stiffness.eliminate_zeros()
    stiffness.data /= -np.repeat(mass, np.diff(stiffness.indptr))
    velocity = fem.Function(problem.space)
    velocity.interpolate(problem.initial)
    (weight,), (time,) = ZENER.weights, ZENER.times
    # The state is the velocity, the whole hereditary integral, and the part of it that fades.
    local = np.array([[ZENER.constant + weight, 0, -1 / time], [weight, 0, -1 / time]])
    state, step = np.outer([1.0, 0, 0], velocity.x.array), job.times[-1] / steps
    rates, stage = np.zeros((2, *state.shape))
    for _ in range(steps):
        stage[:] = state
        for share in (1 / 4, 1 / 3, 1 / 2, 1):  # Without a load, Horner's form is the same method.
            rates[0] = stiffness @ stage[1]
            np.matmul(local, stage, out=rates[1:])
            rates *= share * step
            np.add(state, rates, out=stage)
        state[:] = stage
    return state[0], {}
