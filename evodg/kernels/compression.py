"""Sums of exponentials that stand for convolution kernels over a range of lags.

The rates form a geometric ladder that does not depend on the kernel, so that several kernels, and
later fits of the same kernel, share their states. Only the weights are fitted.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid
from scipy.linalg import lstsq

from evodg.kernels.base import BaseKernel
from evodg.kernels.quadrature import Pieces
from evodg.kernels.scanning.confined import Confined
from evodg.kernels.transforms.modes import Modes
from evodg.runtime.arrays import Floats
from evodg.temporal.legendre import lobatto

# A longer Prony series takes fewer states when it is fitted like any other kernel.
_MAX_EXACT_TERMS = 48
_MAX_RATES = 1500
# What has met `tol` at some samples is a miss at others only beyond this multiple.
LEEWAY = 10
# The relative rounding of a phase ω r, in a user's function and in a mode together.
PHASE_ROUNDING = 1e-15


class ExponentialSum(NamedTuple):
    """K_k(r) ≈ Σ_j weights[k, j] exp(−rates[j] r), with increasing rates."""

    rates: Floats
    weights: Floats


def spacings(tol: float) -> list[float]:
    """Logarithms of the ratios between rates, from the coarsest that can reach `tol`.

    The first suits power laws. A single exponential between two rates needs half of it.
    """
    coarsest = math.pi**2 / math.log(100 / tol)
    return [coarsest, coarsest / 1.5, coarsest / 2.1]


def lifetime(tol: float) -> float:
    """The product of rate and lag beyond which an exponential no longer matters."""
    return math.log(1 / tol) + 9


def ladder_of(shortest: float, longest: float, spacing: float, tol: float) -> Floats:
    """The rates for the lags from `shortest` to `longest`. An infinite `spacing` has none."""
    if spacing == np.inf:
        return np.empty(0)
    low, high = math.log(0.2 / longest) / spacing, math.log(lifetime(tol) / shortest) / spacing
    return np.append(0.0, np.exp(spacing * np.arange(math.floor(low), math.floor(high) + 1)))


def fit_exponentials(
    kernels: Sequence[Confined],
    modes: Sequence[Modes],
    shortest: float,
    longest: float,
    spacing: float,
    tol: float,
) -> ExponentialSum | None:
    """A sum that with its `modes` is within `tol` of each kernel between these lags, or None.

    The error at a lag r is measured against the mean of |K| over (0, r).
    """
    fastest = lifetime(tol) / shortest
    known = [_known_terms(kernel, fastest) for kernel in kernels]
    ladder: Floats = np.empty(0)
    if not all(complete for _, _, complete in known):
        ladder = ladder_of(shortest, longest, spacing, tol)
    if len(ladder) > _MAX_RATES:
        return None
    rates = np.unique(np.concatenate([ladder, *(own for _, own, _ in known)]))
    weights = np.zeros((len(kernels), len(rates)))
    # These lags are close enough to show the wiggles of a fit.
    wiggles = np.geomspace(shortest, longest, 32 + int(8 * np.log(longest / shortest) / spacing))
    for kernel, waves, row, (exact, own, complete) in zip(
        kernels, modes, weights, known, strict=True
    ):
        np.add.at(row, np.searchsorted(rates, own), exact)
        lags = np.union1d(wiggles, _telling_lags(kernel, waves, shortest, longest))
        values = kernel.sample(lags, np.zeros_like(lags), lags)
        if not np.isfinite(values).all():
            return None
        scale = running_mean(kernel, lags, values)
        allowed = tol * scale + phase_rounding(waves, lags, scale)
        if len(ladder) and not complete:
            nodes = shortest * (longest / shortest) ** lobatto(5 * len(ladder))
            nodes = np.minimum(nodes, longest)
            rest = kernel.sample(nodes, np.zeros_like(nodes), nodes) - decays(nodes, own) @ exact
            rest -= waves.values(nodes)
            # Rows are weighted for a relative error, and columns by the size that the kernel
            # has where they decay.
            rows = np.interp(nodes, lags, allowed / tol)
            columns = np.interp(1 / np.maximum(ladder, 1 / longest), lags, scale)
            with np.errstate(all="ignore"):
                design, target = decays(nodes, ladder) * columns / rows[:, None], rest / rows
            if not (np.isfinite(design).all() and np.isfinite(target).all()):
                return None
            row[np.searchsorted(rates, ladder)] += columns * ridge(design, target, tol)
        allowed -= _sum_rounding(waves, lags)
        if not _holds(rates, row, lags, values - waves.values(lags), allowed, lifetime(tol)):
            return None
    return ExponentialSum(rates, weights)


def misfit(
    kernels: Sequence[Confined],
    modes: Sequence[Modes],
    fit: ExponentialSum,
    shortest: float,
    tol: float,
) -> float:
    """The largest error of `fit`, measured as when it was made; or zero if that is about `tol`."""
    worst = 0.0
    for kernel, waves, weights in zip(kernels, modes, fit.weights, strict=True):
        lags = _telling_lags(kernel, waves, shortest, kernel.span.length)
        values = kernel.sample(lags, np.zeros_like(lags), lags)
        scale = running_mean(kernel, lags, values)
        errors = np.abs(decays(lags, fit.rates) @ weights + waves.values(lags) - values)
        errors -= phase_rounding(waves, lags, scale)
        worst = max(worst, np.nan_to_num(errors / scale, nan=1).max())
    return worst if worst > LEEWAY * tol else 0.0


def decays(lags: Floats, rates: Floats) -> Floats:
    """exp(−rate lag) as [lag, rate], without the slow arithmetic of subnormal numbers."""
    exponents = np.outer(lags, rates)
    return np.exp(-exponents, where=exponents < 200, out=np.zeros_like(exponents))


def ridge(design: Floats, target: Floats, tol: float) -> Floats:
    """A least-squares solution that stays small where that costs much less than `tol`."""
    count = design.shape[1]
    damped = np.vstack([design, max(1e-3 * tol, 1e-15) * np.eye(count)])
    padded = np.concatenate([target, np.zeros((count, *target.shape[1:]))])
    return lstsq(damped, padded, cond=1e-18, lapack_driver="gelsy")[0]


def phase_rounding(modes: Modes, lags: Floats, scale: Floats) -> Floats:
    """How far the rounding of its phases moves a kernel of this size. No fit can be closer."""
    amplitudes = np.abs(modes.residues) * np.exp(np.outer(lags, modes.poles.real))
    # A cosine is less than twice its mean size. Larger modes cancel, and excuse nothing.
    return PHASE_ROUNDING * lags * (np.minimum(amplitudes, 2 * scale[:, None]) @ modes.poles.imag)


def _sum_rounding(modes: Modes, lags: Floats) -> Floats:
    waves, residues = np.exp(np.outer(lags, modes.poles)), modes.residues
    return 4e-16 * (abs(waves.real) @ abs(residues.real) + abs(waves.imag) @ abs(residues.imag))


def _telling_lags(kernel: Confined, modes: Modes, low: float, high: float) -> Floats:
    """The scan singles out nothing on an oscillation that it cannot resolve, so look all over."""
    lags = kernel.telling_lags(low, high)
    if len(modes.poles):
        lags = np.union1d(lags, np.arange(low, high, kernel.span.spacing())[:-1])
    return lags


def _known_terms(kernel: BaseKernel, fastest: float) -> tuple[Floats, Floats, bool]:
    """The weights and rates of the Prony series in `kernel`, and whether they are all of it."""
    series = [(c, *terms) for c, part in kernel.parts if (terms := part.exponentials)]
    weights = np.concatenate([[], *(factor * own for factor, own, _ in series)])
    rates = np.concatenate([[], *(own for _, _, own in series)])
    alive = rates <= fastest
    if alive.sum() > _MAX_EXACT_TERMS:
        return weights[:0], rates[:0], False
    return weights[alive], rates[alive], len(series) == len(kernel.parts)


def running_mean(kernel: BaseKernel, lags: Floats, values: Floats) -> Floats:
    shortest, zero = lags[:1], np.zeros(1)
    inner = abs(kernel.moments(Pieces(shortest, shortest, zero, shortest), 0).item())
    # Nearly all the mass of r^(−0.999) is inner, and must not excuse a poor tail.
    mass = 0.01 * inner + lags[0] * abs(values[0])
    return (mass + cumulative_trapezoid(np.abs(values), lags, initial=0)) / lags + 1e-290


def _holds(
    rates: Floats, weights: Floats, lags: Floats, values: Floats, allowed: Floats, lifetime: float
) -> bool:
    """Whether the sum meets the values, also after rounding and without its spent terms."""
    for part in np.array_split(np.arange(len(lags)), 1 + len(lags) // 512):
        terms = decays(lags[part], rates)
        spent = np.where(terms < math.exp(-lifetime), terms, 0.0)
        error = np.abs(terms @ weights - values[part]) + (4e-16 * terms + spent) @ np.abs(weights)
        if not (error <= allowed[part]).all():
            return False
    return True
