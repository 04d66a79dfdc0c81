"""How the moments of the past change over a step, without the cancellation of a difference.

Over a step τ, the moments of a slab of width w change by about τ/w of their size. Subtracting
them would lose as many digits, and a time derivative divides what is left by τ.
"""

from collections.abc import Callable
from functools import cache
from math import factorial
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legder

from evodg.kernels.base import BaseKernel
from evodg.kernels.diagonal import BITS
from evodg.kernels.functions import NEAR_DIAGONAL
from evodg.kernels.quadrature import Pieces, geometric_panels
from evodg.runtime.arrays import Floats, Indices
from evodg.temporal.interval import Interval
from evodg.temporal.legendre import gauss, legendre, lobatto, projection

# A plain difference serves a slab up to this many steps wide, and loses under two digits.
WIDE = 64
# Without a convolution's structure it also serves lags up to this many steps.
_FAR = 1024
# These nodes resolve a power of the lag to rounding, on a window of this share of the lag.
_NODES, _WINDOW = lobatto(12), 1 / 16
_TO_LEGENDRE = np.linalg.inv(legendre(_NODES, len(_NODES) - 1))
# The most by which the slope of their interpolant magnifies errors in the values.
_SLOPE = 2 * len(_NODES) ** 2
# The relative errors of a kernel's moments, where it is smooth and where it is not.
_SMOOTH, _ROUGH = 4e-16, 1e-12
# Near the diagonal a `Kernel` makes up for the rounding of t, but for this share, in steps of so
# many units in the last place that it can be sampled within them.
_UNCORRECTED, _SAMPLED = 1e-2, 4 * 2**BITS


class Increment(NamedTuple):
    """Values at the stages less that at the slab's start, and what rounding may have added."""

    values: Floats
    rounding: Floats


def difference(kernel: BaseKernel, pieces: Pieces, interval: Interval, values: Floats) -> Increment:
    """Of `values[offset, piece, :]`, which are taken at the start and at the stages."""
    change = values[1:] - values[0]
    slope = np.abs(change).max(axis=(0, 2)) / interval.length
    blur = _blur(kernel, pieces.lag + pieces.width, interval)
    return Increment(change, _SMOOTH * np.abs(values).max(axis=(0, 2)) + blur * slope)


def _blur(kernel: BaseKernel, lags: Floats, interval: Interval) -> Floats:
    """How far rounding moves these lags, as the kernel sees them."""
    if kernel.is_convolution:
        return np.spacing(lags)
    blur = np.spacing(np.maximum(abs(interval.end), lags))
    corrected = (lags < NEAR_DIAGONAL * abs(interval.end)) & (interval.length > _SAMPLED * blur)
    return np.where(corrected, _UNCORRECTED, 1.0) * blur


def of_slabs(
    kernel: BaseKernel, slabs: Pieces, degree: int, interval: Interval, horizon: float
) -> Increment:
    """Of the moments of wide `slabs`, which are seen from the start of `interval`."""
    if kernel.is_convolution:
        return _by_shifting(kernel, slabs, degree, interval.offsets)
    # Each part of a slab is smooth in t for a time in proportion to its own lag.
    first = np.maximum(slabs.lag, np.minimum(_FAR * interval.length, slabs.width) / 4)
    which, low, high = geometric_panels(first, slabs.lag, slabs.width)
    heads = np.flatnonzero(np.diff(which, prepend=-1))
    low[heads] = 0.0
    end = slabs.end[which]
    low, high = end - (end - low), np.where(high < slabs.width[which], end - (end - high), high)
    parts = slabs.take(which)._replace(end=end - low, lag=slabs.lag[which] + low, width=high - low)

    def moments(some: Indices, offsets: Floats) -> Floats:
        return moments_at(kernel, parts.take(some), degree, interval, offsets)

    change, rounding = by_interpolation(kernel, parts, interval, horizon, moments)
    width = slabs.width[which]
    values = np.add.reduceat(_rebased(change, 1 - high / width, parts.width / width), heads, axis=1)
    return Increment(values, np.add.reduceat(rounding, heads))


def moments_at(
    kernel: BaseKernel, pieces: Pieces, degree: int, interval: Interval, offsets: Floats
) -> Floats:
    """The moments of `pieces`, seen `offsets[:, piece]` later, as [offset, piece, degree]."""
    shape = len(offsets), len(pieces.t)
    if 0 in shape:
        return np.empty((*shape, degree + 1))
    later = pieces._replace(
        t=np.broadcast_to(interval.at(offsets), shape).ravel(),
        end=np.tile(pieces.end, shape[0]),
        lag=(offsets + pieces.lag).ravel(),
        width=np.tile(pieces.width, shape[0]),
    )
    return kernel.moments(later, degree).reshape(*shape, degree + 1)


def by_interpolation(
    kernel: BaseKernel,
    pieces: Pieces,
    interval: Interval,
    horizon: float,
    values_at: Callable[[Indices, Floats], Floats],
) -> Increment:
    """Of `values_at(which, offsets)`, from their interpolant in t on a far longer window.

    A window shrinks until the values are smooth on it. What it gives is taken only where the
    plain difference confirms it, as far as that has digits.
    """
    step, left, lags = interval.length, horizon - interval.start, pieces.lag + pieces.width
    values = values_at(np.arange(len(lags)), np.append(0.0, interval.offsets)[:, None])
    plain, rounding = difference(kernel, pieces, interval, values)
    which = np.flatnonzero(lags >= _FAR * step)
    rounding[which] += _ROUGH * np.abs(values[:, which]).max(axis=(0, 2))
    change, allowed = plain.copy(), 10 * rounding
    window = np.minimum(_WINDOW * lags, left + pieces.lag / 2)[which]
    while len(which):
        back = np.maximum(window - left, 0)
        values = values_at(which, window * _NODES[:, None] - back)
        series = np.tensordot(_TO_LEGENDRE, values - values[0], axes=1)
        size, tail = np.abs(values).max(axis=(0, 2)), np.abs(series[-2:]).max(axis=(0, 2))
        shift = _shift(interval.offsets[:, None] / window, len(_NODES) - 1)
        basis = np.einsum("pm,opmn->opn", legendre(back / window, len(_NODES) - 1), shift)
        found = np.einsum("opn,npk->opk", basis, series)
        error = _SLOPE * (tail + _SMOOTH * size) * step / window
        confirmed = np.abs(found - plain[:, which]).max(axis=(0, 2)) <= allowed[which]
        better = confirmed & (error < rounding[which])
        change[:, which[better]], rounding[which[better]] = found[:, better], error[better]
        again = ~(confirmed & (tail <= _ROUGH * size)) & (window > _SLOPE * step)
        which, window = which[again], window[again] / 16
    return Increment(change, rounding)


def _by_shifting(kernel: BaseKernel, slabs: Pieces, degree: int, offsets: Floats) -> Increment:
    """For a convolution the polynomial p moves instead of the kernel, which may thus be rough.

    With lags r from g to h, ∫ (k(r + o) − k(r)) p(r) dr is ∫ k(r) (p(r − o) − p(r)) dr, plus
    ∫ k(r) p(r − o) dr over (h, h + o), less the same over (g, g + o). Each is of the order of o.
    """
    share = offsets[:, None] / slabs.width
    change = np.einsum("pm,opmn->opn", kernel.moments(slabs, degree), _shift(share, degree))
    # Neighbours must agree on their common edge to the last digit, or a jump there counts twice.
    far = slabs.lag + slabs.width
    touching = np.flatnonzero(np.abs(far[1:] - slabs.lag[:-1]) < 1e-3 * slabs.width[1:])
    far[touching + 1] = slabs.lag[touching]
    edges = np.stack([far, slabs.lag])
    lag, width = (a.ravel() for a in np.broadcast_arrays(edges[:, None], offsets[:, None]))
    ends = kernel.moments(Pieces(lag, np.zeros_like(lag), lag, width), degree)
    ends = ends.reshape(2, *share.shape, degree + 1)
    change += _rebased(ends[0], np.zeros_like(share), share)
    change -= _rebased(ends[1], np.ones_like(share), share)
    # Where a jump passes an edge, its place in the step is only as good as the lag.
    around = np.stack([edges * (1 - _SMOOTH), (edges + offsets[-1]) * (1 + _SMOOTH)])
    around[0] = np.where(edges > 0, around[0], around[1])
    jumps = np.ptp(kernel.sample(around, np.zeros_like(around), around), axis=0)
    rounding = np.spacing(edges) * jumps + _SMOOTH * np.abs(ends[:, -1, :, 0])
    return Increment(change, rounding.sum(axis=0))


def _rebased(moments: Floats, low: Floats, size: Floats) -> Floats:
    """Moments over (low, low + size), against the Legendre polynomials of (0, 1) instead."""
    degree = moments.shape[-1] - 1
    basis = legendre(low[..., None] + size[..., None] * gauss(degree + 1)[0], degree)
    return np.einsum("...g,...gn->...n", moments @ projection(degree), basis)


def _shift(by: Floats, degree: int) -> Floats:
    """The S[..., m, n] in P_n(x + by) − P_n(x) = Σ_m P_m(x) S[..., m, n]."""
    return np.tensordot(by[..., None] ** np.arange(1, degree + 1), _taylor(degree), axes=1)


@cache
def _taylor(degree: int) -> Floats:
    """The j-th derivative over j!, for j = 1 … degree, as it acts on Legendre coefficients."""
    terms = np.zeros((degree, degree + 1, degree + 1))
    for j, term in enumerate(terms, 1):
        term[:-j] = legder(np.eye(degree + 1), j, scl=2) / factorial(j)
    return terms
