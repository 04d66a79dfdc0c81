"""Memory under a time derivative, against the inverse Laplace transform of each problem.

Every problem keeps the shape of one discrete mode, so all of its error is that in time.
"""

from functools import cache

from mpi4py import MPI

import mpmath as mp
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy.special import erfcx

import evodg
from evodg import Memory, kernels, systems

CELLS = 4
# The first eigenvalue of -u'' on (0, 1) with linear elements.
EIGENVALUE = 6 * CELLS**2 * (1 - np.cos(np.pi / CELLS)) / (2 + np.cos(np.pi / CELLS))


def inverse(transform, t=1.0):
    with mp.workdps(25):
        return float(mp.invertlaplace(transform, t, method="talbot", degree=60))


def observed_order(error, steps):
    return np.log2(error(steps) / error(2 * steps))


class Rod:
    """Linear elements on (0, 1). Factors are Constants, so each form is compiled once."""

    def __init__(self):
        self.mesh = mesh.create_unit_interval(MPI.COMM_SELF, CELLS)
        self.space = fem.functionspace(self.mesh, ("P", 1))
        self.u, self.v = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)

    def constant(self, value):
        return fem.Constant(self.mesh, float(value))

    def mass(self, factor=1):
        return self.constant(factor) * self.u * self.v * ufl.dx

    def stiffness(self):
        return self.u.dx(0) * self.v.dx(0) * ufl.dx

    def load(self, factor=1):
        return self.constant(factor) * self.v * ufl.dx

    def caputo(self, alpha, factor=1):
        return Memory(kernels.Fractional(1 - alpha), self.mass(factor), derivative="caputo")

    def relaxation(self, alpha, rate=7):
        return evodg.Problem(M1=self.mass(rate), memory=[self.caputo(alpha)], initial=1.0)

    def ends(self):
        return [evodg.Dirichlet(self.space)]


@pytest.fixture(scope="module")
def rod():
    return Rod()


def peak(problem, times, **options):
    """The final value of largest size."""
    values = evodg.solve(problem, times, **options).final.x.array
    return values[np.abs(values).argmax()]


def sine(x):
    return np.sin(np.pi * x[0])


@cache
def relaxed(alpha, rate=7):
    return inverse(lambda s: s**alpha / s / (s**alpha + rate))


def test_the_inversion_itself():
    assert relaxed(0.5) == pytest.approx(erfcx(7), rel=1e-14)


@pytest.mark.parametrize("history", ["direct", "fast"])
@pytest.mark.parametrize("alpha", [0.001, 0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99, 0.999])
def test_fractional_relaxation_to_seven_digits(rod, alpha, history):
    value = peak(rod.relaxation(alpha), evodg.graded(1, 64, 2), q=3, history=history)
    assert value == pytest.approx(relaxed(alpha), abs=1e-7)


@pytest.mark.parametrize("q", range(4))
@pytest.mark.parametrize("alpha", [0.01, 0.5, 0.99])
def test_order_of_fractional_relaxation(rod, alpha, q):
    def error(steps):
        value = peak(rod.relaxation(alpha), evodg.graded(1, steps, q + 2), q=q, tol=1e-13)
        return abs(value - relaxed(alpha))

    assert observed_order(error, 16) > q + 0.8


@pytest.mark.parametrize("q", range(4))
def test_order_of_subdiffusion(rod, q):
    problem = evodg.Problem(
        A=rod.stiffness(), memory=[rod.caputo(0.4)], bcs=rod.ends(), initial=sine
    )

    def error(steps):
        value = peak(problem, evodg.graded(1, steps, q + 2), q=q, tol=1e-13)
        return abs(value - relaxed(0.4, EIGENVALUE))

    assert observed_order(error, 16) > q + 0.8


@pytest.mark.parametrize(
    ("history", "inertia", "as_one_kernel"),
    [("direct", 0, False), ("direct", 2, True), ("fast", 0, True), ("fast", 2, False)],
)
def test_several_orders_at_once(rod, history, inertia, as_one_kernel):
    kernel = kernels.Fractional(0.7) + 0.5 * kernels.Fractional(0.2)
    joint = [Memory(kernel, rod.mass(), derivative="caputo")]
    problem = evodg.Problem(
        M0=rod.mass(inertia) if inertia else None,
        M1=rod.mass(3),
        memory=joint if as_one_kernel else [rod.caputo(0.3), rod.caputo(0.8, 0.5)],
        initial=1.0,
    )
    exact = inverse(lambda s: 1 / (s + 3 * s / (inertia * s + s**0.3 + 0.5 * s**0.8)))
    value = peak(problem, evodg.graded(1, 96, 4), q=3, history=history)
    assert value == pytest.approx(exact, rel=1e-8)


@pytest.mark.parametrize("history", ["direct", "fast"])
@pytest.mark.parametrize("derivative", [None, "riemann-liouville", "caputo"])
@pytest.mark.parametrize(
    "kernel, transform",
    [
        (kernels.TemperedPowerLaw(0.6, 0.5), lambda s: mp.gamma(0.4) * (s + 2) ** -0.4),
        (kernels.MittagLeffler(0.7, 0.3), lambda s: 1 / (s + s * (0.3 * s) ** -0.7)),
        (kernels.ColeCole(0.3, 0.2), lambda s: 1 / (1 + (0.2 * s) ** 0.3)),
        (kernels.Prony([2, 1], [1e-3, 1], 0.5), lambda s: 2 / (s + 1e3) + 1 / (s + 1) + 0.5 / s),
    ],
    ids=["tempered", "Mittag-Leffler", "Cole-Cole", "Prony"],
)
def test_each_kernel_in_each_role(rod, kernel, transform, derivative, history):
    def solution(s):
        symbol = transform(s) * (s if derivative else 1)
        return (1 + (transform(s) if derivative == "caputo" else 0)) / (s + 1 + symbol)

    memory = [Memory(kernel, rod.mass(), derivative=derivative)]
    problem = evodg.Problem(M0=rod.mass(), M1=rod.mass(), memory=memory, initial=1.0)
    value = peak(problem, evodg.graded(1, 32, 5), q=3, history=history)
    assert value == pytest.approx(inverse(solution), abs=1e-7)


def test_sums_and_multiples_keep_their_fast_form(rod):
    kernel = (
        2 * kernels.ColeCole(0.8, 0.1)
        + kernels.MittagLeffler(0.3, 2) / 3
        + kernels.TemperedPowerLaw(0.5, 1)
        + kernels.Prony([1], [0.01], 1)
    )
    memory = [Memory(kernel, rod.mass(), derivative="caputo")]
    problem = evodg.Problem(M1=rod.mass(), memory=memory, initial=1.0)
    times = np.linspace(0, 1, 101)
    fast = evodg.solve(problem, times, q=2, history="fast")
    assert fast.stats.history_methods == ("exponentials",)
    assert fast.final.x.array[0] == pytest.approx(
        peak(problem, times, q=2, history="direct"), rel=1e-9
    )


def creep(rod, modulus, stress=1):
    """∂t (E * u'') + stress = 0 from rest. The middle moves by stress J(t) / 8."""
    memory = [Memory(modulus, rod.stiffness(), derivative="riemann-liouville")]
    return evodg.Problem(memory=memory, F=rod.load(8 * stress), bcs=rod.ends())


@pytest.mark.parametrize("q", range(4))
def test_order_of_creep_in_a_fractional_zener_solid(rod, q):
    modulus = kernels.Prony([], [], 1) + 4 * kernels.MittagLeffler(0.6, 0.1)
    exact = inverse(lambda s: 1 / (s + 4 * s / (1 + (0.1 * s) ** -0.6)))

    def error(steps):
        return abs(peak(creep(rod, modulus), evodg.graded(1, steps, q + 2), q=q, tol=1e-13) - exact)

    assert observed_order(error, 16) > q + 0.8


@pytest.mark.parametrize("history", ["direct", "fast"])
@pytest.mark.parametrize("second, pascal", [(1, 1), (1e-12, 1e10), (1e9, 1e-6)])
def test_creep_of_a_fitted_fluid_in_any_units(rod, second, pascal, history):
    """The long-time modulus is zero."""
    t = np.geomspace(1e-4, 3, 60)
    modulus = kernels.from_table(second * t, pascal * (3 * np.exp(-t / 0.01) + np.exp(-t / 0.4)))
    exact = inverse(lambda s: 1 / (s**2 * (3 / (s + 100) + 1 / (s + 2.5))))
    problem = creep(rod, modulus, stress=1e-3 * pascal)
    value = peak(problem, evodg.graded(second, 32, 3), q=3, history=history)
    assert value == pytest.approx(1e-3 * exact, rel=1e-8)


@cache
def unit_cavity():
    square = mesh.create_unit_square(MPI.COMM_SELF, CELLS, 2, mesh.CellType.quadrilateral)
    return systems.curl(square, 1)


def cavity(alpha, metre=1.0, epsilon=1.0, mu=1.0, volt=1.0):
    """∂t (2 ε E + 3 ε k * E) = curl H, μ ∂t H = -curl E, and its unit of time."""
    maxwell = unit_cavity()
    second = metre * np.sqrt(epsilon * mu)

    def constant(value):  # the mesh stays the unit square: its length goes into the masses
        return fem.Constant(maxwell.space.mesh, float(metre * value))

    polarisation = maxwell.mass(constant(3 * epsilon), 0)
    kernel = kernels.ColeCole(alpha, 0.3 * second)
    problem = evodg.Problem(
        M0=maxwell.mass(constant(2 * epsilon), constant(mu)),
        A=maxwell.A,
        memory=[Memory(kernel, polarisation, derivative="riemann-liouville")],
        bcs=[maxwell.essential()],
        initial=[lambda x: [0 * x[0], volt * sine(x)], None],
    )
    return problem, second


def amplitude(solution):
    """The final E as a multiple of the initial one."""
    start = solution.initial.x.array
    return solution.final.x.array @ start / (start @ start)


def cavity_mode(alpha):
    return inverse(lambda s: 2 / (s * (2 + 3 / (1 + (0.3 * s) ** alpha)) + EIGENVALUE / s))


@pytest.mark.parametrize("alpha, q", [(0.7, 0), (0.7, 1), (0.7, 2), (0.7, 3), (0.1, 2), (1, 2)])
def test_order_of_a_cole_cole_cavity_mode(alpha, q):
    problem, exact = cavity(alpha)[0], cavity_mode(alpha)

    def error(steps):
        solution = evodg.solve(problem, evodg.graded(1, steps, q + 2), q=q, tol=1e-13)
        return abs(amplitude(solution) - exact)

    # On coarser grids the error of this oscillation still changes its sign.
    assert observed_order(error, 64) > q + 0.8


@pytest.mark.parametrize("solver", ["block", "decoupled", "iterative"])
@pytest.mark.parametrize("history", ["direct", "fast"])
def test_a_cavity_in_si_units_equals_its_scaled_twin(history, solver):
    def run(problem, second):
        times = evodg.graded(second, 24, 4)
        return amplitude(evodg.solve(problem, times, q=3, history=history, solver=solver))

    problem, second = cavity(0.7, metre=1e-3, epsilon=8.854e-12, mu=1.257e-6, volt=1e-6)
    assert 0.3 * second < 1.1e-12
    twin = run(*cavity(0.7))
    assert twin == pytest.approx(cavity_mode(0.7), abs=1e-7)
    assert run(problem, second) == pytest.approx(twin, abs=1e-9)
