"""A fixed grid that gets a kernel's ringing wrong says so before its first step."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy.special import j0, j1
from small_problems import Scalar
from two_equations import IDENTITY, matrix, pair

import evodg
from evodg.kernels import (
    Convolution,
    Fractional,
    Kernel,
    Lorentz,
    MittagLeffler,
    Prony,
    from_laplace,
)
from evodg.kernels.scanning.aliasing import Model, missed_ringing, spurious_growth
from evodg.scheme.resonances import find_fault
from evodg.temporal.radau import radau

GRID, MEDIUM = np.linspace(0, 10, 201), Model(1, 0, 1, derivative=True)
WORDS = "do not resolve the resonance of memory[0]"


def line(r):
    return 40 * np.sin(40 * r)


def medium(kernel, unit=1):
    """(u + kernel ∗ u)' = 0 from u = 1. If the kernel is passive, |u| stays below 1."""
    forms = Scalar()
    term = evodg.Memory(kernel, forms.mass(unit), "riemann-liouville")
    return evodg.Problem(M0=forms.mass(unit), memory=term, initial=1)


def test_the_predicted_growth_is_that_of_the_run():
    kernel = 2 * Lorentz(40, 0)
    reached = np.abs(evodg.solve(medium(kernel), GRID, q=1).final.x.array).max()
    growth = spurious_growth(kernel.modes, MEDIUM, radau(1), 0.05, 200)
    assert reached > 1e10 and growth == pytest.approx(np.log(reached), rel=0.05)


def test_the_missed_means_are_those_of_the_closed_form():
    rule, slabs = radau(2), np.arange(16)[:, None]
    means = np.diff(np.sin(5 * np.arange(17))) / 5
    misses = np.sort(np.abs(np.cos(5 * (slabs + rule.nodes)) @ rule.weights - means))
    weak = Model(1, 0, 1e-9, derivative=True)
    found = missed_ringing(Lorentz(5, 0), weak, rule, 1.0, 16, 17.0)
    assert found == pytest.approx(1e-9 * misses[:-4].sum(), rel=1e-6)


def test_no_passive_medium_grows_without_a_warning(caplog):
    random, grown = np.random.default_rng(0), 0
    for q in [1, 2, 3, 4, 5, 6] * 4:
        omega, strength = (q + 1) * 10 ** random.uniform([-1, -1], [0.7, 1.5])
        kernel = strength * Lorentz(omega, random.choice([0, 0.1, 1]))
        caplog.clear()
        final = evodg.solve(medium(kernel), np.arange(31), q=q).final.x.array
        grown += np.abs(final).max() > 2
        assert np.abs(final).max() <= 2 or WORDS in caplog.text, kernel
    assert grown


@pytest.mark.parametrize("unit", [1e-12, -1e12])
def test_the_warning_comes_first_and_weighs_the_line_in_any_units(unit, caplog):
    for strength, warnings in (1e-6, 0), (2, 1):
        for _ in evodg.march(medium(strength * Lorentz(40, 0), unit), GRID, q=1):
            assert caplog.text.count(WORDS) == warnings
            break


@pytest.mark.parametrize("grid", [GRID, np.geomspace(1e-6, 10, 40)])
@pytest.mark.parametrize(
    "kernel",
    [
        Convolution(lambda r: line(r) + r**-0.5),
        Convolution(lambda r: 70 * j0(70 * r)),
        Fractional(0.5) + 3 * from_laplace(lambda s: 1600 / (s * s + s + 1600)),
        Kernel(lambda t, s: line(t - s) * (1 + 0.3 * np.sin(s))),
    ],
)
def test_ringing_is_found_in_any_kernel(kernel, grid):
    assert find_fault(kernel, MEDIUM, grid, 1)
    assert find_fault(kernel, MEDIUM._replace(derivative=False, weight=20), grid, 1)


def test_steps_count_by_the_time_that_they_cover():
    grid = np.r_[np.linspace(0, 1, 1001), np.arange(1.05, 7.96, 0.05), 8.02]
    assert "may grow" in find_fault(2 * Lorentz(40, 0), MEDIUM, grid, 1)


@pytest.mark.parametrize(
    ("kernel", "q"),
    [
        (49 * Fractional(2), 2),
        (from_laplace(lambda s: 49 / (s * (s + 0.01))), 2),
        (Convolution(lambda r: -4900 * np.expm1(-0.01 * r)), 2),
        (Convolution(lambda r: 320 * j1(0.1 * r)), 1),
        (Convolution(lambda r: 160 * np.sin(0.1 * r) * np.exp(-((r / 50) ** 2))), 1),
    ],
)
def test_a_strong_smooth_kernel_is_blamed_only_in_steps_that_blow_up(kernel, q, caplog):
    assert abs(evodg.solve(medium(kernel), np.arange(41), q=q).final.x.array[0]) > 10
    assert WORDS in caplog.text
    assert not find_fault(kernel, MEDIUM, np.linspace(0, 40, 801), q)


def test_a_line_in_a_stiffness_form_is_weighed_by_the_roughest_field(caplog):
    space = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 6), ("P", 1))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    term = evodg.Memory(52 * Lorentz(0.05, 0), u.dx(0) * v.dx(0) * ufl.dx, "riemann-liouville")
    problem = evodg.Problem(M0=u * v * ufl.dx, memory=term, initial=lambda x: 1.0 * (x[0] < 0.45))
    assert np.abs(evodg.solve(problem, np.arange(41), q=2).final.x.array).max() > 10
    assert WORDS in caplog.text


def test_a_lossy_unknown_does_not_hide_a_lossless_one(caplog):
    term = evodg.Memory(Lorentz(0.05, 0), matrix(np.diag([6400, 80000])), "riemann-liouville")
    problem = pair(M0=matrix(IDENTITY), M1=matrix(np.diag([0, 10])), memory=term, initial=[1, 1])
    assert np.abs(evodg.solve(problem, np.arange(41), q=1).final.x.array).max() > 10
    assert WORDS in caplog.text


def test_the_advised_step_gives_the_right_answer():
    kernel = 2 * Lorentz(40, 0)
    step = float(find_fault(kernel, MEDIUM, GRID[:21], 1).split()[-1])
    solution = evodg.solve(medium(kernel), np.linspace(0, 1, round(1 / step) + 1), q=1)
    assert solution.final.x.array == pytest.approx((1 + 2 * np.cos(40 * 3**0.5)) / 3, abs=0.1)


@pytest.mark.parametrize(
    "kernel",
    [
        Fractional(0.05),
        MittagLeffler(0.5, 1e-3),
        Prony([1, 1e3], [1, 1e-3], 1),
        Lorentz(2, 0.5),
        Fractional(2),
        Convolution(lambda r: 30 / (1 + r)),
        Convolution(lambda r: np.exp(-r * r)),
        Convolution(lambda r: 100 * np.exp(-(((r - 0.31) / 0.005) ** 2))),
        Convolution(lambda r: 1.0 * (r < 0.33)),
        Kernel(lambda t, s: (t - s) ** -(0.4 + 0.2 * np.sin(t))),
    ],
)
def test_ordinary_kernels_pass_in_silence(kernel):
    for model in MEDIUM, Model(0, 0, 1, derivative=True), Model(0, 1, -0.5, derivative=False):
        for grid, q in (GRID, 0), (evodg.graded(10, 200, 4), 2):
            assert not find_fault(kernel, model, grid, q)
