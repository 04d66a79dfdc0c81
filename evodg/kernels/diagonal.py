"""The mass of a kernel at lags too small to sample, found by extrapolation.

Over the panels [2^k, 2^(k+1)] of lags, a sum of powers and logarithms has integrals that are a
sum of geometric sequences in k. Wynn's epsilon algorithm sums such a series to its end.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from evodg.errors import KernelError
from evodg.runtime.arrays import Floats
from evodg.temporal.legendre import legendre, lobatto, powers_from_end

# The nodes of a panel include its ends, so that no jump hides there. They have few bits, so that
# t − r is exact at the nodes of a panel as low as 2^BITS units in the last place of t.
BITS = 9
NODES = np.round(lobatto(21) * 2**BITS) / 2**BITS
TO_LEGENDRE = np.linalg.inv(legendre(NODES, len(NODES) - 1))
WEIGHTS = TO_LEGENDRE[0]

_LOWEST_LEVEL = -960
# A `Kernel` is extrapolated from so many halving panels: more where the past has room for them.
_FEWEST_LEVELS, _MOST_LEVELS = 12, 36


class Core(NamedTuple):
    """Below the lag `cut` the kernel has the integral `mass`, and grows like r^(order − 1)."""

    cut: Floats
    mass: Floats
    order: Floats

    def moments(self, width: Floats, degree: int) -> Floats:
        """Its share of the Legendre moments over the lags (0, width)."""
        reach = np.minimum(self.cut, width)
        k, order = np.arange(degree + 1), self.order[:, None]
        powers = (reach / width)[:, None] ** k * order / (order + k)
        mass = self.mass * (reach / self.cut) ** self.order
        return mass[:, None] * (powers @ powers_from_end(degree))


def core_of_convolution(
    of_lag: Callable[[Floats], Floats],
    widths: Floats,
    known: dict[tuple[float, float], tuple[float, float]],
) -> Core:
    """The cores for pieces of these widths. `known` keeps results between calls."""
    levels = 16 * ((np.frexp(widths)[1] - 44) // 16)
    cuts = np.ldexp(1.0, levels)
    found = []
    # The value is in the key because a function's parameters may change between runs.
    for level, cut, value in zip(levels, cuts, of_lag(cuts), strict=True):
        if (cut, value) not in known:
            known[cut, value] = _mass_below(of_lag, level)
        found.append(known[cut, value])
    return Core(cuts, *np.reshape(found, (-1, 2)).T)


def _mass_below(of_lag: Callable[[Floats], Floats], level: int) -> tuple[float, float]:
    lows = np.ldexp(1.0, np.arange(level - 1, _LOWEST_LEVEL, -1))
    values = of_lag(lows[:, None] * (1 + NODES))
    # Deep down, a formula may overflow or underflow on the way to a harmless value.
    usable = np.logical_and.accumulate(np.abs(values).max(axis=1) < 1e300)
    if usable.sum() < 8:
        raise KernelError(
            f"The kernel is not finite at the lag t − s = {lows[usable.sum()]:g}. "
            "It must be finite for all s < t."
        )
    sums = values[usable] @ WEIGHTS * lows[usable]
    mass = np.array([sums.sum() + _remainder(sums[None])[0]])
    return mass[0], _order(values[0, -1] * 2 * lows[0], mass)[0]


def core_of_kernel(
    sample: Callable[[Floats, Floats], Floats], t: Floats, width: Floats, start: float
) -> Core:
    """The cores of pieces of these widths at the times t, from `sample(t, s)` for s > `start`."""
    cut = 2**BITS * np.spacing(np.maximum(np.abs(t), width))
    if len(t) == 0:
        return Core(cut, cut, cut)
    later = np.maximum(t, start + 2 ** (_FEWEST_LEVELS + 1) * cut)
    core = _extrapolated(sample, later, cut, start)
    if (later == t).all():
        return core
    # Just after the start there is no room to sample. The shape is that of a moment later, and
    # the size is found at the smallest lag.
    lag = np.spacing(np.maximum(np.abs(t), np.abs(later)))
    t = np.maximum(t, start + lag)
    with np.errstate(all="ignore"):
        size = sample(t, np.maximum(t - lag, start)) / sample(later, later - lag)
    return core._replace(mass=np.where(np.isfinite(size), size, 1.0) * core.mass)


def _extrapolated(
    sample: Callable[[Floats, Floats], Floats], t: Floats, cut: Floats, start: float
) -> Core:
    levels = min(int(np.log2((t - start) / cut).min()) - 1, _MOST_LEVELS)
    # Most kernels are a plain power this close to the diagonal, and a few panels show it.
    lows, values = _ladder(sample, t, cut, 6)
    mass = _geometric_remainder(values @ WEIGHTS * lows)
    if np.isfinite(mass).all():
        return Core(cut, mass, _order(values[:, -1, 0] * cut, mass))
    lows, values = _ladder(sample, t, cut, levels)
    weighted = values * (1 + NODES) * (lows / cut[:, None])[:, :, None]
    mass, moment = _remainder(np.vstack(np.stack([values, weighted]) @ WEIGHTS * lows)).reshape(
        2, -1
    )
    # The power that has the same centre of mass.
    return Core(cut, mass, _order(moment, mass - moment))


def _ladder(
    sample: Callable[[Floats, Floats], Floats], t: Floats, cut: Floats, count: int
) -> tuple[Floats, Floats]:
    """The lowest lags of `count` panels that halve down to `cut`, and the values on each."""
    lows = cut[:, None] * 2.0 ** np.arange(count - 1, -1, -1)
    lags = lows[:, :, None] * (1 + NODES)
    times = np.broadcast_to(t[:, None, None], lags.shape)
    values = sample(times, times - lags)
    if (bad := ~np.isfinite(values)).any():
        raise KernelError(
            f"The kernel is {values[bad][0]} at t = {times[bad][0]:g}, t − s = {lags[bad][0]:g}. "
            "It must be finite for all s < t."
        )
    return lows, values


def _order(numerator: Floats, denominator: Floats) -> Floats:
    """Their quotient, where it can be the order of a power; else that of a constant."""
    with np.errstate(all="ignore"):
        order = numerator / denominator
    return np.where((order > 0) & (order < 16), order, 1.0)


def _geometric_remainder(sums: Floats) -> Floats:
    """The sum of the terms after each row, or NaN where the row is not plainly geometric."""
    with np.errstate(all="ignore"):
        ratios = sums[:, 1:] / sums[:, :-1]
        ratio = ratios[:, -1]
        # What a misjudged ratio costs, against the mass up to lags 2^16 times as large.
        error = np.ptp(ratios, axis=1) / (1 - ratio) * ratio**16
        plain = (ratio > 0) & (ratio < 0.99) & (error < 1e-12)
        remainder = np.where(plain, sums[:, -1] * ratio / (1 - ratio), np.nan)
    return np.where(sums.any(axis=1), remainder, 0.0)


def _remainder(sums: Floats) -> Floats:
    """The sum of the terms that would follow each row of `sums`."""
    scale = np.abs(sums).sum(axis=1, keepdims=True) + 1e-300
    # Partial sums, counted back from the last: their limit is the remainder.
    partial = np.zeros((len(sums), sums.shape[1] + 1), dtype=np.longdouble)
    partial[:, 1:] = -np.cumsum(sums[:, ::-1] / scale, axis=1, dtype=np.longdouble)
    strides = {max(1, sums.shape[1] // groups) for groups in (6, 12, 36)}
    tables = [table for stride in sorted(strides) for table in _shanks(partial[:, ::stride])]
    limits, errors = (np.hstack(columns) for columns in zip(*tables, strict=True))
    deepest = np.hstack([np.arange(limit.shape[1]) == 0 for limit, _ in tables])
    rows = np.arange(len(sums))
    # Noise, as in (t² − s²)^(−1/2), is worst at the smallest lags. Larger lags may overrule
    # them, but only within their own uncertainty.
    best = np.where(deepest, errors, np.inf).argmin(axis=1)
    agrees = np.abs(limits - limits[rows, best, None]) <= 10 * errors[rows, best, None]
    best = np.where(agrees, errors, np.inf).argmin(axis=1)
    limit, error = limits[rows, best], errors[rows, best]
    # A divergent series extrapolates too, to a value of the wrong sign.
    growing = np.abs(sums[:, -1]) > np.abs(sums[:, -5:-1]).max(axis=1)
    diverges = growing & (limit * sums[:, -1] < 0) & (np.abs(limit) > 1e-6)
    if (diverges | (error > 1e-6 * (1 + np.abs(limit)))).any():
        raise KernelError(
            "The kernel cannot be integrated at s = t. It may grow like (t − s)^(−a) with a < 1, "
            "and no faster: a fractional derivative is Memory(Fractional(1 − α), form, "
            'derivative="caputo"). If it varies over lags below 1e-10 t, make it a Convolution.'
        )
    return limit.astype(float) * scale[:, 0]


def _shanks(partial: Floats) -> list[tuple[Floats, Floats]]:
    """The Shanks transforms of each row, of order 0, 1, …, with estimates of their errors."""
    tables: list[tuple[Floats, Floats]] = []
    column, before = partial, np.zeros_like(partial)
    with np.errstate(all="ignore"):
        while column.shape[1] >= 3 and len(tables) < 6:
            changes = np.abs(np.diff(column))
            rounding = 1e-16 * np.abs(partial[:, -changes.shape[1] + 1 :])
            errors = np.maximum(changes[:, 1:], changes[:, :-1]) + rounding
            known = np.isfinite(errors)
            tables.append((np.where(known, column[:, :-2], 0.0), np.where(known, errors, np.inf)))
            for _ in range(2):
                column, before = before[:, 1 : column.shape[1]] + 1 / np.diff(column), column
    return tables
