"""Values and reactions after a step of a held value or of a load, against closed forms."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from small_problems import Scalar

import evodg
from evodg import Adaptive, Dirichlet, Memory, Problem, Reaction, kernels

S = Scalar(2)
SHARP = kernels.Prony([1000], [1e-3], constant=1)
SOLID = kernels.Prony([4], [3], constant=1)
CLAMP = Dirichlet(S.space, lambda x: np.isclose(x[0], 0))


def grip(value):
    return Dirichlet(S.space, lambda x: np.isclose(x[0], 1), value)


def wave(offset, amplitude):
    return S.constant(offset) + S.constant(amplitude) * ufl.sin(S.time)


def force(problem, times, at, q=2):
    """That of the last condition."""
    probes = evodg.Probes(functionals={"force": Reaction(problem.bcs[-1])}, times=at)
    evodg.solve(problem, times, q=q, probes=probes)
    return probes["force"]


@pytest.mark.parametrize("times", [np.linspace(0, 4, 41), Adaptive(4, 1e-6, [2])])
def test_the_impulse_of_a_dashpot_is_left_out(times, caplog):
    pull = grip(wave(1, 1) + ufl.conditional(S.time > 2, 3, 0))
    problem = Problem(M0=S.stiffness(), M1=S.stiffness(), bcs=[CLAMP, pull], time=S.time)
    t = np.array([0, 1e-3, 0.05, 1, 2.001, 2.05, 4])
    exact = 1 + np.sin(t) + np.cos(t) + 3 * (t > 2)
    np.testing.assert_allclose(force(problem, times, t, q=3), exact, atol=5e-6)
    assert not caplog.text


def test_the_flux_after_a_step_of_the_wall_is_right_or_warns(caplog):
    problem = Problem(M0=S.mass(), M1=S.stiffness(), bcs=[Dirichlet(S.space, value=1.0)])
    t = np.array([0, 1e-5, 1e-3, 0.1])
    np.testing.assert_allclose(force(problem, Adaptive(1, 1e-4), t), 9 * np.exp(-12 * t), rtol=1e-4)
    fine = force(problem, np.linspace(0, 0.1, 11), t)
    np.testing.assert_allclose(fine, 9 * np.exp(-12 * t), rtol=5e-3)
    assert not caplog.text
    force(problem, [0, 1, 2], t)
    assert caplog.text.count("response to the jump") == 1


def test_an_offset_does_not_loosen_the_tolerance_of_a_flux(caplog):
    wall = Dirichlet(S.space, value=wave(293, 0.1))
    problem = Problem(M0=S.mass(), M1=S.stiffness(), bcs=[wall], time=S.time, initial=293.0)
    t, z = np.linspace(0, 3, 61), -0.05 / (4 + 1j / 3)  # the middle, less the wall
    exact = 0.1 * np.cos(t) + (1j * z * np.exp(1j * t)).real / 2 + 6 * z.real * np.exp(-12 * t)
    np.testing.assert_allclose(force(problem, Adaptive(3, 1e-4), t), exact, atol=1e-5)
    assert not caplog.text


@pytest.mark.parametrize("q", [0, 1, 2])
@pytest.mark.parametrize(
    "kernel", [SHARP, kernels.PowerLaw(0.5), kernels.Kernel(lambda t, s: (2 + s) / (t - s) ** 0.4)]
)
def test_relaxation_is_exact_at_the_stages_of_the_first_slab(kernel, q, caplog):
    term, pull = Memory(kernel, S.stiffness(), "inside"), grip(1.0)
    fields = {"stress": term.value.dx(0), "force": Reaction(pull)}
    first, _ = evodg.march(Problem(memory=[term], bcs=[CLAMP, pull]), [0, 1, 2], q=q, fields=fields)
    for t in first.times:
        found = [first.field("force", t), *first.field("stress", t).x.array]
        np.testing.assert_allclose(found, kernel(t, 0), rtol=1e-9)
    assert caplog.text.count("response to the jump") == 1


@pytest.mark.parametrize("kernel", [SHARP, kernels.Prony([1], [1], 1), kernels.PowerLaw(0.5)])
def test_in_creep_the_stress_balances_the_load(kernel, caplog):
    term, load = Memory(kernel, S.stiffness(), "inside"), evodg.PointSource(S.space, [1], 1.0)
    fields = {"stress": term.value.dx(0), "force": Reaction(CLAMP)}
    problem = Problem(memory=[term], bcs=[CLAMP], sources=[load])
    first, _ = evodg.march(problem, [0, 1, 2], fields=fields)
    found = [-first.field("force", 0.1), *first.field("stress", 0.1).x.array]
    np.testing.assert_allclose(found, 1, rtol=1e-12)
    assert not caplog.text


def test_a_term_that_is_only_shown_follows_a_step_load():
    shown, problem = Memory(SHARP, S.mass(), "inside"), Problem(M1=S.mass(), F=2 * S.p * ufl.dx)
    solution = evodg.solve(problem, [0, 1], fields={"z": shown.value})
    np.testing.assert_allclose(solution.field("z").x.array, 2, rtol=1e-9)


@pytest.mark.parametrize(("start", "second", "tol"), [(100, 0.0, 1e-6), (3e7, 2.0, 1e-8)])
def test_adaptive_steps_follow_the_force_after_a_release_or_a_late_step(start, second, tol, caplog):
    pull = grip(evodg.Signal(S.time, lambda t: 1.0 if t < start else second))
    problem = Problem(memory=[Memory(SOLID, S.stiffness(), "inside")], bcs=[CLAMP, pull])
    t = start + np.geomspace(0.1, 80, 30)
    found = force(problem, Adaptive(start + 1e4, tol, [start]), t, q=3)
    np.testing.assert_allclose(found, SOLID(t, 0) + (second - 1) * SOLID(t, start), atol=10 * tol)
    assert not caplog.text


def test_adaptive_steps_follow_the_stress_when_the_velocity_has_ended():
    term, pull = Memory(SOLID, S.stiffness()), grip(evodg.Signal(S.time, lambda t: t < 1))
    t = np.geomspace(1.1, 80, 30)
    probes = evodg.Probes(points={"p": [0.3]}, fields={"stress": term.value.dx(0)}, times=t)
    evodg.solve(
        Problem(memory=[term], bcs=[CLAMP, pull]), Adaptive(1e3, 1e-6, [1]), q=2, probes=probes
    )
    np.testing.assert_allclose(
        probes["stress@p"], 1 + 12 * np.expm1(1 / 3) * np.exp(-t / 3), atol=1e-5
    )


def test_a_jump_that_only_the_term_sees_counts_too(caplog):
    term = Memory(SOLID, S.stiffness(), "riemann-liouville")
    problem = Problem(
        M0=S.mass(1e-12), memory=[term], bcs=[CLAMP, grip(1.0)], initial=lambda x: x[0]
    )
    np.testing.assert_allclose(force(problem, [0, 20, 40], [20]), SOLID(20, 0), rtol=1e-9)
    assert "response to the jump" in caplog.text


@pytest.mark.parametrize("derivative", ["inside", "caputo", "riemann-liouville"])
def test_a_jump_from_the_past_to_the_initial_value_counts_too(derivative):
    problem = Problem(
        memory=[Memory(SOLID, S.stiffness(), derivative)],
        bcs=[CLAMP, grip(2.0)],
        past=evodg.Past([-50, 0], lambda x: x[0], initial=0),
        initial=lambda x: 2 * x[0],
    )
    exact = SOLID(20, -50) + SOLID(20, 0)
    np.testing.assert_allclose(force(problem, [0, 20, 40], [20]), exact, rtol=1e-6)


def test_a_heavy_load_does_not_hide_a_step_in_another_direction(caplog):
    domain = mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)
    space, t = fem.functionspace(domain, ("P", 1, (2,))), fem.Constant(domain, 0.0)
    u, w = ufl.TrialFunction(space), ufl.TestFunction(space)
    base = Dirichlet(space, lambda x: np.isclose(x[1], 0))
    step = evodg.Signal(t, lambda t: t > 100)
    top = Dirichlet(space.sub(0), lambda x: np.isclose(x[1], 1), step)
    term = Memory(SOLID, ufl.inner(ufl.grad(u), ufl.grad(w)) * ufl.dx, "inside")
    problem = Problem(memory=[term], F=-1e3 * w[1] * ufl.dx, bcs=[base, top])
    found = force(problem, np.linspace(0, 120, 7), [120])
    np.testing.assert_allclose(found, SOLID(120, 100), rtol=1e-9)
    assert "response to the jump" in caplog.text
