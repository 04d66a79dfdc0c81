"""∫ K(t, s) dU(s) against closed forms."""

import numpy as np
import pytest
import ufl
from scipy.special import gamma
from small_problems import Scalar, Wave

import evodg
from evodg import Memory, Problem, kernels
from evodg.errors import InputError, KernelError

S = Scalar()


def load(function):
    return evodg.Signal(S.time, function) * S.p * ufl.dx


def reduced_time(t):
    return -2 * np.expm1(-t)


def cooling(start=0.0, second=1.0, pascal=1.0):
    """A standard linear solid whose clock slows down."""

    def modulus(t, s):
        later, earlier = (reduced_time((time - start) / second) for time in (t, s))
        return pascal * (1 + 2 * np.exp(-2 * (later - earlier)))

    return kernels.Kernel(modulus)


def creep(t, since=0.0):
    return (t > since) * (1 - 2 / 3 * np.exp(-(reduced_time(t) - reduced_time(since)) / 1.5))


def largest_error(solution, exact):
    times = [slab.start + x * (slab.end - slab.start) for slab in solution.slabs for x in (0.3, 1)]
    return max(abs(solution(t).x.array[0] - exact(t)) for t in times)


def orders(errors):
    return np.log2(np.divide(errors[:-1], errors[1:]))


@pytest.mark.parametrize("q", range(4))
def test_creep_under_step_loads_on_equal_steps(q):
    problem = Problem(
        memory=[Memory(cooling(), S.mass(), "inside")], F=S.switch(1, 1, 3), time=S.time
    )
    runs = [evodg.solve(problem, np.linspace(0, 2, n + 1), q=q, keep="all") for n in (20, 40)]
    errors = [largest_error(run, lambda t: creep(t) + 2 * creep(t, 1.0)) for run in runs]
    assert orders(errors)[0] > q + 0.8
    assert q < 3 or errors[-1] < 1e-7


@pytest.mark.parametrize("q", range(4))
def test_relaxation_after_a_step_strain(q):
    term, errors = Memory(cooling(), S.mass(), "inside"), []
    grip = evodg.Dirichlet(S.space, value=1.0)
    for count in (20, 40) if q < 3 else (40, 80):
        grid = np.linspace(0, 0.5, count + 1)
        times = np.append(grid[1:], grid[:-1] + 0.3 * grid[1])
        fields, forces = {"stress": term.value}, {"force": evodg.Reaction(grip)}
        probes = evodg.Probes(points=[[0.5]], functionals=forces, fields=fields, times=times)
        evodg.solve(Problem(memory=[term], bcs=[grip]), grid, q=q, probes=probes, history="direct")
        exact = cooling()(probes.times, 0)
        errors.append(max(abs(probes[name] - exact).max() for name in ("stress@0", "force")))
    assert orders(errors)[0] > q + 0.8
    assert q < 3 or errors[-1] < 1e-7


@pytest.mark.parametrize(
    "q, alpha, history", [(0, 0.7, "direct"), (1, 0.3, "direct"), (2, 0.7, "fast")]
)
def test_the_caputo_derivative_of_variable_order(q, alpha, history):
    def order(t):
        return alpha + 0.2 * np.sin(2 * t)

    kernel = kernels.Kernel(lambda t, s: (t - s) ** -order(t) / gamma(1 - order(t)))
    F = load(lambda t: 120 / gamma(6 - order(t)) * t ** (5 - order(t)))
    problem = Problem(memory=[Memory(kernel, S.mass(), "inside")], F=F, initial=1.0)
    grids = (np.linspace(0, 1, n + 1) for n in (16, 32))
    runs = [evodg.solve(problem, grid, q=q, keep="all", history=history) for grid in grids]
    assert orders([largest_error(run, lambda t: 1 + t**5) for run in runs])[0] > q + 0.8
    assert runs[-1].stats.history_methods == ("panels" if history == "fast" else "direct",)


def test_a_dashpot_that_relaxes_within_a_step_still_resists():
    kernel = kernels.Kernel(lambda t, s: (1 + t) * 1e8 * np.exp(-1e8 * (t - s)))
    problem = Problem(memory=[Memory(kernel, S.mass(), "inside")], F=S.switch(9, 1, 1), time=S.time)
    final = evodg.solve(problem, np.linspace(0, 1, 11), q=2).final
    np.testing.assert_allclose(final.x.array, np.log(2), rtol=1e-6)


def test_for_a_convolution_it_is_the_caputo_derivative():
    terms = (Memory(kernels.Fractional(0.4), S.mass(), name) for name in ("inside", "caputo"))
    problems = (Problem(M1=S.mass(), memory=[term], initial=2.0) for term in terms)
    np.testing.assert_array_equal(*(evodg.solve(p, [0, 0.1, 1]).final.x.array for p in problems))


@pytest.mark.parametrize(
    "start, second, pascal", [(0, 1, 1), (-3e-9, 1e-9, 1e10), (5e7, 1e6, 1e-8)]
)
def test_any_units_start_and_rho(start, second, pascal):
    term = Memory(cooling(start, second, pascal), S.mass(), "inside")
    F = S.switch(start + second, pascal, 3 * pascal)
    problem = Problem(memory=[term], F=F, time=S.time, initial=0.25)
    steps = evodg.Adaptive(start + 2 * second, 1e-6, [start + second], start=start)
    final = evodg.solve(problem, steps, q=3, rho=2 / second).final
    np.testing.assert_allclose(final.x.array, 0.25 + creep(2.0) + 2 * creep(2.0, 1.0), rtol=1e-8)


def test_the_fast_history_after_a_leap_of_the_step():
    kernel = kernels.Kernel(lambda t, s: (1 + s) * (t - s) ** -0.5) + kernels.Lorentz(2, 1)
    problem = Problem(memory=[Memory(kernel, S.mass(), "inside")], F=S.switch(9, 1, 1), time=S.time)
    grid = np.append(np.linspace(0, 1e-7, 30), np.linspace(0.1, 1, 10))
    fast, direct = (evodg.solve(problem, grid, q=2, history=name) for name in ("fast", "direct"))
    np.testing.assert_allclose(fast.final.x.array, direct.final.x.array, rtol=1e-9)


def test_a_nonlinear_form():
    """Fung's material creeps as the linear one does, in its elastic stress U + U³."""
    U = evodg.solve(Problem(M1=S.mass()), [0, 1]).final
    term = Memory(cooling(), (U + U**3) * S.p * ufl.dx, "inside")
    problem = Problem(memory=[term], F=S.switch(9, 1, 1), time=S.time, unknown=U)
    final = evodg.solve(problem, np.linspace(0, 1, 11), q=3).final.x.array
    np.testing.assert_allclose(final + final**3, creep(1.0), rtol=1e-8)
    with pytest.raises(InputError, match="nonlinear has no value"):
        evodg.march(problem, [0, 1], fields={"stress": term.value})


@pytest.mark.parametrize("derivative", ["caputo", "riemann-liouville"])
def test_an_outer_derivative_warns_of_a_kernel_that_ages(derivative, caplog):
    for kernel, count in (kernels.Kernel(lambda t, s: np.exp(s - t)), 0), (cooling(), 1):
        evodg.solve(Problem(memory=[Memory(kernel, S.mass(), derivative)]), [0, 1])
        assert caplog.text.count('use derivative="inside"') == count


def test_an_initial_value_without_effect_warns(caplog):
    for derivative, count in ("inside", 0), ("caputo", 0), ("riemann-liouville", 1):
        term = Memory(kernels.Prony([1], [1]), S.mass(), derivative)
        evodg.solve(Problem(memory=[term], initial=1.0), [0, 1])
        assert caplog.text.count("initial value of u has no effect") == count


def test_an_idle_field_warns_unless_the_equations_give_its_initial_value(caplog):
    wave = Wave()
    F = wave.w * ufl.dx
    for second, count in (1.0, 0), (2.0, 1):
        problem = Problem(M0=wave.mass(1, 0), M1=wave.mass(0, 1), F=F, initial=[1.0, second])
        evodg.solve(problem, [0, 1])
        assert caplog.text.count("initial value of u1 has no effect") == count


def test_refusals():
    with pytest.raises(InputError, match="needs a convolution"):
        Memory(cooling(), S.mass(), "inside", quadrature="gauss")
    newborn = Memory(kernels.Kernel(lambda t, s: s**-0.3), S.mass(), "inside")
    with pytest.raises(KernelError, match="the first time too"):
        evodg.solve(Problem(memory=[newborn]), [0, 1])
