"""Features of a kernel as narrow as a step, and the span of a run, against closed forms."""

from math import factorial

import numpy as np
import pytest
from history import ranks_that_differ
from history.test_fast import intervals
from launch import mpirun
from small_problems import Scalar

import evodg
from evodg.errors import CheckpointError
from evodg.history.direct import DirectHistory
from evodg.history.fast import FastHistory
from evodg.kernels import Convolution, Kernel, PowerLaw
from evodg.temporal.interval import Interval


def box(x, low, width):
    """Its integral is one."""
    return ((x > low) & (x < low + width)) / width


def of_ones(history, times, at):
    """H at the end of each step that holds one of the times `at`, for U = 1 and q = 0."""
    steps, found = np.searchsorted(times, at) - 1, []
    for index, interval in enumerate(intervals(times, 0)):
        if index in steps:
            found.append(history.evaluate(interval, interval.offsets).item())
        history.accept(interval, np.ones((1, 1)))
    return found


@pytest.mark.parametrize("place", [0.31416, 0.65, 0.98765])
def test_no_exponentials_stand_for_a_power_with_an_echo(place):
    kernel = PowerLaw(0.5) + Convolution(lambda r: box(r, place, 1e-5))
    history = FastHistory([kernel], 0, 1, (0.0, 1.0), 1e-10)
    times = np.append(np.linspace(0, 0.999, 200), 1)
    assert of_ones(history, times, [1]) == pytest.approx([3 - 2 * 0.001**0.5], rel=1e-9)


STEP = 1 / 6000
# On a constant: the kernel, and a time with what it adds to H then.
RIDGES = {
    "echo": (lambda t, s: box(t - s, 0.4321, 1.01 * STEP), 0.9, 1),
    "echo from a while": (
        lambda t, s: box(t - s, 0.4321, 1.01 * STEP) * box(s, 0.2, 0.04),
        0.65,
        25,
    ),
    "imprint": (lambda t, s: box(s, 0.2345, 1.01 * STEP) * (abs(t - 0.7) < 0.1), 0.7, 1),
    "switch": (
        lambda t, s: box(t, 0.8 - STEP / 2, STEP) * abs(s - 0.31) * (s < 0.62),
        0.79999,
        576.6,
    ),
}


@pytest.mark.parametrize("name", RIDGES)
def test_panels_wait_for_a_ridge_one_step_wide(name):
    f, t, added = RIDGES[name]
    times = np.linspace(0, 1, 6001)
    history = FastHistory([1 + Kernel(f)], 0, 1, (0.0, 1.0), 1e-8, grid=times)
    past = times[np.searchsorted(times, t) - 1]
    assert of_ones(history, times, [t]) == pytest.approx([past + added], rel=1e-7)
    assert not history.miss and history.vectors < 3200


@pytest.mark.parametrize("s", [0.123, 0.69])
def test_a_short_run_is_scanned_in_every_step_of_both_times(s):
    kernel = 1 + Kernel(lambda t, past: box(past, s, 1.01e-3) * (abs(t - 0.712) < 5.1e-4))
    times = np.linspace(0, 1, 1001)
    history = FastHistory([kernel], 0, 1, (0.0, 1.0), 1e-8, grid=times)
    assert of_ones(history, times, [0.7119]) == pytest.approx([1.711], rel=1e-7)


def test_a_switch_within_very_short_steps_late_in_the_grid():
    kernel = Kernel(lambda t, s: 1 + (abs(t - 0.5 - 5e-8) < 6e-9) * abs(s - 0.2) * (s < 0.4))
    times = np.concatenate([np.linspace(0, 0.5, 200), 0.5 + 1e-8 * np.arange(1, 10), [1]])
    history = FastHistory([kernel], 0, 1, (0.0, 1.0), 1e-8, grid=times)
    assert of_ones(history, times, [0.5 + 4.5e-8]) == pytest.approx([0.54], rel=1e-6)


@pytest.mark.parametrize("kind", [Convolution, lambda f: Kernel(lambda t, s: f(t - s))])
def test_wide_slabs_are_integrated_as_finely_as_the_present_step(kind):
    history = DirectHistory([kind(lambda r: box(r, 0.3777, 2e-4))], 0, 1, 2.0)
    times = np.append([0, 0.5], 1 + 2e-4 * np.arange(6))
    assert of_ones(history, times, times[3:]) == pytest.approx([1] * 5, rel=1e-9)


def test_a_long_step_sees_an_echo_within_itself():
    history = DirectHistory([Convolution(lambda r: box(r, 0.3777, 2e-5))], 0, 1, 1.0)
    assert history.own_moments(0, Interval.between(0.0, 1.0, 0, 0.0)) == pytest.approx(1, rel=1e-9)


@pytest.mark.parametrize(
    ("smooth", "method"),
    [(PowerLaw(0.5), "exponentials"), (Convolution(lambda r: 2 + np.cos(30 * r**2)), "panels")],
)
def test_steps_that_were_not_known_bring_a_finer_scan(smooth, method):
    kernel = smooth + Convolution(lambda r: box(r, 2.9e-3, 8e-7))
    history = FastHistory([kernel], 0, 1, (0.0, 1.0), 1e-10)
    misses = []
    for interval in intervals(8e-7 * np.arange(1100), 0):
        history.accept(interval, np.ones((1, 1)))
        misses.append(history.miss)
    assert misses[1000] == 0 and misses[-1] >= 1 and history.method == method


def test_a_feature_that_no_scan_could_see_is_reported_once(caplog):
    ode, kernel = Scalar(), Kernel(lambda t, s: 1 + (np.abs(t - 1.5) < 1e-9) * np.abs(s - 0.5))
    problem = evodg.Problem(M0=ode.mass(), memory=evodg.Memory(kernel, ode.mass()), initial=1)
    assert evodg.solve(problem, np.linspace(0, 2, 101), q=2, history="fast").times[-1] == 2
    assert ['Use history="direct"' in message for message in caplog.messages] == [True]


@pytest.mark.parametrize("times", [np.linspace(0, 8, 161), evodg.Adaptive(8, 1e-7, range(8))])
def test_a_delay_of_a_whole_number_of_steps(times, caplog):
    """u′ = −1.5 u(t − 1), by the method of steps."""
    ode = Scalar()
    delay = evodg.Memory(Convolution(lambda r: 1.5 * (r > 1)), ode.mass(), "riemann-liouville")
    problem = evodg.Problem(M0=ode.mass(), memory=delay, initial=1)
    solution = evodg.solve(problem, times, q=3, history="fast")
    truth = sum((-1.5 * (8 - n)) ** n / factorial(n) for n in range(9))
    assert solution.final.x.array == pytest.approx(truth, abs=1e-6)
    assert solution.stats.history_methods == ("panels",) and not caplog.records


@pytest.mark.parametrize("history", ["direct", "fast"])
def test_kernels_are_sampled_only_on_the_span_of_the_run(history, tmp_path):
    def final(start):
        times = start + np.append(evodg.graded(0.1, 8, 8), np.linspace(0.1, 0.7, 30)[1:])

        def of_both(t, s):
            assert ((start <= s) & (s <= t) & (t <= times[-1])).all()
            return np.sqrt(s - start) * (t - s) ** -0.3

        def of_lag(r):
            assert ((r >= 0) & (r <= times[-1] - start)).all()
            return np.exp(-r)

        ode = Scalar()
        memory = [
            evodg.Memory(Kernel(of_both), ode.mass()),
            evodg.Memory(Kernel(of_both), ode.mass(), "caputo"),
            evodg.Memory(Convolution(of_lag), ode.mass(), "riemann-liouville"),
        ]
        problem = evodg.Problem(M0=ode.mass(), memory=memory, initial=1)
        path = tmp_path / f"{start}.ckpt"
        return evodg.solve(problem, times, q=2, history=history, checkpoint=path).final.x.array

    assert final(2000.1) == pytest.approx(final(0.0), rel=1e-8)


def test_ranks_that_hold_the_past_differently_resume_but_cannot_move(tmp_path):
    output = mpirun(2, "-m", "history.ranks_that_differ", tmp_path / "run.ckpt")
    assert "Resuming" in output and "['exponentials', 'panels']" in output
    with pytest.raises(CheckpointError, match="in different ways.*resume on 2 rank"):
        ranks_that_differ.solve(61, checkpoint=tmp_path / "run.ckpt")


def test_a_jump_stays_in_its_place_many_equal_steps_back():
    times, low, width = np.linspace(1, 2, 5001), 0.9001, 3e-4
    values = np.random.default_rng(0).uniform(-1, 1, 5000)
    history = DirectHistory([Convolution(lambda r: box(r, low, width))], 0, 1, 2.0)
    *past, last = intervals(times, 0)
    for interval, value in zip(past, values, strict=False):
        history.accept(interval, np.array([[value]]))
    truth = -np.diff(np.clip(2 - times, low, low + width)) @ values / width
    assert history.evaluate(last, last.offsets).item() == pytest.approx(truth, abs=2e-11)
