"""The scheme, against solutions that are known exactly."""

import dataclasses
import io
from math import factorial

import numpy as np
import pytest
import ufl
from dolfinx import fem
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import beta, erfcx
from small_problems import Scalar, Wave
from tqdm import tqdm
from ufl import dx

import evodg
from evodg import kernels


def polynomial_problem(q, derivative):
    """U = (1 + t^q) (1 + x², x), with a singular convolution and the kernel t s."""
    wave = Wave(cells=3)
    t, (x,) = wave.time, ufl.SpatialCoordinate(wave.mesh)
    u, v, p, w = 1 + x**2, x, wave.p, wave.w

    def power(factor, exponent):
        return fem.Constant(wave.mesh, float(factor)) * t ** fem.Constant(
            wave.mesh, float(exponent)
        )

    g, slope = 1 + power(1, q), power(q, max(q - 1, 0))
    # ∫ (t − s)^(−0.7) s^n ds = B(0.3, n + 1) t^(n + 0.3)
    parts = [(beta(0.3, 1), 0.3), (beta(0.3, q + 1), q + 0.3)]
    if derivative:
        parts = [(factor * exponent, exponent - 1) for factor, exponent in parts]
    if derivative == "caputo":
        parts = [(0, 0), parts[1] if q else (0, 0)]
    singular = power(*parts[0]) + power(*parts[1])
    smooth = power(1 / 2, 3) + power(1 / (q + 2), q + 3)
    problem = evodg.Problem(
        M0=wave.mass(),
        M1=(1 + t) * wave.u * p * dx,
        A=wave.A,
        memory=[
            evodg.Memory(kernels.PowerLaw(0.7), wave.mass(1, 0), derivative),
            evodg.Memory(kernels.Kernel(lambda t, s: t * s), wave.mass(0, 1)),
        ],
        F=((slope + (1 + t) * g + singular) * u + g) * p * dx
        + ((slope + smooth) * v + g * 2 * x) * w * dx,
        time=t,
        bcs=[evodg.Dirichlet(wave.space.sub(0), value=g * u)],
        initial=[lambda x: (1 + 0**q) * (1 + x[0] ** 2), lambda x: (1 + 0**q) * x[0]],
    )
    return problem, lambda time: (1 + time**q) / (1 + 0**q)


@given(st.integers(0, 8), st.floats(0, 3), st.lists(st.floats(0.01, 0.3), min_size=1, max_size=5))
def test_polynomials_are_met_to_rounding(q, rho, steps):
    problem, growth = polynomial_problem(q, None)
    times = np.cumsum([0, *steps])
    solution = evodg.solve(problem, times, q=q, rho=rho, keep="all")
    for t in np.linspace(0, times[-1], 7):
        exact = growth(t) * solution.initial.x.array
        np.testing.assert_allclose(solution(t).x.array, exact, rtol=0, atol=2e-12 * exact.max())


@pytest.mark.parametrize("derivative", ["caputo", "riemann-liouville"])
def test_memory_under_a_derivative_converges_to_the_polynomial(derivative):
    problem, growth = polynomial_problem(2, derivative)
    errors = []
    for steps in (20, 40):
        solution = evodg.solve(problem, evodg.graded(1, steps, 11), q=2)
        errors.append(np.abs(solution.final.x.array - growth(1) * solution.initial.x.array).max())
    assert np.log2(errors[0] / errors[1]) > 2.7


@pytest.mark.parametrize("q", [0, 1, 3, 6])
def test_one_step_is_the_pade_approximant_of_radau_iia(q):
    def series(n, m, z):
        terms = (factorial(n + m - k) / factorial(n - k) / factorial(k) for k in range(n + 1))
        return factorial(n) * sum(term * z**k for k, term in enumerate(terms))

    ode = Scalar()
    problem = evodg.Problem(M0=ode.mass(), M1=ode.mass(3), initial=1)
    found = evodg.solve(problem, [5, 6], q=q).final.x.array
    np.testing.assert_allclose(found, series(q, q + 1, -3) / series(q + 1, q, 3), atol=1e-14)


@pytest.mark.parametrize("rho", [0, 1, 500])
def test_any_weight_keeps_polynomials(rho):
    ode = Scalar()
    problem = evodg.Problem(M0=ode.mass(), F=ode.switch(9, 1, 1), time=ode.time)
    found = evodg.solve(problem, np.linspace(0, 1, 11), q=2, rho=rho).final.x.array
    np.testing.assert_allclose(found, 1, rtol=1e-10)


def test_a_load_that_switches_off_at_a_grid_point():
    ode = Scalar()
    problem = evodg.Problem(M0=ode.mass(), F=ode.switch(0.3, 1, 0), time=ode.time)
    # linspace gives 0.30000000000000004, and arange / 10 gives 0.3.
    for times in (np.linspace(0, 1, 11), np.arange(11) / 10):
        np.testing.assert_allclose(evodg.solve(problem, times, q=2).final.x.array, 0.3, rtol=1e-13)


@pytest.mark.parametrize("history", ["direct", "fast"])
@pytest.mark.parametrize("second", [1.0, 1e-12])
def test_fractional_relaxation_in_any_unit_of_time(history, second):
    ode = Scalar()
    problem = evodg.Problem(M1=ode.mass(7 / second**0.5), memory=[ode.caputo(0.5)], initial=1)
    solution = evodg.solve(problem, evodg.graded(second, 64, 2), q=3, history=history)
    np.testing.assert_allclose(solution.final.x.array, erfcx(7), rtol=1e-8)
    assert solution.stats.history == history


def test_the_gauss_option_converges_to_the_adaptive_rule():
    ode, kernel = Scalar(), kernels.Convolution(np.cos)
    gaps = []
    for steps in (4, 8):
        finals = [
            evodg.solve(
                evodg.Problem(
                    M0=ode.mass(),
                    memory=evodg.Memory(kernel, ode.mass(), quadrature=rule),
                    initial=1,
                ),
                np.linspace(0, 2, steps + 1),
            ).final.x.array[0]
            for rule in ("adaptive", "gauss")
        ]
        gaps.append(abs(finals[0] - finals[1]))
    assert 0 < gaps[1] < gaps[0] / 8


def test_auto_picks_the_history_and_says_so():
    problem = Wave().problem()
    short = evodg.solve(problem, np.linspace(0, 1, 9)).stats
    assert short.history == short["history"] == "direct"
    times = np.linspace(0, 1, 1001)
    auto, direct = (evodg.solve(problem, times, q=0, history=h) for h in ("auto", "direct"))
    assert auto.stats.history_methods == ("exponentials", "panels")
    assert auto.stats.history_vectors < direct.stats.history_vectors / 2 == 500
    assert "fast (exponentials, panels)" in str(auto.stats)
    np.testing.assert_allclose(auto.final.x.array, direct.final.x.array, atol=1e-10)


def test_a_condition_of_dolfinx_may_follow_the_time():
    rod = Scalar(cells=3)
    ends = fem.locate_dofs_geometrical(rod.space, lambda x: np.isclose(np.abs(x[0] - 0.5), 0.5))
    condition = fem.dirichletbc(rod.time, ends, rod.space)
    problem = evodg.Problem(M1=rod.stiffness(), bcs=[condition], time=rod.time)
    np.testing.assert_allclose(evodg.solve(problem, [0, 1, 3]).final.x.array, 3, rtol=1e-13)


def test_equal_steps_share_one_factorisation():
    wave = Wave()
    problem = wave.problem(memory=evodg.Memory(kernels.PowerLaw(0.5), wave.mass()))
    stats = evodg.solve(problem, np.linspace(0, 0.7, 50), q=2, rho=1, solver="block").stats
    assert (stats.steps, stats.factorisations) == (49, 1)


def test_march_yields_slabs_that_stay_valid():
    problem, times = Wave().problem(), evodg.graded(1, 5, 2)
    slabs, solution = list(evodg.march(problem, times)), evodg.solve(problem, times, keep="all")
    assert [(slab.start, slab.end) for slab in slabs] == list(zip(times, times[1:], strict=False))
    for slab in slabs:
        for t in ((slab.start + slab.end) / 2, slab.end):
            np.testing.assert_allclose(slab(t).x.array, solution(t).x.array, atol=1e-14)
    with pytest.raises(evodg.EvodgError, match="outside"):
        slabs[0](0.5)
    with pytest.raises(evodg.EvodgError, match='keep="all"'):
        evodg.solve(problem, times)(0.5)


def test_a_load_may_be_changed_between_slabs_but_a_matrix_may_not():
    ode = Scalar()
    problem = evodg.Problem(M0=ode.mass(), F=ode.switch(9, 1, 1))
    slabs = evodg.march(problem, [0, 1, 2])
    next(slabs)
    problem.F.constants()[-2].value = 5
    np.testing.assert_allclose(next(slabs).stages[-1], 6)
    with pytest.raises(evodg.EvodgError, match="assembled once"):
        for _ in evodg.march(dataclasses.replace(problem, F=None), [0, 1, 2]):
            problem.M0.constants()[0].value = 2


@pytest.mark.parametrize("vanishes", ["on a field", "on a region"])
def test_m0_may_vanish(vanishes):
    """∂t (m u) + u = f and v = u, for u = t x. Where m is zero, u(0) must not matter."""
    wave = Wave()
    t, (x,), on_field = wave.time, ufl.SpatialCoordinate(wave.mesh), vanishes == "on a field"
    m = ufl.conditional(x < fem.Constant(wave.mesh, 0.0 if on_field else 0.5), 1, 0)
    problem = evodg.Problem(
        M0=m * wave.u * wave.p * dx,
        M1=(wave.u * (wave.p - wave.w) + wave.v * wave.w) * dx,
        F=(m + t) * x * wave.p * dx,
        time=t,
        initial=[lambda x: 7.0 * (x[0] > 0.6), -3],
    )
    final = evodg.solve(problem, [0, 0.3, 2]).final
    for field in (final.sub(0).collapse(), final.sub(1).collapse()):
        exact = 2 * field.function_space.tabulate_dof_coordinates()[:, 0]
        np.testing.assert_allclose(field.x.array, exact, atol=1e-13)


@pytest.mark.parametrize(
    ("terminal", "progress", "shown"),
    [(True, None, True), (False, None, False), (False, True, True), (True, False, False)],
)
def test_the_progress_bar(terminal, progress, shown, monkeypatch):
    stderr = io.StringIO()
    monkeypatch.setattr(stderr, "isatty", lambda: terminal)
    monkeypatch.setattr("sys.stderr", stderr)
    at_once = {"delay": 0, "mininterval": 0}
    monkeypatch.setattr("evodg.driver.tqdm", lambda **options: tqdm(**options | at_once))
    evodg.solve(Wave().problem(), [0, 1, 2], progress=progress)
    assert ("t = 1 of 2" in stderr.getvalue()) == shown
