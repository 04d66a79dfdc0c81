"""The fractional Allen–Cahn equation in 2D: evodg beside the L1 scheme with Newton's method.

    D^α u = ε² Δu + u - u³ on the unit square, with no flux through its boundary,  t ≤ 10

Both use the same P1 elements and quadrature, so the errors are those in time: the L² norm at the
end, as a share of the solution's. The reference is a far more accurate run of evodg, to which L1
converges too. L1 has the order 2 - α, so the comparison is made for three α. Each method has the
grading that suits it best, and solves its steps only as well as the target needs: evodg has q = 3
and tol = 1e-7. The cost of a step is that with all defaults. Times are CPU seconds, with assembly
and without compilation, and the better of two runs if they are short. All takes three minutes.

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
from threadpoolctl import threadpool_limits

import evodg
from evodg import kernels

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--cells", type=int, default=199, help="along each side")
parser.add_argument("--parts", nargs="+", default=["0.3", "0.5", "0.8", "steps"], help="to run")
options = parser.parse_args()
WIDTH, T, TARGET, Q, TOL = 0.02, 10.0, 1e-5, 3, 1e-7
# For each α, the steps and the grading: of evodg, and of L1.
GRIDS = {0.3: ((5, 1.7), (250, 2.1)), 0.5: ((5, 1.5), (600, 1.7)), 0.8: ((6, 1.3), (2500, 1.3))}
CORRECTION = 3e-4  # L1's last Newton step. A smaller one does not lower its error.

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


def by_evodg(alpha, times, q, operator=linear + cubic, **options):
    caputo = evodg.Memory(kernels.Fractional(1 - alpha), mass, derivative="caputo")
    problem = evodg.Problem(unknown=U, M1=operator, memory=[caputo], initial=initial)
    return evodg.solve(problem, times, q=q, **options).final.x.array


def by_l1(alpha, times):
    """The L1 scheme, Σ_j w_nj M (u_j - u_(j-1)) + K u_n + n(u_n) = 0, tuned.

    Newton's method starts from an extrapolation and stops at the accuracy that the target needs, so
    most steps take one iteration. It keeps a Cholesky factorisation for as long as that holds, and
    the ordering for good. The distant past is summed for 32 steps in one matrix-matrix product.
    Its cube is a product in unrolled loops, as evodg makes it: U**3 would take much longer.
    """
    M, K = matrix(mass), matrix(linear)
    unrolled = {"cffi_extra_compile_args": ["-O2", "-g0", "-funroll-loops"]}
    reaction = fem.form(U * U * U * v * ufl.dx, jit_options=unrolled)
    slope = fem.form(ufl.derivative(cubic, U, u))
    J, (x, b), (rate, state) = K.copy(), K.createVecs(), K.createVecs()
    factors = PETSc.PC().create(square.comm)
    factors.setType("cholesky")
    factors.setFactorOrdering("nd")
    steps, same = np.diff(times), PETSc.Mat.Structure.SAME_NONZERO_PATTERN
    increments, current = np.zeros((len(steps), len(initial.x.array))), initial.x.array.copy()

    def weights(n, first, last):
        """Of the increments first ... last - 1 at the end of step n, free of cancellation."""
        lag, width = times[n + 1] - times[first + 1 : last + 1], steps[first:last]
        growth = np.expm1((1 - alpha) * np.log1p(width / lag))
        return lag ** (1 - alpha) * growth / width / math.gamma(2 - alpha)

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
            own, change = steps[n] ** -alpha / math.gamma(2 - alpha), increments[n]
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
                if np.abs(x.array).max() < CORRECTION:
                    break
            current += change
    return current


def timed(method, *arguments, **more):
    seconds = []
    while len(seconds) < 2 and sum(seconds) < 20:
        start = time.process_time()
        values = method(*arguments, **more)
        seconds.append(time.process_time() - start)
    return values, min(seconds)


def compare(alpha, ours, theirs):
    """Print a line for each run, and the seconds that each method needs for the target."""
    M = matrix(mass)
    x, y = M.createVecs()

    def length(values):
        x.array[:] = values
        M.mult(x, y)
        return math.sqrt(x.dot(y))

    def run(name, method, order, steps, grading, **more):
        values, seconds = timed(method, alpha, evodg.graded(T, steps, grading), **more)
        error = length(values - reference) / length(reference)
        print(f"  {name:12} {grading:7g} {steps:6} {error:9.2e} {seconds:8.1f}", flush=True)
        # A run that misses the target a little is scaled to it, with the steps that it would need.
        return seconds * (error / TARGET) ** (1 / order)

    print(f"\nα = {alpha}\n  method       grading  steps     error  seconds")
    reference = by_evodg(alpha, evodg.graded(T, 12, 1.8), 3)
    evodg_needs = run(f"evodg, q = {Q}", by_evodg, Q + 1, *ours, q=Q, tol=TOL)
    l1_needs = run("L1, tuned", by_l1, 2 - alpha, *theirs)
    print(f"  At an error of {TARGET:g}, evodg takes {evodg_needs:.1f} s, and L1 {l1_needs:.1f} s,")
    print(f"  which is {l1_needs / evodg_needs:.1f} times as long")


def cost_of_a_step(name, times):
    runs = (timed(by_evodg, 0.5, times, 2, operator) for operator in (linear + cubic, linear))
    whole, part = (seconds / (len(times) - 1) for _, seconds in runs)
    print(f"  {name}: {whole:.3f} s, {whole / part:.1f} times the {part:.3f} s of the linear part")


if __name__ == "__main__":
    print(f"{len(initial.x.array)} unknowns")
    with threadpool_limits(1):
        by_evodg(0.5, [0, 1e-6], 0), by_l1(0.5, np.array([0, 1e-6]))  # These compile the forms.
        for alpha, grids in GRIDS.items():
            if str(alpha) in options.parts:
                compare(alpha, *grids)
        if "steps" in options.parts:
            print("\nA step at q = 2 and α = 0.5")
            cost_of_a_step("graded(1, 16, 3)", evodg.graded(1, 16, 3))
            cost_of_a_step("16 equal steps to t = 1", np.linspace(0, 1, 17))
