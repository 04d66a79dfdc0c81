"""Pulses and ramps that start from rest, and pulses that come late, with `Adaptive`."""

import math

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy.special import erfc, expit
from two_equations import IDENTITY, TEST, W, constant, errors, matrix, pair, solve, time

import evodg
from evodg import Adaptive, Memory, Signal, kernels

NONE = 0 * IDENTITY


def driven(signal, M0, M1, rows=(1, 1), **parts):
    F = ufl.inner(Signal(time, signal) * constant(rows), TEST) * ufl.dx
    return pair(M0=matrix(M0), M1=matrix(M1), F=F, **parts)


def pulse(width, at=1):
    return lambda t: np.exp(-(((t - at) / width) ** 2))


def gathered(width, at=1, rate=0):
    """The solution of u' = rate u + pulse, from rest in the far past."""
    shift = rate * width / 2
    area = width * np.sqrt(np.pi) / 2
    return lambda t: area * np.exp(rate * (t - at) + shift**2) * erfc((at - t) / width - shift)


def meets(solution, exact, tol):
    return errors(solution, lambda t: exact(t) * np.ones(2)).max() < 3 * tol


@pytest.mark.parametrize("width", [0.1, 3e-4])
def test_the_foot_of_a_pulse_is_not_followed_down_to_underflow(width):
    solution = solve(driven(pulse(width), IDENTITY, NONE), Adaptive(2, 1e-4, max_steps=250))
    assert meets(solution, gathered(width), 1e-4) and not solution.stats.unmet


def test_a_pulse_takes_the_same_steps_in_any_units():
    def grid(unit, rows):
        problem = driven(pulse(0.1 * unit, unit), unit * IDENTITY, IDENTITY, rows)
        return solve(problem, Adaptive(2 * unit, 1e-4)).times / unit

    np.testing.assert_allclose(grid(3e-12, (7e11, 1e-12)), grid(1, (1, 1)), rtol=1e-12)


@pytest.mark.parametrize("width", [0.15, 0.1, 1e-4])
def test_a_ramp_whose_foot_is_rounding_drives_a_field_without_inertia(width):
    def ramp(t):
        return (1 + np.tanh((t - 2) / width)) / 2

    solution = solve(driven(ramp, NONE, IDENTITY), Adaptive(5, 1e-5, max_steps=400))
    assert meets(solution, ramp, 1e-5) and not solution.stats.unmet


@pytest.mark.parametrize("width", [0.1, 1e-3])
def test_a_boundary_value_can_be_the_pulse(width):
    """a is given, and b gathers it."""
    given = evodg.Dirichlet(W.sub(0), value=Signal(time, pulse(width)), points=[[0.5]])
    problem = pair(M0=matrix(IDENTITY), M1=matrix([[0, 0], [-1, 0]]), bcs=given)
    solution = solve(problem, Adaptive(2, 1e-4, max_steps=300))
    assert errors(solution, lambda t: [pulse(width)(t), gathered(width)(t)]).max() < 3e-4
    assert not solution.stats.unmet


def test_a_late_pulse_between_the_stages_is_found():
    late, area = pulse(1e-3, 1.7333), gathered(1e-3, 1.7333)
    solution = solve(driven(lambda t: 1 + 300 * late(t), IDENTITY, NONE), Adaptive(2))
    assert meets(solution, lambda t: t + 300 * area(t), 1e-6) and not solution.stats.unmet


def test_a_far_narrower_pulse_is_found_where_the_load_has_come_to_rest():
    first, second = (0.03, 0.3), (1e-4, 1.7333)
    problem = driven(lambda t: pulse(*first)(t) + pulse(*second)(t), IDENTITY, NONE)
    solution = solve(problem, Adaptive(2, 1e-4))
    assert meets(solution, lambda t: gathered(*first)(t) + gathered(*second)(t), 1e-4)


def in_three_cells(masses, rates, steady, signal, rows):
    """One field of three ordinary equations, m (u' − rate u) = steady + rows signal."""
    space = fem.functionspace(mesh.create_interval(MPI.COMM_SELF, 3, [0, 3]), ("DG", 0))
    u, v, t = ufl.TrialFunction(space), ufl.TestFunction(space), fem.Constant(space.mesh, 0.0)
    m, rate, f, g = (fem.Function(space) for _ in range(4))
    for function, values in zip((m, rate, f, g), (masses, rates, steady, rows), strict=True):
        function.x.array[:] = values
    F = (f + Signal(t, signal) * g) * v * ufl.dx
    return evodg.Problem(M0=m * u * v * ufl.dx, M1=-m * rate * u * v * ufl.dx, F=F, time=t)


@pytest.mark.parametrize(("heavy", "rows"), [(2, [0, 1, -1]), (1e7, [0, 1, 0])])
def test_a_late_pulse_is_found_beside_a_larger_steady_load(heavy, rows):
    problem = in_three_cells([heavy, 1, 1], 0, [heavy, 0, 0], pulse(2e-3, 1.34), rows)
    exact = np.array([2, 0, 0]) + np.array(rows) * gathered(2e-3, 1.34)(2)
    np.testing.assert_allclose(solve(problem, Adaptive(2)).slabs[-1].stages[-1], exact, atol=2e-6)


def test_a_foot_that_one_region_amplifies_is_right():
    problem = in_three_cells(1, [-50, -50, 30], 0, pulse(0.2), [1, 1, 1e-2])
    solution = solve(problem, Adaptive(1.3), q=5)
    exact = 1e-2 * (gathered(0.2, 1, 30)(1.3) - np.exp(30 * 1.3) * gathered(0.2, 1, 30)(0))
    assert solution.slabs[-1].stages[-1, 2] == pytest.approx(exact, rel=1e-6)
    assert not solution.stats.unmet


def test_a_negligible_foot_that_a_faint_region_amplifies_is_reported():
    problem = in_three_cells(1, [-50, -50, 60], 0, pulse(0.15), [1, 1, 1e-2])
    solution = solve(problem, Adaptive(1.2, 1e-4))
    error = abs(solution.slabs[-1].stages[-1, 2] / gathered(0.15, 1, 60)(1.2) / 1e-2 - 1)
    assert solution.stats.unmet[-1].end == 1.2 and solution.stats.unmet[-1].error > error / 3


def test_a_loop_that_stops_long_before_the_peak_is_right():
    for slab in evodg.march(driven(np.exp, IDENTITY, NONE), Adaptive(30, 1e-8), q=5):
        np.testing.assert_allclose(slab.stages[:, 0], np.expm1(slab.times), 1e-8, 1e-8)
        if slab.end > 3:
            break


@pytest.mark.filterwarnings("error")
def test_data_that_will_overflow_give_no_warning_of_numpy():
    problem = in_three_cells(1, 0, 0, lambda t: math.exp(min(t, 709.7)), 1)
    assert next(iter(evodg.march(problem, Adaptive(1000), q=3))).end > 0


def test_a_field_that_stays_as_small_as_the_foot_of_its_load_is_reported(caplog):
    """The spring stiffens as fast as the load grows."""
    stiffness = Signal(time, lambda t: 1 + np.exp(40 * t - 14)) * matrix(IDENTITY)
    F = ufl.inner(Signal(time, lambda t: np.exp(40 * t)) * constant([1, 1]), TEST) * ufl.dx
    solution = solve(pair(M1=stiffness, F=F), Adaptive(1.5), q=5)
    error = errors(solution, lambda t: [np.exp(14) * expit(40 * t - 14)] * 2).max()
    assert 1e-5 < error < 2 * max(stretch.error for stretch in solution.stats.unmet)
    assert "atol={'a': 0, 'b': 0}" in caplog.text


@pytest.mark.parametrize("through_memory", [False, True])
def test_a_negligible_foot_that_is_amplified_is_reported_and_has_a_cure(through_memory):
    """u' = 44 u + f, where f rises at the rate 40."""
    integral = [Memory(kernels.Fractional(1), matrix(IDENTITY))] if through_memory else []
    M0, M1 = (NONE, -IDENTITY / 44) if through_memory else (IDENTITY, -44 * IDENTITY)
    problem = driven(lambda t: np.exp(40 * t), M0, M1, memory=integral)

    def exact(t):
        if through_memory:  # ∫u − u / 44 = f
            return 440 * np.exp(40 * t) - 484 * np.exp(44 * t)
        return (np.exp(44 * t) - np.exp(40 * t)) / 4

    trusting = solve(problem, Adaptive(1), q=4)
    strict = solve(problem, Adaptive(1, atol={"a": 0, "b": 0}), q=6)
    assert meets(strict, exact, 1e-6) and not strict.stats.unmet
    assert trusting.stats.unmet[0].end == 1


def test_a_small_early_pulse_that_is_amplified_is_right():
    early, late = (0.03, 0.2), (0.1, 1.2)
    problem = driven(lambda t: 1e-8 * pulse(*early)(t) + pulse(*late)(t), IDENTITY, -20 * IDENTITY)
    solution = solve(problem, Adaptive(1.5), q=4)
    assert meets(solution, lambda t: 1e-8 * gathered(*early, 20)(t) + gathered(*late, 20)(t), 1e-6)


def test_a_run_that_is_resumed_in_the_foot_repeats_the_unbroken_one(tmp_path):
    problem, times = driven(pulse(0.1), IDENTITY, -120 * IDENTITY), Adaptive(1.2, 1e-4)
    options = {"q": 3, "checkpoint": tmp_path / "run.ckpt", "checkpoint_every": 20}
    for slab in evodg.march(problem, times, **options):
        if slab.index == 25:
            break
    resumed, whole = evodg.solve(problem, times, **options), solve(problem, times)
    np.testing.assert_array_equal(resumed.times, whole.times)
    assert 0 < resumed.stats.resumed_at < 0.8
    assert [s[:3] for s in resumed.stats.unmet] == [s[:3] for s in whole.stats.unmet] != []
