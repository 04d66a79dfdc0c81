"""The fast history against the direct one, and that against closed forms."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import beta

import evodg
from evodg.history.direct import DirectHistory
from evodg.history.fast import FastHistory
from evodg.kernels import ColeCole, Convolution, Fractional, Kernel, PowerLaw, Prony
from evodg.temporal.interval import Interval

T = 2.0
KERNELS = {
    "power law": (PowerLaw(0.75), "exponentials"),
    "nearly 1/r": (Fractional(0.001), "exponentials"),
    "nearly constant": (PowerLaw(0.001), "exponentials"),
    "stiff Prony": (Prony([1, 1, 5, 1e16], [1e28, 0.3, 1e-3, 1e-16], 0.1), "exponentials"),
    "sum": (ColeCole(0.7, 0.1) + 3 * Prony([1], [0.5]), "exponentials"),
    "smooth": (Kernel(lambda t, s: np.exp(np.sin(t * s)) + s), "panels"),
    "growing": (Convolution(lambda r: np.exp(8 * r)), "panels"),
    "variable order": (Kernel(lambda t, s: (t - s) ** -(0.5 + 0.3 * np.sin(3 * t))), "panels"),
    "oscillating": (Convolution(lambda r: np.cos(60 * r) / np.sqrt(r)), None),
    "cut-off": (Convolution(lambda r: (r < 0.37) / np.sqrt(r)), None),
    "echo": (Convolution(lambda r: 1 + np.exp(-(((r - 1.234) / 2e-3) ** 2))), None),
    "kink in s": (Kernel(lambda t, s: np.abs(s - 0.41) * np.exp(s - t)), "panels"),
    "fading window": (Kernel(lambda t, s: np.maximum(s - t / 3, 0) ** 2), None),
}


def grid(kind, steps, rng):
    if kind == "uniform":
        return np.linspace(0, T, steps + 1)
    if kind == "graded":
        return evodg.graded(T, steps, np.log(T / 1e-12) / np.log(steps))
    lengths = 10 ** rng.uniform(-4, 0, steps) if kind == "random" else 0.9 ** np.arange(steps)
    return np.append(0, T * np.cumsum(lengths) / lengths.sum())


def intervals(times, q, rho=0.0):
    length = 0.0
    for start, end in zip(times[:-1], times[1:], strict=True):
        interval = Interval.between(start, end, q, rho, like=length)
        length = interval.length
        yield interval


def signals(interval, rng):
    times = interval.times
    return np.column_stack([np.ones_like(times), np.cos(9 * times), rng.normal(size=len(times))])


def largest_gap(kernels, times, q, tol, rng):
    """The gap between the two methods, against the largest history so far or to come."""
    direct = DirectHistory(kernels, q, 3, times[-1], grid=times)
    fast = FastHistory(kernels, q, 3, (times[0], times[-1]), tol, grid=times)
    gap = size = np.zeros(len(kernels))
    for index, interval in enumerate(intervals(times, q, rho=1.0)):
        found = fast.evaluate(interval, interval.offsets)
        if index % 7 == 0:
            truth = direct.evaluate(interval, interval.offsets)
            gap = np.maximum(gap, np.abs(found - truth).max(axis=(1, 2)))
            size = np.maximum(size, np.abs(truth).max(axis=(1, 2)))
        stages = signals(interval, rng)
        direct.accept(interval, stages)
        fast.accept(interval, stages)
    assert not fast.miss
    return (gap / size).max(), fast


@pytest.mark.parametrize("kind", ["uniform", "random", "graded", "shrinking"])
@pytest.mark.parametrize("name", KERNELS)
@settings(max_examples=2)
@given(st.sampled_from([11, 4, 6, 8, 10]), st.sampled_from([2, 0, 1, 5]), st.integers(0, 99))
def test_fast_equals_direct(name, kind, digits, q, seed):
    rng, (kernel, method) = np.random.default_rng(seed), KERNELS[name]
    gap, fast = largest_gap([kernel], grid(kind, 150, rng), q, 10.0**-digits, rng)
    assert gap <= 10 * 10.0**-digits
    if method and digits > 6:
        assert fast.method == method


def test_a_singular_start_of_time_is_kept_directly():
    kernel, times = Kernel(lambda t, s: (s * (t - s)) ** -0.3), np.linspace(0, T, 80)
    gap, fast = largest_gap([kernel], times, 1, 1e-8, np.random.default_rng(0))
    assert gap <= 1e-7 and fast.method == "panels"


@pytest.mark.parametrize("names", [("power law", "stiff Prony"), ("power law", "variable order")])
def test_kernels_share_one_state(names):
    rng, times = np.random.default_rng(0), np.linspace(0, T, 400)
    gap, shared = largest_gap([KERNELS[name][0] for name in names], times, 2, 1e-10, rng)
    alone = [largest_gap([KERNELS[name][0]], times, 2, 1e-10, rng)[1].vectors for name in names]
    assert gap <= 1e-9
    assert shared.vectors < 1.2 * max(alone)


@pytest.mark.parametrize(
    ("name", "most"), [("power law", 90), ("variable order", 250), ("cut-off", 750)]
)
def test_storage_stays_small(name, most):
    rng = np.random.default_rng(0)
    _, fast = largest_gap([KERNELS[name][0]], np.linspace(0, T, 1001), 2, 1e-10, rng)
    assert fast.vectors <= most


@pytest.mark.parametrize("kind", ["uniform", "random", "graded"])
def test_direct_history_of_a_polynomial(kind):
    history = DirectHistory([PowerLaw(0.6)], 3, 1, T)
    for interval in intervals(grid(kind, 40, np.random.default_rng(1)), 3, rho=2.0):
        exact = beta(0.4, 4) * interval.start**3.4
        assert history.evaluate(interval, np.zeros(1)).item() == pytest.approx(exact, rel=1e-12)
        history.accept(interval, interval.times[:, None] ** 3)


def test_a_uniform_grid_integrates_each_lag_once():
    lags = []
    history = DirectHistory([Convolution(lambda r: lags.append(len(r)) or np.exp(-r))], 1, 1, T)
    history.begin(0.0)
    assert len(history.kernels[0].cuts) == 0
    lags.clear()  # of the one scan
    for interval in intervals(np.linspace(0, T, 301), 1):
        history.evaluate(interval, interval.offsets)
        history.accept(interval, np.ones((2, 1)))
    assert sum(lags) < 300 * 2 * 25


@pytest.mark.parametrize("name", ["power law", "variable order"])
def test_a_trial_slab_leaves_no_trace(name):
    plain, tried = (FastHistory([KERNELS[name][0]], 1, 3, (0, T), 1e-10) for _ in range(2))
    rng = np.random.default_rng(0)
    for interval in intervals(np.linspace(0, T, 90), 1):
        trial = Interval.between(interval.start, interval.start + interval.length / 77, 1, 0.0)
        tried.evaluate(trial, trial.offsets)
        found = [history.evaluate(interval, interval.offsets) for history in (plain, tried)]
        np.testing.assert_allclose(*found, rtol=0, atol=1e-14)
        stages = signals(interval, rng)
        plain.accept(interval, stages)
        tried.accept(interval, stages)


def extended(kernel, horizon):
    """A direct history up to T, and a fast one that was then told of a later horizon."""
    direct, fast = (
        DirectHistory([kernel], 2, 3, horizon),
        FastHistory([kernel], 2, 3, (0, T), 1e-10),
    )
    for interval in intervals(np.linspace(0, T, 101), 2):
        stages = signals(interval, np.random.default_rng(0))
        direct.accept(interval, stages)
        fast.accept(interval, stages)
    later = FastHistory([kernel], 2, 3, (0, horizon), 1e-10)
    later.restore(fast.state())
    return direct, later


@pytest.mark.parametrize("name", ["power law", "stiff Prony", "sum", "variable order"])
def test_a_compressed_past_serves_a_later_horizon(name):
    direct, fast = extended(KERNELS[name][0], 100 * T)
    interval = Interval.between(T, 100 * T, 2, 0.0)
    offsets = np.geomspace(0.01, 99 * T, 30)
    truth = direct.evaluate(interval, offsets)
    assert np.abs(fast.evaluate(interval, offsets) - truth).max() < 1e-9 * np.abs(truth).max()


@pytest.mark.parametrize(
    "kernel", [Convolution(lambda r: 1.0 * (r < 3)), Kernel(lambda t, s: 1.0 * (t - s < 3))]
)
def test_a_later_horizon_is_refused_where_the_kernel_changes(kernel):
    with pytest.raises(evodg.EvodgError, match="compressed for times up to 2"):
        extended(kernel, 2 * T)
