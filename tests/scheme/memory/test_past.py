"""A prescribed past against the same past simulated, and against closed forms."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from dolfinx import fem
from small_problems import Scalar

import evodg
from evodg import Memory, Past, Problem, kernels
from evodg.errors import InputError

S = Scalar()
RAMP = S.constant(2) + S.constant(0.5) * S.time  # 1 at t = −2


def only_on_the_span(t, s):
    assert (s >= -2).all() and (t <= 1).all()
    return (3 + s) * (0.1 + t - s) ** -0.5


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "derivative, history",
    [(None, "fast"), ("riemann-liouville", "direct"), ("caputo", "direct"), ("inside", "fast")],
)
@pytest.mark.parametrize("kernel", [kernels.Fractional(0.4), kernels.Kernel(only_on_the_span)])
def test_it_gives_what_simulating_it_gives(kernel, derivative, history):
    """A stiff spring leads the simulation along the past, and lets go at t = 0."""
    before, after = np.linspace(-2, 0, 17), np.linspace(0, 1, 4)
    spring = ufl.conditional(S.time < 0, S.constant(1e16), 0)
    terms = {"M0": S.mass(), "memory": [Memory(kernel, S.mass(), derivative)], "time": S.time}
    M1, F = spring * S.u * S.p * ufl.dx, spring * RAMP * S.p * ufl.dx
    whole = Problem(M1=M1, F=F, initial=1.0, **terms)
    simulated = evodg.solve(whole, np.append(before, after[1:]), q=2, history="direct")
    prescribed = evodg.solve(Problem(past=Past(before, RAMP), **terms), after, q=2, history=history)
    np.testing.assert_allclose(prescribed.final.x.array, simulated.final.x.array, rtol=1e-9)
    np.testing.assert_allclose(prescribed.initial.x.array, 2, rtol=1e-14)
    assert (prescribed.stats.history_methods != ("direct",)) == (history == "fast")


@pytest.mark.parametrize("ages", [False, True])
@pytest.mark.parametrize(
    "derivative, first, jump",
    [("inside", None, 0), ("inside", 0.25, 0.75), ("riemann-liouville", 9, 1)],
)
def test_the_jumps_at_its_ends(derivative, first, jump, ages):
    kernel = kernels.Kernel(lambda t, s: np.exp(s - t)) if ages else kernels.Prony([1], [1])
    term, past = Memory(kernel, S.mass(), derivative), Past([-2, 0], RAMP, initial=first)
    held = [evodg.Dirichlet(S.space, value=5.0)]
    problem = Problem(M0=S.mass(), memory=[term], bcs=held, past=past, initial=5.0, time=S.time)
    probes = evodg.Probes(points=[[0.5]], fields={"z": term.value}, times=[0, 0.01, 0.37, 1])
    evodg.solve(problem, np.linspace(0, 1, 11), q=4, probes=probes)
    exact = (jump * np.exp(-2) + 0.5 * (1 - np.exp(-2)) + 3) * np.exp(-probes.times)
    np.testing.assert_allclose(probes["z@0"], exact, rtol=1e-7)


def test_a_long_past_is_compressed():
    term = Memory(kernels.Fractional(0.5), S.mass(), "inside")
    past, held = Past(np.linspace(-100, 0, 1001), RAMP), [evodg.Dirichlet(S.space, value=RAMP)]
    solution = evodg.solve(Problem(memory=[term], bcs=held, past=past, time=S.time), [0, 0.1], q=2)
    assert solution.stats.history_vectors < 200
    np.testing.assert_allclose(term.value.x.array, np.sqrt(100.1 / np.pi), rtol=1e-8)


def test_a_nonlinear_delay():
    """u′(t) = −u(t − 1)², with u = 1 + t before the start."""
    U = fem.Function(S.space)
    step = kernels.Convolution(lambda r: r > 1)
    term, past = Memory(step, U**2 * S.p * ufl.dx, "riemann-liouville"), Past([-1, 0], 1 + S.time)
    problem = Problem(M0=S.mass(), memory=[term], past=past, time=S.time, unknown=U)
    final = evodg.solve(problem, [0, 0.5, 1], q=3).final
    np.testing.assert_allclose(final.x.array, 2 / 3, rtol=1e-9)


def test_a_past_without_increments_warns(caplog):
    problem = Problem(memory=[Memory(kernels.Prony([1], [1], 1), S.mass(), "inside")])
    for first, count in (0, 0), (None, 1):
        evodg.solve(replace(problem, past=Past([-1, 0], 1.0, initial=first)), [0, 1])
        assert caplog.text.count("initial=0") == count


def test_a_past_that_its_times_do_not_resolve_warns(caplog):
    term, wave = Memory(kernels.Prony([1], [5]), S.mass(), "inside"), ufl.sin(S.time)
    for count, times, warns in (41, [0, 1], 0), (2, [0, 1], 1), (41, evodg.Adaptive(1, 1e-6), 1):
        caplog.clear()
        past = Past(np.linspace(-20, 0, count), S.constant(293) + wave)
        evodg.solve(Problem(M0=S.mass(), memory=[term], past=past, time=S.time), times, q=3)
        assert caplog.text.count("do not resolve its value") == warns


def test_a_past_in_a_time_that_was_not_declared_warns(caplog):
    for value, count in (3, 0), (0, 1):
        past = Past([-1, 0], S.constant(2) + S.constant(0.5) * S.constant(value))
        evodg.solve(Problem(M0=S.mass(), past=past), [0, 1])
        assert caplog.text.count("time=") == count


def test_a_field_that_rests_at_zero_after_its_past_meets_tol(caplog):
    bar = Scalar(2)
    term = Memory(kernels.Prony([1], [5]), bar.stiffness(), "inside")
    held = [evodg.Dirichlet(bar.space)]
    past = Past([-2, 0], lambda x: 0.01 * x[0], initial=0)
    solution = evodg.solve(
        Problem(memory=[term], bcs=held, past=past), evodg.Adaptive(1, 1e-4), q=2
    )
    assert not solution.stats.unmet and not caplog.text


def test_refusals():
    with pytest.raises(InputError, match="In Past.*must increase"):
        Past([0, -1], 1.0)
    with pytest.raises(InputError, match="evodg.Past"):
        Problem(M0=S.mass(), past=1.0)
    with pytest.raises(InputError, match="ends at t = -1, but the run starts at 0"):
        evodg.solve(Problem(M0=S.mass(), past=Past([-2, -1], 1.0)), [0, 1])
    with pytest.raises(InputError, match="not finite at t = -1"):
        evodg.solve(Problem(M0=S.mass(), past=Past([-1, 0], np.nan)), [0, 1])
