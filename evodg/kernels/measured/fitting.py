"""Fitting c + Σ w exp(−t/τ), with c, w ≥ 0 and few terms, in the relative least-squares sense.

Non-negative least squares on a fine grid of times τ shows how well any such series can do.
Its terms are then merged one by one, and the rest moved to better places, for as long as the
misfit allows. The data are the series itself against time, or its moduli against frequency.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.ndimage import maximum_filter1d

from evodg.kernels.measured.points import Moduli, Points, Series, parts
from evodg.runtime.arrays import Complexes, Floats

_MOST_POINTS = 1000
_CLEAN = 1e-4  # data met this well can be trusted for times further below their first
SLACK = 1.1  # how much worse than the best series a shorter one may be
# The same at a single point, against the best series' misfit among so many neighbours. Else the
# scatter in one part of the data would excuse a poor fit to a clean part.
_LOCAL_SLACK, _NEIGHBOURS = 2, 11
OVERSHOOT = 2  # a value at t = 0 beyond this multiple of the largest datum needs good evidence
# For moduli: how far above the highest frequency a rate may lie, and how far below the lowest.
_MARGINS = [(fast, slow) for slow in (2, 100) for fast in (3, 30, 1000)]
_MARGIN_SLACK = 1.02  # the part of the slack that may go to a smaller margin


def misfit_floor(values: Floats) -> float:
    """The value below which misfits are measured against this one, as zero has no relative one."""
    if values.min() > 0:
        return 1e-12 * float(values.max())
    resolution = max(-values.min(), values[values > 0].min())
    return float(np.clip(100 * resolution, 1e-12 * values.max(), values.max()))


class Allowance:
    """The misfits that are as good as `tol`, or nearly as good as the `best` one found."""

    def __init__(self, best: Floats, tol: float) -> None:
        tol = max(tol, 100 * float(np.finfo(float).eps))
        self._rms = max(tol, SLACK * math.sqrt(np.mean(best**2)))
        nearby = _LOCAL_SLACK * maximum_filter1d(np.abs(best), _NEIGHBOURS)
        self._each = np.maximum(5 * tol, np.minimum(nearby, SLACK * np.abs(best).max()))

    def admits(self, misfit: Floats) -> bool:
        return bool(np.mean(misfit**2) <= self._rms**2 and (np.abs(misfit) <= self._each).all())


def fit_prony(
    times: Floats, values: Floats, tol: float, max_terms: int | None
) -> tuple[Floats, Floats, float]:
    """Weights, relaxation times and the constant, for values at ascending times."""
    time_unit, peak = times[-1], values.max()
    sizes = np.maximum(values, misfit_floor(values))
    times, values, sizes = _thinned(times / time_unit, values / peak, sizes / peak)
    points = Points(times, values, sizes)
    series = points.on_grid(good_enough=tol / 5)
    if tol < series.rms < _CLEAN:
        points = replace(points, margin=10)
        series = points.on_grid(good_enough=tol / 5)
    if series.weights.sum() > OVERSHOOT and series.rms > _CLEAN:
        # A term that has all but died by the first time may serve nothing but that point's error.
        restrained = replace(points, margin=1)
        trial = restrained.on_grid(good_enough=tol / 5)
        later = Points(times[1:], values[1:], sizes[1:]).best_weights(trial.log_times)
        if Allowance(series.misfit[1:], tol).admits(later.misfit):
            points, series = restrained, trial
    series = _shortest(points, series, tol, max_terms)
    weights = peak * series.weights
    return weights[:-1], time_unit * np.exp(series.log_times), float(weights[-1])


def fit_moduli(
    omega: Floats, values: Complexes, sizes: Complexes, tol: float, max_terms: int | None
) -> tuple[Floats, Floats, float]:
    """The same, for storage + i loss at ascending ω. `sizes` divide the misfits of the two."""
    unit, peak = omega[0], np.abs(values).max()
    omega, values, sizes = _thinned(omega / unit, values / peak, sizes / peak)
    choices = [Moduli(omega, parts(values), parts(sizes), True, *margins) for margins in _MARGINS]
    fits = [points.on_grid(good_enough=tol / 5) for points in choices]
    # Terms far outside the band raise the modulus at t = 0, or let a solid flow. They must pay.
    enough = max(tol / 5, _MARGIN_SLACK * min(series.rms for series in fits))
    first = next(i for i, series in enumerate(fits) if series.rms <= enough)
    series = _shortest(choices[first], fits[first], tol, max_terms, _MARGIN_SLACK)
    weights = peak * series.weights
    return weights[:-1], np.exp(series.log_times) / unit, float(weights[-1])


def _shortest(
    points: Points, series: Series, tol: float, max_terms: int | None, spent: float = 1
) -> Series:
    """The shortest series that is nearly as good as this one, which has `spent` some slack."""
    allowed = Allowance(series.misfit / spent, tol)
    while len(series.log_times):
        shorter = points.shortened(series)
        if not allowed.admits(shorter.misfit):
            shorter = points.refined(shorter)
        if not allowed.admits(shorter.misfit) and len(series.log_times) <= (max_terms or math.inf):
            break
        series = shorter
    polished = points.refined(series)
    if allowed.admits(polished.misfit) or not allowed.admits(series.misfit):
        series = polished

    # A constant that the data do not call for would turn a fluid into a solid.
    if series.weights[-1] > 0 and len(series.log_times):
        fluid = replace(points, with_constant=False)
        without = fluid.refined(fluid.best_weights(series.log_times))
        if allowed.admits(without.misfit) and without.rms <= SLACK * series.rms + 1e-8:
            series = without
    return series


def _thinned(times: Floats, values: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, ...]:
    """A long record, as means over short runs of neighbours."""
    if len(times) <= _MOST_POINTS:
        return times, values, sizes
    logarithms = np.log(np.maximum(times, times[times > 0][0] / 2))
    width = max(0.01, np.ptp(logarithms) / _MOST_POINTS)
    _, first, counts = np.unique(logarithms // width, return_index=True, return_counts=True)
    return tuple(np.add.reduceat(array, first) / counts for array in (times, values, sizes))
