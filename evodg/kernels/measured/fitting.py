"""Fitting c + Σ w exp(−t/τ), with c, w ≥ 0 and few terms, in the relative least-squares sense.

Non-negative least squares on a fine grid of times τ shows how well any such series can do.
Its terms are then merged one by one, and the rest moved to better places, for as long as the
misfit allows.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import nnls

from evodg.runtime.arrays import Floats

_GRIDS_PER_DECADE = (1, 2, 3, 6)
_LARGEST_GRID = 250
_MOST_POINTS = 1000
_CLEAN = 1e-4  # data met this well can be trusted for times further below their first
_SLACK = 1.1  # how much worse than the best series a shorter one may be


@dataclass(frozen=True)
class Series:
    log_times: Floats
    weights: Floats  # one for each time, then the constant
    misfit: Floats

    @property
    def rms(self) -> float:
        return math.sqrt(np.mean(self.misfit**2))

    @property
    def worst(self) -> float:
        return float(np.abs(self.misfit).max())


def misfit_floor(values: Floats) -> float:
    """The value below which misfits are measured against this one, as zero has no relative one."""
    if values.min() > 0:
        return 1e-12 * float(values.max())
    resolution = max(-values.min(), values[values > 0].min())
    return float(np.clip(100 * resolution, 1e-12 * values.max(), values.max()))


def fit_prony(
    times: Floats, values: Floats, tol: float, max_terms: int | None
) -> tuple[Floats, Floats, float]:
    """Weights, relaxation times and the constant, for values at ascending times."""
    time_unit, peak = times[-1], values.max()
    sizes = np.maximum(values, misfit_floor(values))
    points = _Points(*_thinned(times / time_unit, values / peak, sizes / peak))
    series = points.on_grid(good_enough=tol / 5)
    if tol < series.rms < _CLEAN:
        points = replace(points, margin=10)
        series = points.on_grid(good_enough=tol / 5)
    rounding = 100 * float(np.finfo(float).eps)
    allowed_rms = max(tol, _SLACK * series.rms, rounding)
    allowed_worst = max(5 * tol, _SLACK * series.worst, rounding)

    def is_allowed(trial: Series) -> bool:
        return trial.rms <= allowed_rms and trial.worst <= allowed_worst

    while len(series.log_times):
        shorter = points.shortened(series)
        if not is_allowed(shorter):
            shorter = points.refined(shorter)
        if not is_allowed(shorter) and len(series.log_times) <= (max_terms or math.inf):
            break
        series = shorter
    polished = points.refined(series)
    series = polished if is_allowed(polished) or not is_allowed(series) else series

    # A constant that the data do not call for would turn a fluid into a solid.
    if series.weights[-1] > 0 and len(series.log_times):
        fluid = replace(points, with_constant=False)
        without = fluid.refined(fluid.best_weights(series.log_times))
        if is_allowed(without) and without.rms <= _SLACK * series.rms + 1e-8:
            series = without
    weights = peak * series.weights
    return weights[:-1], time_unit * np.exp(series.log_times), float(weights[-1])


def _thinned(times: Floats, values: Floats, sizes: Floats) -> tuple[Floats, Floats, Floats]:
    """A long record, as means over short runs of neighbours."""
    if len(times) <= _MOST_POINTS:
        return times, values, sizes
    logarithms = np.log(np.maximum(times, times[times > 0][0] / 2))
    width = max(0.01, np.ptp(logarithms) / _MOST_POINTS)
    _, first, counts = np.unique(logarithms // width, return_index=True, return_counts=True)
    means = (np.add.reduceat(array, first) / counts for array in (times, values, sizes))
    return next(means), next(means), next(means)


@dataclass(frozen=True)
class _Points:
    """The data, scaled to end at time 1. A misfit is a difference over the point's size."""

    times: Floats
    values: Floats
    sizes: Floats
    with_constant: bool = True
    margin: float = 3  # the first time over the shortest relaxation time

    @cached_property
    def log_range(self) -> tuple[float, float]:
        """Where relaxation times may lie. A far shorter one could hide any weight from the data."""
        first = self.times[self.times > 0][0]
        if self.times[0] == 0:
            return math.log(first / 30), math.log(100)
        # A curve that falls steeply from its start was caught late in its relaxation.
        later = min(np.searchsorted(self.times, 2 * first), len(self.times) - 1)
        steepness = math.log(self.sizes[0] / self.sizes[later]) / math.log(2)
        return math.log(first / np.clip(3 * steepness, self.margin, 100)), math.log(100)

    def _basis(self, log_times: Floats) -> Floats:
        decays = np.exp(-np.outer(self.times, np.exp(-log_times)))
        constant = np.full(len(self.times), float(self.with_constant))
        return np.column_stack([decays, constant]) / self.sizes[:, None]

    def best_weights(self, log_times: Floats) -> Series:
        """The best series with these times. Terms that get no weight are dropped."""
        log_times = np.sort(log_times)
        basis, target = self._basis(log_times), self.values / self.sizes
        norms = np.maximum(np.linalg.norm(basis, axis=0), np.finfo(float).tiny)
        weights = nnls(basis / norms, target, maxiter=100 * len(norms))[0] / norms
        used = weights[:-1] > 0
        return Series(log_times[used], weights[np.r_[used, True]], basis @ weights - target)

    def on_grid(self, good_enough: float) -> Series:
        """The best series from ever finer grids of times, or the first with this rms misfit."""
        low, high = self.log_range
        for density in _GRIDS_PER_DECADE:
            count = min(math.ceil((high - low) / math.log(10) * density), _LARGEST_GRID)
            series = self.best_weights(np.linspace(low, high, count + 1))
            if series.rms <= good_enough:
                return series
        return self.refined(series)

    def refined(self, series: Series) -> Series:
        """Levenberg–Marquardt steps in the times, with the weights projected out (Kaufman)."""
        damping = 1e-2
        for _ in range(60):
            if not len(series.log_times):
                break
            basis = self._basis(series.log_times)
            ratios = np.outer(self.times, np.exp(-series.log_times))
            slopes = basis[:, :-1] * ratios * series.weights[:-1]
            span = np.linalg.qr(basis[:, series.weights > 0])[0]
            slopes -= span @ (span.T @ slopes)
            gradient = slopes.T @ series.misfit
            low, high = self.log_range
            held = np.where(gradient > 0, series.log_times <= low, series.log_times >= high)
            left, singular, right = np.linalg.svd(slopes * ~held, full_matrices=False)
            along = singular * (left.T @ series.misfit)
            for _ in range(8):
                shift = damping * (series.misfit @ series.misfit) + np.finfo(float).tiny
                step = right.T @ (along / (singular**2 + shift))
                trial = self.best_weights(np.clip(series.log_times - step, low, high))
                if trial.rms < series.rms:
                    break
                damping *= 5
            else:
                break
            settled = trial.rms > 0.998 * series.rms
            series, damping = trial, damping / 4
            if settled:
                break
        return series

    def shortened(self, series: Series) -> Series:
        """The best series found with a term less."""
        return min(map(self.best_weights, _one_less(series)), key=lambda trial: trial.rms)


def _one_less(series: Series) -> Iterator[Floats]:
    """The times without the first, without the last, and with close or light neighbours merged."""
    log_times, weights = series.log_times, series.weights[:-1]
    yield log_times[1:]
    yield log_times[:-1]
    pairs = weights[:-1] + weights[1:]
    remaining = np.cumsum(series.weights[::-1])[::-1][:-2]
    harm = weights[:-1] * weights[1:] / pairs * np.diff(log_times) ** 2 / remaining
    for i in np.argsort(harm)[:4]:
        merged = weights[i : i + 2] @ log_times[i : i + 2] / pairs[i]
        yield np.r_[log_times[:i], merged, log_times[i + 2 :]]
