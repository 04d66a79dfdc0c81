"""The fractional Allen–Cahn equation in 2D: evodg beside the L1 scheme with Newton's method.

    D^½ u = ε² Δu + u - u³ on the unit square, with no flux through its boundary,  t ≤ 10

Both use the same P1 elements and quadrature, so the errors are those in time: the L² norm at the
end, as a share of the solution's. The reference is a far more accurate run of evodg, and the errors
of L1 falling at its own order confirm it. Each method has the grading that suits it best. Times are
those of one core, with assembly and without compilation. The run takes three minutes.

    python benchmarks/nonlinear.py
"""

import argparse
import math
import time

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc

import evodg
from evodg import kernels

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--cells", type=int, default=199, help="along each side")
options = parser.parse_args()
ALPHA, WIDTH, T, TARGET = 0.5, 0.02, 10.0, 1e-5

square = mesh.create_unit_square(MPI.COMM_SELF, options.cells, options.cells)
V = fem.functionspace(square, ("P", 1))
u, v, U, initial = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V), fem.Function(V)
mass, cubic = u * v * ufl.dx, U**3 * v * ufl.dx
linear = WIDTH**2 * ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx - mass
initial.interpolate(
    lambda x: (
        0.1 + np.cos(np.pi * x[1]) * np.cos(2 * np.pi * x[0]) / 2 + np.cos(3 * np.pi * x[0]) / 5
    )
)


def matrix(form):
    assembled = assemble_matrix(fem.form(form))
    assembled.assemble()
    return assembled


def by_evodg(times, q, operator=linear + cubic, **more):
    caputo = evodg.Memory(kernels.Fractional(1 - ALPHA), mass, derivative="caputo")
    problem = evodg.Problem(unknown=U, M1=operator, memory=[caputo], initial=initial)
    return evodg.solve(problem, times, q=q, keep="all", **more).slabs


def by_l1(times):
    """The L1 scheme, Σ_j w_nj M (u_j - u_(j-1)) + K u_n + n(u_n) = 0, tuned.

    Newton's method starts from an extrapolation and stops at the accuracy that the target needs, so
    most steps take one iteration. It keeps a Cholesky factorisation for as long as that holds, and
    the ordering for good. The distant past is summed for 32 steps in one matrix-matrix product.
    """
    M, K = matrix(mass), matrix(linear)
    reaction, slope = fem.form(cubic), fem.form(ufl.derivative(cubic, U, u))
    J, (x, b), (rate, state) = K.copy(), K.createVecs(), K.createVecs()
    factors = PETSc.PC().create(square.comm)
    factors.setType("cholesky")
    factors.setFactorOrdering("nd")
    steps, same = np.diff(times), PETSc.Mat.Structure.SAME_NONZERO_PATTERN
    increments, current = np.zeros((len(steps), len(initial.x.array))), initial.x.array.copy()

    def weights(n, first, last):
        """Of the increments first ... last - 1 at the end of step n, free of cancellation."""
        lag, width = times[n + 1] - times[first + 1 : last + 1], steps[first:last]
        growth = np.expm1((1 - ALPHA) * np.log1p(width / lag))
        return lag ** (1 - ALPHA) * growth / width / math.gamma(2 - ALPHA)

    def factorise(own):
        J.zeroEntries()
        assemble_matrix(J, slope).assemble()
        J.axpy(1, K, same)
        J.axpy(own, M, same)
        factors.setOperators(J)
        factors.setUp()

    factored_for = math.inf
    for first in range(0, len(steps), 32):
        these = range(first, min(first + 32, len(steps)))
        distant = np.array([weights(n, 0, first) for n in these]) @ increments[:first]
        for n in these:
            past = distant[n - first] + weights(n, first, n) @ increments[first:n]
            own, change = steps[n] ** -ALPHA / math.gamma(2 - ALPHA), increments[n]
            if n > 1:
                change[:] = 2 * increments[n - 1] - increments[n - 2]
            for count in range(20):
                U.x.array[:] = state.array[:] = current + change
                if count == 2 or not own / factored_for > 0.8:
                    factorise(factored_for := own)
                rate.array[:] = past + own * change
                M.mult(rate, b)
                K.multAdd(state, b, b)
                fem.assemble_vector(b.array, reaction)
                factors.apply(b, x)
                change -= x.array
                if np.abs(x.array).max() < TARGET:
                    break
            current += change
    return increments


def timed(method, *arguments, **more):
    start = time.process_time()
    values = method(*arguments, **more)
    return values, time.process_time() - start


def length(values, M=matrix(mass)):  # noqa: B008
    x, y = M.createVecs()
    x.array[:] = values
    M.mult(x, y)
    return math.sqrt(x.dot(y))
