"""Where to cut a function of the lag, so that no feature of it hides between nodes.

Adaptive quadrature works from the top down, and never learns of a bump between its first nodes.
A survey works from the bottom up: it samples everywhere, on leaves a few steps wide, and joins
neighbours for as long as one polynomial meets the values of both.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import null_space
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from evodg.kernels.diagonal import NODES, TO_LEGENDRE
from evodg.runtime.arrays import Floats, Mask
from evodg.temporal.legendre import legendre

# A panel is this many times as wide as the widest gap between its nodes, and a little more.
GAPS = 12

_TOLERANCE = 1e-13
# Noise in the values is no feature. It shows in all of so many leaves in a row, and makes a pair
# miss its polynomial by up to this multiple of a leaf's last coefficients.
_NOISY_LEAVES, _NOISE_FACTOR = 9, 100
# Within one piece, a misfit beyond this is a kink or a jump.
_MOST_NOISE = 1e-8

# These take the values of two neighbours to those of their union, and to what it leaves out.
_HALVES = legendre(np.append(NODES, 1 + NODES) / 2, len(NODES) - 1)
_JOIN = (legendre(NODES, len(NODES) - 1) @ np.linalg.pinv(_HALVES)).T
_MISFIT = null_space(_HALVES.T)


def survey(
    f: Callable[[Floats], Floats], length: float, finest: float, coarsest: float, density: int
) -> Floats:
    """Lags in (0, `length`] between which, and between doublings of the lag, f is smooth.

    Around a jump or a kink they enclose a single leaf. The lag r is sampled at distances of
    r / `density`, kept between `finest` and `coarsest`. `f(lags)` may put an axis of several
    functions in front.
    """
    cuts = [np.empty(0)]
    values: Floats = np.empty((1, 0, len(NODES)))
    noise: Floats = np.empty((1, 0))
    for level in range(math.ceil(math.log2(length / (GAPS * min(finest, coarsest)))), 1, -1):
        width, have = math.ldexp(length, -level), values.shape[1]
        count = 2**level
        if 2 * width <= GAPS * coarsest:
            count = min(count, 2 * math.ceil(max(density, 2 * GAPS) / GAPS))
        # The pieces are numbered from 1. The first leaf, at lag zero, is never sampled.
        if count > have + 1:
            lags = width * (np.arange(have + 1, count)[:, None] + NODES)
            leaves = f(lags).reshape(-1, *lags.shape)
            values = np.concatenate([values, leaves], axis=1) if have else leaves
            noise = np.concatenate([noise, _noise(leaves)], axis=1) if have else _noise(leaves)
        # Piece 1 is a whole doubling, and has no neighbour to join.
        pairs = values[:, 1:].reshape(len(values), -1, 2, len(NODES))
        noise = np.maximum(noise[:, 1::2], noise[:, 2::2])
        values, ended = _joined(pairs, noise)
        cuts.append(width * (np.flatnonzero(ended) + np.array([[2], [3]])).ravel())
    return np.unique(np.concatenate(cuts))


def probed(f: Callable[[Floats], Floats], length: float, cuts: Floats, probes: Floats) -> Floats:
    """The `cuts` of a survey, and those of the lags `probes` at which f belies its pieces."""
    if len(probes) == 0:
        return cuts
    doublings = np.ldexp(length, -np.arange(math.ceil(math.log2(length / probes.min())) + 2))
    edges = np.union1d(cuts, doublings)
    widths, piece = np.diff(edges), np.searchsorted(edges, probes) - 1
    values = f(edges[:-1, None] + widths[:, None] * NODES).reshape(-1, len(widths), len(NODES))
    basis = legendre((probes - edges[piece]) / widths[piece], len(NODES) - 1)
    with np.errstate(all="ignore"):
        series, size = values @ TO_LEGENDRE.T, _size(values)
        noise = np.minimum(_NOISE_FACTOR * _size(series[..., -3:]), _MOST_NOISE * size)
        errors = np.einsum("lpn,pn->lp", series[:, piece], basis) - f(probes[None])[..., 0, :]
        belied = np.abs(errors) > (_TOLERANCE * size + noise + 1e-290)[:, piece]
    return np.union1d(cuts, probes[maximum_filter1d(belied.any(axis=0), 3)])


def nodes(cuts: Floats) -> Floats:
    """The nodes of the pieces between `cuts`, in increasing order."""
    return np.append(cuts[:-1, None] + np.outer(np.diff(cuts), NODES[:-1]), cuts[-1:])


def _noise(leaves: Floats) -> Floats:
    """The relative size of the noise around each leaf."""
    with np.errstate(all="ignore"):
        tails = _size(leaves @ TO_LEGENDRE[-3:].T) / _size(leaves)
    return minimum_filter1d(np.where(tails > 0, tails, 0.0), _NOISY_LEAVES)


def _joined(pairs: Floats, noise: Floats) -> tuple[Floats, Mask]:
    """The values of each union, which are NaN unless it is smooth, and which pieces end here."""
    both = pairs.reshape(*noise.shape, -1)
    with np.errstate(all="ignore"):
        allowed = (_TOLERANCE + _NOISE_FACTOR * noise) * _size(both) + 1e-290
        rough = ~(_size(both @ _MISFIT) < allowed)
        unions = both @ _JOIN
    unions[rough] = np.nan
    ended = np.zeros(pairs.shape[:-1], dtype=bool)
    ended[rough] = np.isfinite(pairs[rough]).all(axis=-1)
    return unions, ended.any(axis=0)


def _size(values: Floats) -> Floats:
    return np.abs(values) @ np.ones(values.shape[-1])
