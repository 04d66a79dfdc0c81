"""The best non-negative Prony series for given times τ, and how to move and merge those times."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import nnls

from evodg.runtime.arrays import Complexes, Floats

_GRIDS_PER_DECADE = (1, 2, 3, 6)
_LARGEST_GRID = 250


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


def parts(values: Complexes) -> Floats:
    """Real and imaginary parts in turn, along the first axis."""
    return np.stack([values.real, values.imag], axis=1).reshape(-1, *values.shape[1:])


@dataclass(frozen=True)
class Points:
    """The data, scaled to end at time 1. A misfit is a difference over the point's size."""

    times: Floats
    values: Floats
    sizes: Floats
    with_constant: bool = True
    margin: float = 3  # the first time over the shortest relaxation time
    late_margin: float = 100  # the longest relaxation time over the last time

    @cached_property
    def log_range(self) -> tuple[float, float]:
        """Where relaxation times may lie. A far shorter one could hide any weight from the data."""
        first = self.times[self.times > 0][0]
        if self.times[0] == 0:
            return math.log(first / 30), math.log(self.late_margin)
        # A curve that falls steeply from its start was caught late in its relaxation.
        later = min(np.searchsorted(self.times, 2 * first), len(self.times) - 1)
        steepness = math.log(self.sizes[0] / self.sizes[later]) / math.log(2)
        return math.log(first / np.clip(3 * steepness, self.margin, 100)), math.log(
            self.late_margin
        )

    def _basis(self, log_times: Floats) -> Floats:
        decays = np.exp(-np.outer(self.times, np.exp(-log_times)))
        constant = np.full(len(self.times), float(self.with_constant))
        return np.column_stack([decays, constant]) / self.sizes[:, None]

    def _slopes(self, log_times: Floats) -> Floats:
        """The derivatives of the basis by the logarithms of its times."""
        ratios = np.outer(self.times, np.exp(-log_times))
        return ratios * np.exp(-ratios) / self.sizes[:, None]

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
            slopes = self._slopes(series.log_times) * series.weights[:-1]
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


class Moduli(Points):
    """Storage and loss moduli in turn. `times` holds the angular frequencies, from 1 on."""

    @cached_property
    def log_range(self) -> tuple[float, float]:
        return -math.log(self.margin * self.times[-1]), math.log(self.late_margin)

    def _basis(self, log_times: Floats) -> Floats:
        z = 1j * np.outer(self.times, np.exp(log_times))
        constant = np.full(len(self.times), float(self.with_constant))
        return parts(np.column_stack([z / (1 + z), constant])) / self.sizes[:, None]

    def _slopes(self, log_times: Floats) -> Floats:
        z = 1j * np.outer(self.times, np.exp(log_times))
        return parts(z / (1 + z) / (1 + z)) / self.sizes[:, None]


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
