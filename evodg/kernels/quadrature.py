"""Adaptive quadrature of a kernel against Legendre polynomials, on many pieces at once."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from evodg.errors import KernelError
from evodg.kernels.diagonal import NODES, TO_LEGENDRE, WEIGHTS, Core
from evodg.runtime.arrays import Floats, Indices, Mask
from evodg.temporal.legendre import gauss, legendre

_SPLIT = np.linspace(0, 1, 5)
_MAX_PANELS = 2**19
_BATCH = 2048
_EPS = np.finfo(float).eps

# Splitting a panel at a kink leaves one rough child. Where all are rough, split after split, and
# yet the misfit is tiny, it is noise in the kernel's values. These misfits pass after 0, 1, …
# such splits.
_NOISE = np.array([0, 0, 1e-12, 2e-11, 2e-11, 1e-9])

Sampler = Callable[[Indices, Floats], Floats]


class Pieces(NamedTuple):
    """Intervals (end − width, end) of s, each seen from a time t.

    `lag` is t − end, formed so that it keeps its digits. It is zero on the diagonal. No panel
    reaches across one of the lags `cuts`, which increase. The kernel need not exist before the
    time `start`, which by default is the earliest that a piece reaches.
    """

    t: Floats
    end: Floats
    lag: Floats
    width: Floats
    cuts: Floats = np.empty(0)
    start: float | None = None

    def take(self, which: Indices | Mask | slice) -> "Pieces":
        columns = self.t, self.end, self.lag, self.width
        t, end, lag, width = (column[which] for column in columns)
        return self._replace(t=t, end=end, lag=lag, width=width)


def integrate(
    pieces: Pieces, degree: int, sample: Sampler, *, core: Core, blur: Floats, tolerance: float
) -> Floats:
    """The Legendre moments of each piece, to `tolerance` times its ∫|K|.

    `sample(which, u)` gives the kernel at s = end − u, a row for each entry of `which`. `core`
    stands for the innermost lags of the pieces on the diagonal. `blur` is the size of a time
    whose rounding reaches the kernel's argument.
    """
    moments = np.zeros((len(pieces.t), degree + 1))
    first = pieces.lag.copy()
    if (diagonal := first == 0).any():
        first[diagonal] = core.cut
        moments[diagonal] = core.moments(pieces.width[diagonal], degree)
    # Batches keep the samples in the cache, and the number of panels bounded.
    for start in range(0, len(first), _BATCH):
        batch = slice(start, start + _BATCH)
        which, low, high = geometric_panels(first[batch], pieces.lag[batch], pieces.width[batch])
        panels = _cut(pieces, which + start, low, high)
        _refine(moments, pieces, sample, *panels, blur, tolerance)
    return moments


def geometric_panels(first: Floats, lag: Floats, width: Floats) -> tuple[Indices, Floats, Floats]:
    """Panels in u = r − lag, from the lag r = `first` on, over each of which r at most doubles."""
    doublings = np.ceil(np.log2((lag + width) / first)).astype(int)
    counts = np.maximum(doublings, lag > 0)
    which, level = _numbered(counts)
    inner = np.ldexp(first[which], level)
    high = np.where(level == counts[which] - 1, width[which], 2 * inner - lag[which])
    return which, inner - lag[which], high


def _cut(
    pieces: Pieces, which: Indices, low: Floats, high: Floats
) -> tuple[Indices, Floats, Floats]:
    """The panels, divided at the cuts that fall into them."""
    if len(pieces.cuts) == 0:
        return which, low, high
    lag = pieces.lag[which]
    first = np.searchsorted(pieces.cuts, lag + low, side="right")
    inside = np.maximum(np.searchsorted(pieces.cuts, lag + high) - first, 0)
    panel, part = _numbered(inside + 1)
    cuts = pieces.cuts.take(first[panel] + part - 1, mode="clip") - lag[panel]
    lows = np.where(part == 0, low[panel], np.clip(cuts, low[panel], high[panel]))
    return which[panel], lows, np.where(part == inside[panel], high[panel], np.roll(lows, -1))


def _numbered(counts: Indices) -> tuple[Indices, Indices]:
    """For groups of so many members: the group of each member, and its number within it."""
    group = np.repeat(np.arange(len(counts)), counts)
    return group, np.arange(len(group)) - (np.cumsum(counts) - counts)[group]


def _refine(
    moments: Floats,
    pieces: Pieces,
    sample: Sampler,
    which: Indices,
    low: Floats,
    high: Floats,
    blur: Floats,
    tolerance: float,
) -> None:
    """Add the panels' moments, splitting each panel until a polynomial resolves the kernel."""
    mass = np.abs(moments[:, 0])
    streak = np.zeros(len(which), dtype=int)
    are_children = False
    while len(which):
        size = high - low
        u = low[:, None] + size[:, None] * NODES
        values = sample(which, u)
        masses = np.abs(values) @ WEIGHTS * size
        if not np.isfinite(masses).all():
            raise _not_finite(pieces, which, u, values)
        misfit = np.abs(values @ TO_LEGENDRE[-3:].T).max(axis=1) * size
        total = (mass + np.bincount(which, masses, len(mass)))[which]
        rough = misfit > np.maximum(tolerance, _NOISE[streak]) * total + 1e-300
        if rough.any():
            # The rounding of the argument, times the slope, is noise that no split removes.
            argument = np.maximum(blur[which], pieces.lag[which] + high)
            rough &= misfit > 4 * _EPS * argument * np.ptp(values, axis=1)
        if not rough.any():
            _add_panels(moments, pieces.width[which], which, low, size, values)
            return
        done = ~rough
        _add_panels(
            moments, pieces.width[which[done]], which[done], low[done], size[done], values[done]
        )
        mass += np.bincount(which[done], masses[done], len(mass))
        if are_children:
            all_rough = np.repeat(rough.reshape(-1, 4).all(axis=1), 4)
            streak = np.where(all_rough, np.minimum(streak + 1, len(_NOISE) - 1), 0)
        edges = low[rough, None] + size[rough, None] * _SPLIT
        which, streak = np.repeat(which[rough], 4), np.repeat(streak[rough], 4)
        low, high, are_children = edges[:, :-1].ravel(), edges[:, 1:].ravel(), True
        if len(which) > _MAX_PANELS:
            raise KernelError(
                f"The kernel cannot be integrated near the lag t − s = "
                f"{pieces.lag[which[0]] + low[0]:g}, at t = {pieces.t[which[0]]:g}: it is noisy, "
                "or oscillates thousands of times in a step. Smooth it, or take shorter steps."
            )


def _add_panels(
    moments: Floats, width: Floats, which: Indices, low: Floats, size: Floats, values: Floats
) -> None:
    degree = moments.shape[1] - 1
    points, weighted, whole = _rules(degree)
    shares = values @ whole
    if (partial := size != width).any():
        u = low[partial, None] + size[partial, None] * points
        basis = legendre(1 - u / width[partial, None], degree)
        shares[partial] = np.einsum("pg,pgn->pn", values[partial] @ weighted, basis)
    for n in range(degree + 1):
        moments[:, n] += np.bincount(which, shares[:, n] * size, len(moments))


@cache
def _rules(degree: int) -> tuple[Floats, Floats, Floats]:
    """Gauss points, the map from samples to weighted values there, and that to a whole piece's
    moments."""
    points, weights = gauss((len(NODES) + degree + 1) // 2)
    weighted = (legendre(points, len(NODES) - 1) @ TO_LEGENDRE).T * weights
    return points, weighted, weighted @ legendre(1 - points, degree)


def _not_finite(pieces: Pieces, which: Indices, u: Floats, values: Floats) -> KernelError:
    row, column = np.unravel_index(np.argmin(np.isfinite(values)), values.shape)
    t, s = pieces.t[which[row]], pieces.end[which[row]] - u[row, column]
    return KernelError(
        f"The kernel is {values[row, column]} at t = {t:g}, s = {s:g} (lag "
        f"{pieces.lag[which[row]] + u[row, column]:g}). It must be finite for all s < t."
    )
