"""Damped oscillations in a user's convolution. These are proposals, which a fit must confirm.

A matrix pencil (ESPRIT) takes any evenly spaced samples for a sum of exponentials. A pole of the
kernel itself comes out the same at two spacings, and an alias or a piece of a smooth part does not.
"""

import math
from itertools import pairwise

import numpy as np
from scipy.linalg import hankel

from evodg.kernels.base import BaseKernel, Combination
from evodg.kernels.compression import (
    LEEWAY,
    decays,
    ladder_of,
    phase_rounding,
    ridge,
    running_mean,
    spacings,
)
from evodg.kernels.functions import Convolution
from evodg.kernels.gauss_rule import GaussRule
from evodg.kernels.transforms.modes import Modes
from evodg.runtime.arrays import Complexes, Floats
from evodg.temporal.legendre import lobatto

# A window begins so many spacings from the lag zero, where the kernel may be singular, and has
# room for a dozen pairs beside a smooth part.
_WINDOW = 16 + np.arange(112)
# The ratio of spacings is irrational, so that their aliases differ.
_RATIO = math.e
# The finest spacing against the shortest lag of the fit: a step may span a thousand periods.
_FINEST = 1e-4
_NOISE = 1e-13  # singular values below this share of the largest
_AGREEMENT = 1e-4  # of two estimates, relative to the pole
_SMALLEST_ANGLE = 0.01  # closer to the real axis, a pair is a double real pole that noise has split
_NEWTON_STEPS = 5
_FIRST_SAMPLES = 128  # of a fit to the first lags
_LEAST_GAP = 1e-3  # between its poles, times its span. Closer ones are a double pole.
_NODES = 400  # of the refinement, besides five for each rate of the smooth part


def find_modes(kernel: BaseKernel, shortest: float, longest: float, tol: float) -> Modes:
    """The damped oscillations that the user's functions in `kernel` seem to hold, if any."""
    own = tuple(term for term in kernel.parts if isinstance(term[1], Convolution | GaussRule))
    with np.errstate(all="ignore"):
        if own and len(poles := _steady_poles(Combination(own), shortest, longest)):
            low = min(shortest, 1 / np.abs(poles).max())
            # Alone, or else on top of a smooth part.
            for spacing in np.inf, spacings(tol)[-1]:
                ladder = ladder_of(low, longest, spacing, tol)
                modes = _refined(Combination(own), poles, ladder, low, longest, tol)
                if modes is not None:
                    return modes
    return Modes.collected([], [])


def first_modes(kernel: BaseKernel, known: Modes, span: float, tol: float) -> Modes:
    """Modes that, with the `known` ones, meet the kernel to `tol` for lags up to `span`.

    They say nothing of longer lags. There are none unless the kernel is smooth down to the lag 0.
    """
    spacing, none = span / _FIRST_SAMPLES, Modes.collected([], [])
    even = spacing * (np.arange(_FIRST_SAMPLES) + 0.5)
    lags = np.append(even, np.geomspace(1e-4 * span, span, _FIRST_SAMPLES))
    values = kernel.sample(lags, np.zeros_like(lags), lags)
    size = np.abs(values).max()
    values = (values - known.values(lags)) / size
    if not np.isfinite(values).all() or np.abs(values).max() <= tol:
        return none
    factors = _factors(values[:_FIRST_SAMPLES], 1e-3 * tol).astype(complex)
    poles, gap = np.log(factors[factors != 0]) / spacing, _LEAST_GAP / span
    # A narrow pair stands for a double pole, and keeps its digits.
    is_double = (np.abs(np.subtract.outer(poles, poles)) < gap).sum(axis=1) > 1
    poles = np.where(is_double, poles.real + 1j * gap, poles)[poles.imag >= 0]
    waves = np.exp(np.outer(lags, poles))
    design = np.hstack([waves.real, -waves.imag])
    if not np.isfinite(design).all():
        return none
    weights = np.linalg.lstsq(design[:_FIRST_SAMPLES], values[:_FIRST_SAMPLES], rcond=1e-9)[0]
    if np.abs(design @ weights - values).max() > tol:
        return none
    return Modes.collected(size * (weights[: len(poles)] + 1j * weights[len(poles) :]), poles)


def _steady_poles(kernel: BaseKernel, shortest: float, longest: float) -> Complexes:
    """The poles in the upper half-plane on which neighbouring spacings agree."""
    coarsest = longest / (_WINDOW[-1] + 1)
    steps = coarsest / _RATIO ** np.arange(math.log(coarsest / (_FINEST * shortest), _RATIO))
    found: list[complex] = []
    for index, (coarse, fine) in enumerate(pairwise(_pencil(kernel, step) for step in steps)):
        # A longer window knows a pole better, so the first estimate stands. Within less than a
        # period several poles pass for one.
        known = np.array(found)
        slowest = 2 * np.pi / (len(_WINDOW) * steps[index]) if index else 0.0
        for pole in coarse[(np.abs(coarse) > slowest) & (coarse.real * longest < 1)]:
            near = _AGREEMENT * abs(pole)
            if (np.abs(fine - pole) < near).any() and not (np.abs(known - pole) < 10 * near).any():
                found.append(pole)
    return np.array(found, dtype=complex)


def _pencil(kernel: BaseKernel, step: float) -> Complexes:
    lags = step * _WINDOW
    values = kernel.sample(lags, np.zeros_like(lags), lags)
    if not (np.isfinite(values).all() and values.any()):
        return np.empty(0, dtype=complex)
    factors = _factors(values / np.abs(values).max(), _NOISE)
    poles = np.asarray(np.log(factors[factors.imag > 0]) / step, dtype=complex)
    return poles[poles.imag > _SMALLEST_ANGLE * np.abs(poles)]


def _factors(values: Floats, noise: float) -> np.ndarray:
    """The ratios of the geometric sequences whose sum is `values`, up to this share of noise."""
    half = len(values) // 2
    vectors, sizes, _ = np.linalg.svd(hankel(values[:half], values[half - 1 :]))
    basis = vectors[:, sizes > max(noise * sizes[0], 10 * sizes[-half // 4])]
    return np.linalg.eigvals(np.linalg.lstsq(basis[:-1], basis[1:])[0])


def _refined(
    kernel: BaseKernel, poles: Complexes, ladder: Floats, low: float, high: float, tol: float
) -> Modes | None:
    """Gauss and Newton's method on all lags, with the rates of `ladder` for a smooth part."""
    lags = np.minimum(low * (high / low) ** lobatto(_NODES + 5 * len(ladder)), high)
    values = kernel.sample(lags, np.zeros_like(lags), lags)
    if not np.isfinite(values).all():
        return None
    scale = running_mean(kernel, lags, values)
    smooth = decays(lags, ladder) * np.interp(1 / np.maximum(ladder, 1 / high), lags, scale)
    modes, weights = Modes(np.zeros_like(poles), poles), np.zeros(len(ladder))
    for iteration in range(_NEWTON_STEPS):
        rows = scale + phase_rounding(modes, lags, scale) / tol
        waves = np.exp(np.outer(lags, modes.poles))
        # The first pass finds the residues, without which the poles have no effect.
        slopes = lags[:, None] * waves * modes.residues if iteration else waves[:, :0]
        columns = np.hstack([waves, slopes]) / rows[:, None]
        sizes = np.abs(columns).max(axis=0)
        design = np.hstack([columns.real / sizes, -columns.imag / sizes, smooth / rows[:, None]])
        if not np.isfinite(design).all():
            return None
        update = ridge(design, (values - modes.values(lags) - smooth @ weights) / rows, tol)
        real, imaginary, more = np.split(update, [len(sizes), 2 * len(sizes)])
        changes, shifts = np.split((real + 1j * imaginary) / sizes, [len(modes.poles)])
        residues, poles = modes.residues + changes, modes.poles + (shifts if iteration else 0)
        # Two spacings may have agreed by chance, on a pole that the kernel does not have.
        matters = np.abs(residues) * sizes[: len(poles)] > tol
        modes = Modes(residues[matters], poles[matters])
        weights += more
    error = np.abs(values - modes.values(lags) - smooth @ weights)
    # A cluster of poles can mimic any slow modulation, but would not serve a later horizon.
    gaps = np.abs(np.subtract.outer(modes.poles, modes.poles))[np.triu_indices(len(modes.poles), 1)]
    are_genuine = (gaps * high > 1).all() and (modes.poles.real * high < 1).all()
    return Modes.collected(*modes) if are_genuine and (error <= LEEWAY * tol * rows).all() else None
