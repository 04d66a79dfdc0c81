"""Whether a kernel is close to a polynomial in s on a stretch of the past, from now on."""

import math

import numpy as np

from evodg.kernels.base import BaseKernel
from evodg.runtime.arrays import Floats, Mask
from evodg.temporal.legendre import lobatto

# The last two coefficients of an interpolant exceed its error by about this factor.
TAIL = 30.0

_SURVEY_LAGS = 8192
_MAX_SCAN_PANELS = 4096


class PanelRule:
    """Interpolation on [0, 1] that reaches `tol` as the distance to a singularity quadruples.

    Narrower panels with fewer nodes would hold more vectors in all. `tail` takes values at the
    `nodes` to the last two Chebyshev coefficients.
    """

    def __init__(self, tol: float) -> None:
        self.nodes = lobatto(math.ceil(math.log(1 / tol) / math.log(3)) + 2)
        self._to_chebyshev = np.linalg.inv(self._chebyshev(self.nodes))
        self.tail = self._to_chebyshev[-2:].T

    def basis(self, x: Floats) -> Floats:
        """The Lagrange basis at x, along a new last axis."""
        return self._chebyshev(x) @ self._to_chebyshev

    def halves(self, split: float) -> Floats:
        """The nodes of the two panels that meet at `split`."""
        return np.append(split * self.nodes, split + (1 - split) * self.nodes)

    def _chebyshev(self, x: Floats) -> Floats:
        angles = np.arccos(np.clip(2 * x - 1, -1, 1))
        return np.cos(angles[..., None] * np.arange(len(self.nodes)))


class Smoothness:
    """Tests one kernel, on the span (start, horizon), against its own values."""

    def __init__(self, kernel: BaseKernel, start: float, horizon: float, tol: float) -> None:
        self._kernel = kernel
        self._start, self._horizon = start, horizon
        self._tol = tol
        self._rule = PanelRule(tol)
        self._features = self._survey()

    def floor(self, now: float, shortest: float) -> float:
        """A size below which the kernel's values add little to the memory that it has by now."""
        lags = np.geomspace(shortest, now - self._start, 48)
        values = np.abs(self._kernel.sample(np.array(now), now - lags, lags))
        values[~np.isfinite(values)] = 0.0
        mass = np.minimum(values[1:], values[:-1]) @ np.diff(lags) + values[0] * shortest
        return max(mass / (self._horizon - self._start), 1e-290)

    def rough_until(self, edges: Floats, now: float, floor: float) -> float:
        """A time before which one panel cannot replace the two between `edges`; or −∞.

        The kernel's interpolant is compared with its values at the nodes of the two. Time is
        scanned up to the horizon, and more finely wherever a kink or a wave could slip between
        the samples.
        """
        end, width = edges[2], edges[2] - edges[0]
        children = self._rule.halves((edges[1] - edges[0]) / width)
        nearest, farthest = now - end, self._horizon - end
        for gap in (nearest, farthest):
            # A feature that neither enters nor leaves the panel meets no node by itself.
            features = 1 - (self._features - gap) / width
            checks = np.append(children, features[(features > 0) & (features < 1)])
            if self._compare(end, width, np.array([gap]), checks, floor)[2].any():
                return now + max(nearest, width) / 4
        tripling = np.geomspace(nearest, farthest, 2 + int(math.log(farthest / nearest, 3)))
        inside = (self._features > nearest) & (self._features < farthest)
        cuts = np.union1d(tripling, self._features[inside])
        low, size, latest = cuts[:-1], np.diff(cuts), -np.inf
        while len(low):
            if len(low) > _MAX_SCAN_PANELS:
                return end + low[len(low) // 2]
            gaps = low[:, None] + size[:, None] * self._rule.nodes
            own, allowed, rough = self._compare(end, width, gaps, children[1::2], floor)
            latest = float(gaps[rough].max(initial=latest))
            with np.errstate(all="ignore"):
                in_time = np.abs(own.transpose(0, 2, 1) @ self._rule.tail).max(axis=(1, 2))
            again = (in_time > TAIL * allowed.max(axis=1)) & (size > 2 * width)
            again &= low + size > latest
            low = (low[again, None] + size[again, None] * np.arange(4) / 4).ravel()
            size = np.repeat(size[again] / 4, 4)
        return end + latest

    def _compare(
        self, end: float, width: float, gaps: Floats, checks: Floats, floor: float
    ) -> tuple[Floats, Floats, Mask]:
        """At each time end + gap: the values at the nodes, the error allowed, and if it is more."""
        depths, count = width * (1 - np.append(self._rule.nodes, checks)), len(self._rule.nodes)
        t = np.minimum(end + gaps, self._horizon)[..., None]
        values = self._kernel.sample(t, end - depths, gaps[..., None] + depths)
        own = values[..., :count]
        with np.errstate(all="ignore"):
            allowed = self._tol * np.maximum(np.abs(own).max(axis=-1), floor)
            error = np.abs(own @ self._rule.basis(checks).T - values[..., count:]).max(axis=-1)
            error = np.maximum(error, np.abs(own @ self._rule.tail).max(axis=-1) / TAIL)
        return own, allowed, ~(error < allowed)

    def _survey(self) -> Floats:
        """Lags that cut the kernel into smooth pieces, so that no scan steps over a narrow bump."""
        span = self._horizon - self._start

        def at(lags: Floats) -> Floats:
            return self._kernel.sample(np.array(self._horizon), self._horizon - lags, lags)

        dense = at(span * (np.arange(_SURVEY_LAGS) + 0.5) / _SURVEY_LAGS)
        floor = np.abs(dense[np.isfinite(dense)]).sum() / _SURVEY_LAGS
        cuts, pieces, count = [], np.arange(1, 2), 2
        while count <= _SURVEY_LAGS // 32:
            samples = dense.reshape(count, -1)[pieces]
            inside = (np.arange(samples.shape[1]) + 0.5) / samples.shape[1]
            own = at(span * (pieces[:, None] + self._rule.nodes) / count)
            with np.errstate(all="ignore"):
                error = np.abs(own @ self._rule.basis(inside).T - samples).max(axis=1)
                allowed = TAIL * self._tol * np.maximum(np.abs(own).max(axis=1), floor)
                rough = pieces[~(error <= allowed)]
            cuts.append(span * (rough[:, None] + [0, 0.5, 1]).ravel() / count)
            # The piece at lag zero is always halved; a scan works its way out from there too.
            pieces, count = np.concatenate([[1], 2 * rough, 2 * rough + 1]), 2 * count
        return np.unique(np.concatenate(cuts))
