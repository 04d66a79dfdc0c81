"""Resonances in the fast history, against closed forms and the direct history."""

from itertools import pairwise

import numpy as np
import pytest
from scipy.linalg import expm
from small_problems import Scalar

import evodg
from evodg.history.direct import DirectHistory
from evodg.history.fast import FastHistory
from evodg.kernels import ColeCole, Convolution, Kernel, Lorentz, Poles, PowerLaw
from evodg.temporal.interval import Interval

UNIFORM = np.linspace(0, 2, 81)
# Graded towards a late time, after steps that are far longer.
UNEVEN = np.r_[np.linspace(0, 1, 30), 1 + np.geomspace(1e-12, 1, 40)]


def two_lines(r):
    return np.exp(-0.3 * r) * np.sin(40 * r) + 0.5 * np.cos(170 * r + 1)


def feed(histories, times):
    """Give each the same noise, and yield every interval before they take it in."""
    rng, length = np.random.default_rng(0), 0.0
    for ends in pairwise(times):
        interval = Interval.between(*ends, 2, 0.0, like=length)
        yield interval
        stages, length = 1 + rng.normal(size=(3, 2)), interval.length
        for history in histories:
            history.accept(interval, stages)


def pair(kernels, times, tol=1e-13):
    span = times[0], times[-1]
    return FastHistory(kernels, 2, 2, span, tol), DirectHistory(kernels, 2, 2, times[-1])


def assert_same(fast, direct, times, tolerance=1e-10):
    for index, interval in enumerate(feed([fast, direct], times)):
        if index % 13 == 12:
            found, truth = (
                [
                    history.evaluate(interval, interval.offsets),
                    history.increment(interval).values,
                    history.own_moments(0, interval),
                ]
                for history in (fast, direct)
            )
            for own, right in zip(found, truth, strict=True):
                assert np.abs(own - right).max() <= tolerance * np.abs(right).max()
    assert not fast.miss


@pytest.mark.parametrize("times", [UNIFORM, UNEVEN], ids=["uniform", "uneven"])
@pytest.mark.parametrize(
    "kernel",
    [Lorentz(5, gamma) for gamma in (0, 1, 10 - 1e-9, 10, 10 + 1e-4, 300)]
    + [Lorentz(4000, 1), Poles([1, -1], [0, -3])],
    ids=repr,
)
def test_a_pair_of_poles_takes_two_vectors(kernel, times):
    fast, direct = pair([kernel], times)
    assert_same(fast, direct, times)
    assert fast.vectors == 2 and fast.method == "exponentials"


def test_poles_that_cancel_are_not_held_apart():
    assert_same(*pair([Lorentz(1e-9, 3e-9)], UNIFORM), UNIFORM)


@pytest.mark.parametrize(
    "other", [ColeCole(0.6, 0.1), Kernel(lambda t, s: np.exp(np.sin(t * s)))], ids=["sum", "Kernel"]
)
def test_lines_add_only_their_own_states(other):
    line = Lorentz(300, 1) / 300
    fast, direct = pair([line + other, 2 * line + Lorentz(7, 0)], UNIFORM)
    assert_same(fast, direct, UNIFORM)
    alone, _ = pair([other], UNIFORM)
    list(feed([alone], UNIFORM))
    assert fast.vectors == alone.vectors + 4


def test_the_phase_does_not_drift():
    omega, times = 2.0**10, np.linspace(0, 100, 10_001)
    history, length = FastHistory([Lorentz(omega, 0)], 0, 1, (0, 101), 1e-10), 0.0
    for ends in pairwise(times):
        interval = Interval.between(*ends, 0, 0.0, like=length)
        history.accept(interval, np.full((1, 1), float(ends[0] == 0)))
        length = interval.length
    offsets = np.linspace(0, 0.01, 7)
    t = 100 + offsets
    found = history.evaluate(Interval.between(100, 101, 0, 0.0), offsets).ravel()
    assert found == pytest.approx(np.cos(omega * (t - 0.01)) - np.cos(omega * t), abs=1e-10)


@pytest.mark.parametrize(
    ("f", "unit", "states", "most"),
    [
        (two_lines, 1e-15, 4, 46),
        (two_lines, 1e9, 4, 46),
        (lambda r: np.cos(900 * r), 1, 2, 44),
        (lambda r: r**-0.5 + np.exp(-r) * np.sin(90 * r), 1e-6, 2, 90),
    ],
)
def test_oscillations_are_found_in_a_convolution(f, unit, states, most):
    fast, direct = pair([Convolution(lambda r: f(r / unit))], unit * UNIFORM)
    assert_same(fast, direct, unit * UNIFORM)
    assert len(fast.state()["exponentials/oscillations/states"]) == states
    assert fast.vectors <= most


@pytest.mark.parametrize(
    "f",
    [
        lambda r: two_lines(r) + 1e-6 * (np.abs(r - 1.3) < 0.013),
        lambda r: two_lines(r) * (r < 1.97),
        lambda r: np.cos(60 * r + 1e-3 * r**2),
    ],
    ids=["echo", "cut-off", "chirp"],
)
def test_what_only_looks_like_oscillations_is_not_taken_for_them(f):
    fast, direct = pair([Convolution(f)], UNIFORM, 1e-11)
    assert_same(fast, direct, UNIFORM)
    assert fast.method == "panels"


@pytest.mark.parametrize("saved_by", [0, 1], ids=["fast", "direct"])
@pytest.mark.parametrize(
    "kernel",
    [Lorentz(40, 0), Lorentz(40, 80) + PowerLaw(0.5), Convolution(two_lines)],
    ids=["line", "sum", "found"],
)
def test_a_saved_past_serves_a_later_horizon(kernel, saved_by):
    before, later = pair([kernel], UNIFORM), np.linspace(2, 20, 41)
    list(feed(before, UNIFORM))
    fast, direct = pair([kernel], [0, 20])
    fast.restore(before[saved_by].state())
    direct.restore(before[1].state())
    assert_same(fast, direct, later)
    assert fast.method == "exponentials"


@pytest.mark.parametrize(("change", "is_refused"), [(1e-12, False), (1e-3, True)])
def test_a_later_horizon_may_sharpen_poles_but_not_move_them(change, is_refused):
    before, after = (Convolution(lambda r, w=w: np.cos(w * r)) for w in (60, 60 + change))
    (saved, _), (fast, direct) = pair([before], UNIFORM, 1e-11), pair([after], [0, 200], 1e-11)
    list(feed([saved, direct], UNIFORM))
    if is_refused:
        with pytest.raises(evodg.EvodgError, match="compressed for times up to 2"):
            fast.restore(saved.state())
    else:
        fast.restore(saved.state())
        assert_same(fast, direct, np.linspace(2, 4, 14))


def medium(named, derivative, steps, T, **options):
    """The error of u′ + D (χ * u) = 0 for two lines, whose polarisations make a linear system."""
    lines, matrix = [(2.0, 3.0, 0.1), (0.5, 7.0, 0.0)], np.zeros((5, 5))
    for j, (strength, omega, gamma) in zip((1, 3), lines, strict=True):
        matrix[j, j + 1] = 1
        matrix[j + 1, [0, j, j + 1]] = strength * omega**2, -(omega**2), -gamma
        matrix[0, j + bool(derivative)] = -1
    chi = sum(strength * Lorentz(omega, gamma) for strength, omega, gamma in lines)
    ode, kernel = Scalar(), chi if named else Convolution(lambda r: chi(r, 0))
    memory = evodg.Memory(kernel, ode.mass(), derivative)
    problem = evodg.Problem(M0=ode.mass(), memory=memory, initial=1)
    solution = evodg.solve(problem, T / steps * np.arange(steps + 1), q=3, **options)
    truth = expm(T * matrix)[0, 0]
    return np.abs(solution.final.x.array - truth).max(), solution.stats


@pytest.mark.parametrize("derivative", [None, "riemann-liouville"])
@pytest.mark.parametrize("named", [True, False])
def test_two_lines_meet_a_matrix_exponential_through_a_checkpoint(named, derivative, tmp_path):
    options = {"history": "fast", "checkpoint": tmp_path / "run"}
    medium(named, derivative, 64, 1.0, **options)
    error, stats = medium(named, derivative, 128, 2.0, **options)
    assert error < 1e-8 and stats.history_vectors <= (4 if named else 60)


@pytest.mark.parametrize(("omega", "gamma", "warns"), [(2, 0, 0), (40, 0, 1), (40, 100, 0)])
def test_a_line_that_rings_between_the_stages_is_reported(omega, gamma, warns, caplog):
    forms = Scalar()
    line = evodg.Memory(2 * Lorentz(omega, gamma), forms.mass(), "riemann-liouville")
    problem = evodg.Problem(M0=forms.mass(), memory=line, initial=1)
    final = evodg.solve(problem, np.linspace(0, 2, 41), q=1).final.x.array
    assert caplog.text.count("do not resolve the resonance of memory[0]") == warns
    # The medium is passive, so |u| ≤ 1.
    assert warns or np.abs(final).max() <= 1
