"""Z(t) = ∫ K(t, s) dV(s), for a kernel that is no convolution.

On a slab, dV is a jump at its start and a polynomial V′. The stages take the values of Z. What
these miss of its mean over the slab is added as an impulse at the start, where it arises: from a
singular kernel, or from one that relaxes before the first stage. Without that, the former would
cost order, and the latter, a viscosity, would not resist a jump. For a smooth Z it is O(τ^(2q+1)).
"""

import math
from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.polynomial.legendre import legder

from evodg.errors import KernelError
from evodg.history.direct import DirectHistory
from evodg.history.fast import NOTHING, FastHistory
from evodg.history.increments import WIDE, moments_at
from evodg.history.panels import Panels
from evodg.kernels.base import BaseKernel, Combination
from evodg.kernels.functions import Kernel
from evodg.kernels.quadrature import Pieces
from evodg.kernels.scanning.confined import Confined, Span
from evodg.runtime.arrays import Floats, State, Vectors
from evodg.temporal.interval import Interval
from evodg.temporal.legendre import gauss, legendre

# With so many Gauss points beyond q, the mean of what lies a step or more back is right to 1e-10.
_FAR_POINTS = 6
_LONG = 1 / 16  # of the run. The kernel may vary much in a longer step, which takes twice as many.
# Nearer slabs take panels that shrink fourfold towards the start, so often. Their errors cancel
# but for the kink of V there, which is as small as the error of the scheme. After a far thinner
# slab there are more of them.
_LEVELS, _MOST_LEVELS, _NEAR_POINTS = 6, 24, 4
_THINNEST_PANEL = 2**14  # in units in the last place of t, which keeps its points apart


class Differentials(DirectHistory):
    """Keeps for each slab the jump at its start, and the q Legendre coefficients of V′."""

    last: Floats | float = 0.0  # V at the end of the past

    def rows_of(self, interval: Interval, stages: Floats) -> Floats:
        return _differential(interval) @ (stages - self.last)

    def accept(self, interval: Interval, stages: Floats) -> None:
        super().accept(interval, stages)
        self.last = stages[-1].copy()

    def quadrature(self, widths: Floats, count: int) -> tuple[Floats, Floats]:
        points, weights = gauss(count)
        rule = np.zeros((len(widths), 1 + count, self.q + 1))
        rule[:, 0, 0] = 1.0
        rule[:, 1:, 1:] = (widths * weights)[:, :, None] * legendre(points, self.q)[:, :-1]
        return np.append(0.0, points), rule

    def state(self) -> State:
        return super().state() | {"last": Vectors(self.last + np.zeros(self.size))}

    def restore(self, state: State) -> None:
        super().restore(state)
        self.last = np.asarray(state["last"])


class StieltjesHistory(FastHistory):
    """Z at the stages is `past` + `coupling` V. Without `tol`, nothing is compressed."""

    _keeps = Differentials
    _recent: Differentials

    def __init__(
        self,
        kernels: Sequence[BaseKernel],
        q: int,
        size: int,
        span: tuple[float, float],
        tol: float | None,
        *,
        grid: Floats | None = None,
    ) -> None:
        self._is_direct, self._long = tol is None, _LONG * (span[1] - span[0])
        super().__init__(kernels, q, size, span, tol or 0.0, grid=grid)
        backwards = Span(-span[1], -span[0], None if grid is None else -grid[::-1])
        self._mirrors = [Confined(_mirrored(kernel), backwards) for kernel in kernels]
        # A slab's own weights of its jump serve both `coupling` and `past`.
        self._jumps: dict[int, tuple[Interval, Floats]] = {}

    def coupling(self, k: int, interval: Interval) -> Floats:
        """What multiplies V at the stages, for kernel k."""
        kernel, q = self._recent.kernels[k], self._recent.q
        weights = np.empty((q + 1, q + 1))
        weights[:, 0] = self._own_jump(k, interval)
        if q:
            nodes, shares = _near_rule(interval, self._density(interval))
            offsets = np.append(interval.offsets, interval.length * nodes)
            t = interval.at(offsets)
            moments = kernel.moments(Pieces(t, t, np.zeros_like(t), offsets), q - 1)
            points, factors = gauss(q)
            # From the Legendre polynomials of each piece to those of the slab.
            values = moments * (2 * np.arange(q) + 1) @ legendre(points, q - 1).T * factors
            basis = legendre(np.outer(offsets / interval.length, points), q - 1)
            slopes = np.einsum("og,ogn->on", values, basis)
            weights[:, 1:] = _with_mean(interval, slopes[: q + 1], shares @ slopes[q + 1 :])
        return weights @ _differential(interval)

    def past(self, interval: Interval) -> Floats:
        """The rest of Z, as [kernel, stage, dof]. Leaves no trace."""
        recent, kernels = self._recent, range(len(self._mirrors))
        slabs = recent.slabs(interval)
        past = recent.rows.combine(np.stack([self._of_slabs(k, slabs, interval) for k in kernels]))
        if isinstance(panels := self._distant, Panels) and panels.vectors:
            past += panels.rows.combine(self._of_panels(panels, interval))
        jumps = np.stack([self._own_jump(k, interval) for k in kernels])
        return past - jumps[:, :, None] * recent.last

    def accept(self, interval: Interval, stages: Floats) -> None:
        if self._is_direct:
            self._recent.accept(interval, stages)
        else:
            super().accept(interval, stages)

    def _parts(self, kernel: BaseKernel, span: tuple[float, float]) -> tuple[BaseKernel, ...]:
        return NOTHING, kernel

    def _density(self, interval: Interval) -> int:
        return 1 + (interval.length > self._long)

    def _own_jump(self, k: int, interval: Interval) -> Floats:
        if k not in self._jumps or self._jumps[k][0] is not interval:
            s, lag = np.array([interval.start]), np.zeros(1)
            values = self._at_sources(k, s, lag, interval, interval.offsets)
            weights = _with_mean(interval, values, self._mean_at_sources(k, s, lag, interval))
            self._jumps[k] = interval, weights[:, 0]
        return self._jumps[k][1]

    def _of_slabs(self, k: int, slabs: Pieces, interval: Interval) -> Floats:
        """What multiplies each row of the slabs, as [stage, slab, row]."""
        kernel, q = self._recent.kernels[k], self._recent.q
        weights, near = np.empty((q + 1, len(slabs.t), q + 1)), slabs.lag < interval.length
        density = self._density(interval)
        graded = _near_rule(interval, density, *slabs.width[-1:].tolist())
        for which, (nodes, shares) in (near, graded), (~near, gauss(q + density * _FAR_POINTS)):
            some, offsets = slabs.take(which), np.append(interval.offsets, interval.length * nodes)
            s, lags = some.end - some.width, some.lag + some.width
            values = np.empty((len(offsets), len(s), q + 1))
            values[..., 0] = self._at_sources(k, s, lags, interval, offsets)
            if q:
                values[..., 1:] = moments_at(kernel, some, q - 1, interval, offsets[:, None])
            mean = np.tensordot(shares, values[q + 1 :], axes=1)
            if which is near:
                mean[:, 0] = self._mean_at_sources(k, s, lags, interval)
            weights[:, which] = _with_mean(interval, values[: q + 1], mean)
        return weights

    def _of_panels(self, panels: Panels, interval: Interval) -> Floats:
        """What multiplies each row of the panels, as [kernel, stage, panel, node]."""
        q, (s, lags) = self._recent.q, panels.sources(interval.start)
        nodes, shares = gauss(q + self._density(interval) * _FAR_POINTS)
        values = panels.weights(interval, np.append(interval.offsets, interval.length * nodes))
        weights, near = [], lags < interval.length
        for k, own in enumerate(values):
            mean = np.tensordot(shares, own[q + 1 :], axes=1)
            mean[near] = self._mean_at_sources(k, s[near], lags[near], interval)
            weights.append(_with_mean(interval, own[: q + 1], mean))
        return np.stack(weights)

    def _at_sources(
        self, k: int, s: Floats, lags: Floats, interval: Interval, offsets: Floats
    ) -> Floats:
        """K(a + offset, s), as [offset, source], where a − s are the `lags`."""
        t = np.maximum(interval.at(offsets), np.nextafter(interval.start, np.inf))
        values = self._recent.kernels[k].sample(t[:, None], s, offsets[:, None] + lags)
        for stage, source in np.argwhere(~np.isfinite(values))[:1]:
            raise KernelError(
                f"The kernel is {values[stage, source]} at t = {t[stage]:g}, s = {s[source]:g}. "
                'With derivative="inside" it must be finite for all s < t, the first time too.'
            )
        return values

    def _mean_at_sources(self, k: int, s: Floats, lags: Floats, interval: Interval) -> Floats:
        """The mean of K(·, s) over the slab, however sharp it is at the start."""
        if len(s) == 0:
            return np.empty(0)
        ends, widths = np.full_like(s, -interval.start), np.full_like(s, interval.length)
        return self._mirrors[k].moments(Pieces(-s, ends, lags, widths), 0)[:, 0] / interval.length


def _mirrored(kernel: BaseKernel) -> BaseKernel:
    """K(−s, −t), whose moments are those of K in its first argument."""

    def mirror(part: BaseKernel) -> BaseKernel:
        return part if part.is_convolution else Kernel(lambda t, s: part.sample(-s, -t, t - s))

    return Combination(tuple((factor, mirror(part)) for factor, part in kernel.parts))


def _differential(interval: Interval) -> Floats:
    """From the stages to the value at the start, and to the Legendre coefficients of the slope."""
    rule = interval.rule
    slope = legder(rule.to_legendre[-1], scl=2 / interval.length)[: rule.degree]
    return np.vstack([rule.at_start, slope])


def _with_mean(interval: Interval, values: Floats, mean: Floats) -> Floats:
    """`values` at the stages, with the impulse at the start that gives their polynomial `mean`."""
    rule = interval.rule
    # The slope of the polynomial that rises from 0 at the start to 1 at all stages.
    others = 1 - rule.nodes[:, None] / rule.nodes + np.eye(len(rule.nodes))
    missing = mean - np.tensordot(rule.to_legendre[-1, 0], values, axes=1)
    return values + np.multiply.outer(others.prod(axis=1) / rule.nodes, missing)


def _near_rule(interval: Interval, density: int, before: float = math.inf) -> tuple[Floats, Floats]:
    """For a slab that follows one of the width `before`."""
    leap = math.log(max(interval.length / (WIDE * before), 1.0), 4)
    thinnest = _THINNEST_PANEL * math.ulp(interval.start)
    room = (math.log(interval.length) - math.log(thinnest)) / math.log(4)
    levels = max(int(min(room, _LEVELS + 2 * leap, _MOST_LEVELS)), 0)
    return _graded_gauss(levels, interval.rule.degree, density)


@cache
def _graded_gauss(levels: int, q: int, density: int) -> tuple[Floats, Floats]:
    """The last panel has most of the slab, and the points of a far one."""
    edges = np.append(0.0, 4.0 ** np.arange(-levels, 1))
    rules = [gauss(q + density * _NEAR_POINTS)] * levels + [gauss(q + density * _FAR_POINTS)]
    panels = list(zip(edges, np.diff(edges), rules, strict=False))
    points = np.concatenate([low + width * nodes for low, width, (nodes, _) in panels])
    return points, np.concatenate([width * weights for _, width, (_, weights) in panels])
