"""With `Adaptive` each field meets the tolerance, in any units, or the run says where not."""

from dataclasses import replace

from mpi4py import MPI  # noqa: F401  (DOLFINx can be imported only after it)

import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem
from scipy.special import gamma
from two_equations import IDENTITY, TEST, cell, constant, errors, matrix, pair, solve, time

import evodg
from evodg import Adaptive, Memory, Problem, kernels
from evodg.errors import CheckpointError, InputError, SolverError


def load(before=(0, 0), after=(0, 0), at=0, swing=(0, 0), omega=0):
    step = ufl.conditional(time < constant(at), constant(before), constant(after))
    return ufl.inner(step + constant(swing) * ufl.sin(constant(omega) * time), TEST) * ufl.dx


def strained(kernel, **strain):
    """The strain a is given, and b is the stress of a material with this relaxation modulus."""
    stress = Memory(kernel, matrix([[0, 0], [1, 0]]), "riemann-liouville")
    return pair(M1=matrix([[1, 0], [0, -1]]), memory=stress, F=load(**strain))


def creep(fields=(1, 1), equations=(1, 1), unit=1):
    """A standard linear solid under the stress b, which is doubled at t = 3 units."""
    scales = np.outer(equations, 1 / np.array(fields))
    modulus = kernels.Prony([2], [unit], 1)
    problem = pair(
        M1=matrix(scales * [[0, -1], [0, 1]]),
        memory=Memory(modulus, matrix(scales * [[1, 0], [0, 0]]), "riemann-liouville"),
        F=load((0, equations[1]), (0, 2 * equations[1]), 3 * unit),
    )

    def exact(t):
        lags = [lag for lag in (t / unit, t / unit - 3) if lag > 1e-14]
        return np.multiply(fields, [sum(1 - np.exp(-r / 3) * 2 / 3 for r in lags), len(lags)])

    return problem, Adaptive(300 * unit, 1e-6, [3 * unit]), exact


@pytest.mark.parametrize(
    "units", [((1e-12, 1e12), (1, 1), 1), ((3e7, 1), (7e-12, 1e12), 1), ((1, 1), (1, 1), 1.7e-12)]
)
def test_other_units_give_the_same_steps(units):
    problem, times, exact = creep(*units)
    solution, plain = solve(problem, times), solve(*creep()[:2])
    np.testing.assert_allclose(solution.times, units[2] * plain.times, rtol=1e-12)
    assert errors(solution, exact).max() < 3e-6 and not solution.stats.unmet


def test_rounding_does_not_choose_the_last_steps():
    """One and a half steps are often left before T, since steps change by powers of two."""

    def grid(unit):
        problem = Problem(M0=matrix(unit * IDENTITY), M1=matrix([[0, 1], [-1, 0]]), initial=[1, 0])
        return solve(problem, Adaptive(10 * unit, 1e-3), q=2).times / unit

    plain = grid(1)
    for unit in (3e-13, 0.7, 1.1, 7e11):
        np.testing.assert_allclose(grid(unit), plain, rtol=1e-12)


def test_the_parts_of_a_nested_field_have_their_own_sizes():
    scalar = element("DG", "interval", 0)
    space = fem.functionspace(cell, mixed_element([mixed_element([scalar, scalar]), scalar]))
    U, V, start = ufl.TrialFunction(space), ufl.TestFunction(space), fem.Function(space)
    start.x.array[:] = 1e12, 1, 1
    problem = Problem(M0=ufl.inner(U, V) * ufl.dx, M1=300 * U[1] * V[1] * ufl.dx, initial=start)
    solution = solve(problem, Adaptive(1))
    assert errors(solution, lambda t: [1e12, np.exp(-300 * t), 1]).max() < 3e-6


@pytest.mark.parametrize("inertia", [0, 1])
def test_a_field_that_is_only_rounding_costs_no_steps(inertia):
    def run(coupling):
        M0, M1 = matrix([[0, 0], [0, inertia]]), matrix([[0.3, 0], [coupling, 1]])
        return solve(pair(M0=M0, M1=M1, F=load(swing=(0.3, coupling), omega=5)), Adaptive(1))

    noisy, quiet = run(0.7), run(0.0)
    assert 0 < max(np.abs(slab.stages[:, 1]).max() for slab in noisy.slabs) < 1e-14
    assert noisy.stats.steps <= quiet.stats.steps and not noisy.stats.unmet


@pytest.mark.parametrize("inertia", [1, 0])
def test_a_load_that_cancels_to_rounding_costs_no_steps(inertia):
    phases = sum(ufl.sin(time + 2 * np.pi * k / 3) for k in range(3)) * TEST[1] * ufl.dx
    parts = {"M0": matrix([[1, 0], [0, inertia]]), "M1": matrix(IDENTITY), "initial": [1.0, 0.0]}
    request = Adaptive(5, 1e-6, max_steps=500)
    plain, balanced = (evodg.solve(pair(**parts, F=F), request, q=2) for F in (None, phases))
    assert balanced.stats.steps <= 1.1 * plain.stats.steps
    assert balanced.final.x.array == pytest.approx([np.exp(-5), 0], abs=1e-9)


@pytest.mark.parametrize(("is_held", "rate"), [(False, 1), (True, 1), (True, 1e4), (False, 1e7)])
def test_the_rate_of_a_ramp_that_rises_in_stairs(is_held, rate):
    """b is the rate of a = 1 − exp(−t), which is exactly zero up to t = 5e-17."""
    ramp = 1 - ufl.exp(-constant(rate) * time)
    problem = pair(M0=matrix([[0, 0], [1, 0]]), M1=matrix([[1, 0], [0, -1]]))
    held = {"bcs": [evodg.Dirichlet(problem.space.sub(0), points=[0.5], value=ramp)]}
    given = held if is_held else {"F": ramp * TEST[0] * ufl.dx}
    solution = solve(replace(problem, **given), Adaptive(3, 1e-5))
    assert max(errors(solution, lambda t: [-np.expm1(-rate * t), rate * np.exp(-rate * t)])) < 2e-5
    assert solution.stats.steps < 200


def test_a_tolerance_below_the_rounding_of_a_field_is_reported(caplog):
    """b = sin 5t is the difference of two numbers of size 1e11."""
    F = load((1e11, 1e11), (1e11, 1e11), swing=(0, 1), omega=5)
    solution = solve(pair(M1=matrix([[1, 0], [1, 1]]), F=F), Adaptive(1, 1e-8))
    error = errors(solution, lambda t: [1e11, np.sin(5 * t)])[1]
    (stretch,) = solution.stats.unmet
    assert stretch[:3] == ("b", 0, 1) and 1e-7 < error < 10 * stretch.error < 1e-2
    assert solution.stats.steps < 100 and str(stretch) in caplog.text


@pytest.mark.parametrize("at", [0, 0.3])
def test_an_impulse_is_reported_and_then_forgotten(at, caplog):
    """b is the rate of a, which jumps by a thousand times its later swing."""
    F = load(after=(1e3, 0), at=at, swing=(1, 0), omega=9)
    problem = pair(M0=matrix([[0, 0], [1, 0]]), M1=matrix([[1, 0], [0, -1]]), F=F)
    solution = solve(problem, Adaptive(1, 1e-5, [at]), q=4)
    (stretch,) = solution.stats.unmet
    assert stretch.field == "b" and stretch.start == at and stretch.end < at + 1e-5
    assert (
        errors(solution, lambda t: [1e3 + np.sin(9 * t), 9 * np.cos(9 * t)], stretch.end).max()
        < 1e-4
    )
    assert caplog.text.count("tol is not met in b") == 1 and "not met" in str(solution.stats)


@pytest.mark.parametrize("at", [0, 0.3])
def test_a_singular_stress_does_not_loosen_the_control(at):
    solution = solve(
        strained(kernels.Fractional(0.5), after=(1, 0), at=at), Adaptive(1, 1e-5, [at])
    )
    (stretch,) = solution.stats.unmet
    assert stretch.start == at and stretch.end < at + 1e-9
    for lag in 1e-8, 1e-4, 0.1:
        assert errors(solution, lambda t: [1, (t - at) ** -0.5 / gamma(0.5)], at + lag).max() < 3e-5


@pytest.mark.parametrize(("start", "rate"), [(0, 1e11), (0, 1e40), (-7, 1e8)])
def test_a_stiff_start_is_resolved(start, rate):
    problem = pair(M0=matrix(IDENTITY), M1=matrix([[rate, 0], [0, 1]]), initial=[1, 1])
    solution = solve(problem, Adaptive(start + 1, start=start))
    assert solution.times[0] == start and solution.times[-1] == start + 1
    assert errors(solution, lambda t: np.exp(np.array([rate, 1]) * (start - t))).max() < 3e-6
    assert solution.times[1] < start + 1 / rate and not solution.stats.unmet


def test_a_thin_layer_after_a_true_jump_is_resolved():
    solution = solve(strained(kernels.Prony([1e3], [1e-11], 1), after=(1, 0)), Adaptive(1))
    assert solution(1e-11).x.array[1] == pytest.approx(1 + 1e3 / np.e, rel=1e-5)
    assert not solution.stats.unmet


def test_a_layer_that_double_precision_cannot_hold_is_reported():
    F = load(after=(1e14, 0), at=0.3)
    problem = pair(M0=matrix(IDENTITY), M1=matrix([[1e14, 0], [0, 1]]), F=F)
    (stretch,) = solve(problem, Adaptive(1, breakpoints=[0.3])).stats.unmet
    assert stretch[:2] == ("a", 0.3) and stretch.end < 0.3 + 1e-10 and stretch.error > 0.01


def test_a_mass_that_is_singular_across_fields():
    """a + 0.8 b is carried on, and the rest jumps."""
    problem = pair(M0=matrix([[1, 0.8], [0.8, 0.64]]), M1=matrix(IDENTITY), initial=[1, 0])
    solution = solve(problem, Adaptive(9))
    assert errors(solution, lambda t: np.array([1, 0.8]) / 1.64 * np.exp(-t / 1.64)).max() < 3e-6
    assert not solution.stats.unmet


def test_a_weightless_kernel_does_not_waive_the_tolerance():
    """The last step sees next to nothing of this kernel, and the equation none of it."""
    late = kernels.Convolution(lambda r: r**8)
    memory = Memory(late, matrix(1e-30 * IDENTITY), "riemann-liouville")
    problem = pair(M1=matrix(IDENTITY), memory=memory, F=load(swing=(1, 1), omega=30))
    assert errors(solve(problem, Adaptive(1), q=4), lambda t: [np.sin(30 * t)] * 2).max() < 3e-6


def test_the_error_at_a_switch_without_a_name_does_not_spoil_a_smaller_field():
    """a falls from 1 to nothing, and is then driven gently. b integrates the late part alone."""
    late = ufl.conditional(time < constant(0.3), 0.0, 1.0) * matrix([[0, 0], [-1, 0]])
    F = load(after=(0.05, 0), at=0.53)
    drain = ufl.conditional(time < constant(0.3), 1.0, 0.0) * matrix([[200, 0], [0, 0]])
    solution = solve(
        pair(M0=matrix(IDENTITY), M1=drain + late, F=F, initial=[1, 0]), Adaptive(1, 1e-7, [0.3])
    )
    assert solution.final.x.array[1] == pytest.approx(0.05 * 0.47**2 / 2, rel=1e-6)


def test_atol_frees_one_field_and_no_other():
    problem = pair(M0=matrix(IDENTITY), M1=matrix([[3, 0], [0, 1e6]]), initial=[1, 1e-9])
    strict, free = (solve(problem, Adaptive(1, atol=atol)) for atol in (None, {"b": 1e-8}))
    assert strict.times[1] < 1e-6 and free.times[1] > 1e-2 and not free.stats.unmet
    assert errors(free, lambda t: [np.exp(-3 * t), 1e-9])[0] < 3e-6
    with pytest.raises(InputError, match="atol must be one of 'a', 'b', not 'c'"):
        solve(problem, Adaptive(1, atol={"c": 1}))


def test_a_trial_that_cannot_be_solved_is_a_rejected_step():
    """At q = 0, a' = 20 a has no solution for the first step of 1/20."""
    growth = pair(M0=matrix(IDENTITY), M1=matrix([[-20, 0], [0, 0]]), initial=[1, 1])
    with pytest.raises(SolverError, match="singular"):
        solve(growth, [0, 0.05], q=0)
    solution = solve(growth, Adaptive(0.05, 1e-2, max_step=0.05), q=0)
    assert solution.final.x.array[0] == pytest.approx(np.e, rel=0.02)
    with pytest.raises(SolverError, match="singular"):
        solve(pair(M0=matrix([[1, 0], [0, 0]]), initial=[1, 1]), Adaptive(1))


def test_a_resumed_run_remembers_what_was_missed(tmp_path):
    problem = strained(kernels.Fractional(0.8), after=(1, 0), at=2)
    options = {"q": 3, "checkpoint": tmp_path / "run.ckpt", "checkpoint_every": 20}

    def times(**changes):
        return Adaptive(3, 1e-3, **{"start": 2, "atol": {"a": 1e-9}} | changes)

    for slab in evodg.march(problem, times(), **options):
        if slab.index == 25:
            break
    for changes, difference in ({"start": 1}, "from start = 2"), ({"atol": None}, "atol"):
        with pytest.raises(CheckpointError, match=difference):
            evodg.solve(problem, times(**changes), **options)
    resumed, whole = evodg.solve(problem, times(), **options), solve(problem, times())
    np.testing.assert_array_equal(resumed.times, whole.times)
    assert resumed.stats.resumed_at == whole.times[20]
    assert [s[:3] for s in resumed.stats.unmet] == [s[:3] for s in whole.stats.unmet] != []


def test_a_field_that_is_zero_after_its_past_leaves_the_other_in_control():
    term = Memory(kernels.Prony([1.0], [5.0]), matrix([[1, 0], [0, 0]]), "inside")
    F = ufl.inner(evodg.Signal(time, lambda t: np.cos(4 * t)) * constant([0, 1]), TEST) * ufl.dx
    past = evodg.Past([-2, 0], [0.01, None], initial=0)
    solution = solve(pair(M0=matrix([[0, 0], [0, 1]]), F=F, memory=term, past=past), Adaptive(20))
    assert solution.final.x.array[1] == pytest.approx(np.sin(80) / 4, abs=1e-7)
