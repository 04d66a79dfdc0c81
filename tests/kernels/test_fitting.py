"""Fits of curves whose terms are known."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from evodg.errors import EvodgError
from evodg.kernels import PoorFitWarning, Prony, from_table

pytestmark = pytest.mark.filterwarnings("error")

T = np.geomspace(1e-3, 1e3, 80)
SOLID = Prony([2, 3, 1], [0.01, 1, 50], constant=1)
FLUID = Prony(SOLID.weights, SOLID.times)


def noise(size):
    return np.random.default_rng(1).normal(size=size)


@given(st.floats(-14, 14), st.floats(-12, 12))
def test_the_terms_are_recovered_in_any_units(log_time, log_value):
    second, pascal = 10**log_time, 10**log_value
    kernel = from_table(second * T, pascal * SOLID(T, 0))
    assert isinstance(kernel, Prony)
    np.testing.assert_allclose(kernel.times, second * SOLID.times, rtol=1e-8)
    np.testing.assert_allclose(kernel.weights, pascal * SOLID.weights, rtol=1e-8)
    np.testing.assert_allclose(kernel.constant, pascal, rtol=1e-8)


@pytest.mark.parametrize(
    "values",
    [FLUID(T, 0), FLUID(T, 0).round(4), FLUID(T, 0) + 0.002 * noise(80)],
    ids=["exact", "rounded to zero", "noise about zero"],
)
def test_a_long_time_modulus_of_zero(values):
    kernel = from_table(T, values)
    assert kernel.constant == 0
    np.testing.assert_allclose(kernel.times, FLUID.times, rtol=0.02)


def test_noise_buys_no_terms_and_is_reported():
    values = SOLID(T, 0) * (1 + 0.01 * noise(80))
    kernel = from_table(T, values)
    misfit = kernel(T, 0) / values - 1
    assert kernel.fit.terms == 3
    assert kernel.fit.rms == pytest.approx(np.sqrt(np.mean(misfit**2)))
    assert kernel.fit.worst == pytest.approx(np.abs(misfit).max())
    assert "3 terms" in str(kernel.fit)
    assert f"{100 * kernel.fit.rms:.3g} % rms" in str(kernel.fit)


@pytest.mark.parametrize("tol, most_terms", [(1e-2, 9), (1e-3, 13), (1e-6, 24)])
def test_a_power_law_holds_between_the_points(tol, most_terms):
    kernel = from_table(T, T**-0.5, tol=tol)
    between = np.sqrt(T[1:] * T[:-1])
    assert kernel.fit.rms <= tol
    assert kernel.fit.terms <= most_terms
    assert (kernel.weights > 0).all()
    np.testing.assert_allclose(kernel(between, 0), between**-0.5, rtol=10 * tol)


def test_a_master_curve_over_thirty_decades():
    t = np.geomspace(1e-2, 1e28, 480)
    values = 80 + 1600 / (1 + (t / 1e17) ** 0.2)
    fit = from_table(t, values * (1 + 0.001 * noise(480))).fit
    assert fit.terms <= 31
    assert fit.rms < 0.0012


def test_a_long_record_from_time_zero():
    t = np.linspace(0, 100, 50_001)
    kernel = from_table(t, (1 + np.exp(-t) + np.exp(-t / 10)) * (1 + 0.002 * noise(t.size)))
    np.testing.assert_allclose(kernel.times, [1, 10], rtol=0.01)


def test_a_curve_caught_late_and_a_flat_one():
    t = np.linspace(5, 20, 30)
    np.testing.assert_allclose(from_table(t, np.exp(-t)).times, [1], rtol=1e-8)
    flat = from_table(t, np.full(30, 2))
    assert (flat.fit.terms, flat.constant) == (0, pytest.approx(2))


@pytest.mark.parametrize(
    "values, options, cause",
    [
        (1 + T, {}, "values rise"),
        (np.exp(-(T**2)) + 0.1, {}, "do not fall as"),
        (T**-0.5, {"max_terms": 3}, "max_terms=3"),
    ],
)
def test_a_poor_fit_warns(values, options, cause):
    with pytest.warns(PoorFitWarning, match=cause):
        kernel = from_table(T, values, **options)
    assert kernel.fit.terms <= 3


def test_the_plot_shows_data_and_fit(tmp_path):
    t = np.r_[0, T]
    figure = from_table(t, SOLID(t, 0)).fit.plot(tmp_path / "new" / "fit.png")
    data, curve = figure.axes[0].lines
    np.testing.assert_array_equal(data.get_xdata(), t)
    np.testing.assert_allclose(curve.get_ydata(), SOLID(curve.get_xdata(), 0))
    assert (tmp_path / "new" / "fit.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "arguments, options, message",
    [
        (([1, 2, 3], [3, 2]), {}, "3 times and 2 values"),
        (([1, 2], [3, np.nan]), {}, "index 1: .*finite"),
        (([1, 2], [3, 2j]), {}, "real numbers"),
        (([1, 2], [0, 0]), {}, "not positive"),
        (([1, 2],), {}, "two arrays"),
        (([1, 2], [3, 2]), {"columns": (0, 1)}, "go with a path"),
        (([1, 2], [3, 2]), {"max_terms": 0}, "max_terms"),
        (([1, 2], [3, 2]), {"scale": 1e6}, "pair"),
    ],
)
def test_bad_arguments(arguments, options, message):
    with pytest.raises(EvodgError, match=message):
        from_table(*arguments, **options)


def test_a_noisy_tail_does_not_spoil_a_clean_head():
    t = np.r_[np.arange(0.2, 10, 0.1), np.arange(10, 400)]
    truth = Prony([4e4, 2e4, 6e3, 900], [0.15, 1, 6, 40])(t, 0) + 30
    with pytest.warns(PoorFitWarning):
        kernel = from_table(t, truth + np.random.default_rng(1).uniform(-9, 9, len(t)))
    np.testing.assert_allclose(kernel(t[:50], 0), truth[:50], rtol=0.01)


@pytest.mark.parametrize("points", [20, 80])
def test_a_high_first_point_does_not_inflate_the_value_at_zero(points):
    t = np.geomspace(0.35, 2000, points)
    values = (200 + 150 * np.exp(-np.sqrt(t / 300))) * (1 + 0.005 * noise(points))
    values[0] *= 1.25
    with pytest.warns(PoorFitWarning):
        assert from_table(t, values)(0, 0) < 1.5 * values.max()


def test_a_far_extrapolation_to_zero_is_pointed_out(caplog):
    t = np.linspace(5, 20, 30)
    assert "148 times the largest" in from_table(t, np.exp(-t)).fit.notes[0]
    assert "148 times the largest" in caplog.text
