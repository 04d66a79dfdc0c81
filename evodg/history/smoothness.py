"""Whether a kernel is close to a polynomial in s on a stretch of the past, from now on."""

import math
from functools import partial

import numpy as np

from evodg.kernels.scanning.confined import BANDS, Confined
from evodg.kernels.scanning.survey import GAPS
from evodg.runtime.arrays import Floats, Mask
from evodg.temporal.interval import rounding
from evodg.temporal.legendre import lobatto

# The last two coefficients of an interpolant exceed its error by about this factor.
TAIL = 30.0

# A scan takes so many pieces of time at once, and gives up for now after so many in all.
_PIECES_AT_ONCE, _MOST_PIECES = 64, 4096
# At this `tol` a rule has nodes as close as those of a survey.
_SURVEY_TOL = 1e-10
# The samples for a stretch's own lines, if its edges need fewer.
_OWN_SAMPLES = 2**12
# What is smooth over the lag divided by this cannot hide from the samples in time.
_VISIBLE = 16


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
    """Tests one kernel against its own values, up to the end of its span."""

    def __init__(self, kernel: Confined, tol: float) -> None:
        self._kernel, self._span = kernel, kernel.span
        self._tol = tol
        self._rule, self._in_time = PanelRule(tol), PanelRule(min(tol, _SURVEY_TOL))

    def floor(self, now: float, shortest: float) -> float:
        """A size below which the kernel's values add little to the memory that it has by now."""
        lags = np.geomspace(shortest, now - self._span.start, 48)
        values = np.abs(self._kernel.sample(np.array(now), now - lags, lags))
        values[~np.isfinite(values)] = 0.0
        lower = np.minimum(values[1:], values[:-1])
        return max((lower @ np.diff(lags) + lower[0] * shortest) / self._span.length, 1e-290)

    def rough_until(
        self, ends: Floats, checks: Floats, now: float, step: float, floor: float, leeway: float = 1
    ) -> float:
        """A time before which no panel can stand for the stretch between `ends`; or −∞.

        The kernel's interpolant is compared with its values at `checks`, which lie in (0, 1). Time
        is scanned back from the horizon, and more finely wherever a survey has found a feature or
        a kink could slip between the samples. `step` is the shortest nearby.
        """
        end, width = ends[1], ends[1] - ends[0]
        # A run's lags are rounded, and may lie on either side of a jump at the first or the last.
        slack = rounding(self._span.start, now)
        nearest = max(now - end - slack, (now - end) / 2)
        farthest = self._span.end - end + rounding(self._span.start, self._span.end)
        compare = partial(self._compare, end, width, floor, leeway * self._tol)
        for gap in (nearest, farthest):
            # A feature that neither enters nor leaves the panel meets no node by itself.
            within = self._lags_within(gap, width)
            if compare(np.array([gap]), np.append(checks, within))[2].any():
                return now + max(nearest, width) / 4
        tripling = np.geomspace(nearest, farthest, 2 + int(math.log(farthest / nearest, 3)))
        cuts = np.append(self._kernel.cuts, self._cuts_in_time(ends, now, step) - end)
        cuts = np.union1d(tripling, cuts[(cuts > nearest) & (cuts < farthest)])
        pieces, latest = np.column_stack([cuts[:-1], np.diff(cuts)]), -np.inf
        for _ in range(_MOST_PIECES // _PIECES_AT_ONCE):
            pieces, (low, size) = pieces[:-_PIECES_AT_ONCE], pieces[-_PIECES_AT_ONCE:].T
            gaps = low[:, None] + size[:, None] * self._in_time.nodes
            own, allowed, rough = compare(gaps, checks)
            latest = float(gaps[rough].max(initial=latest))
            with np.errstate(all="ignore"):
                tails = np.abs(own.transpose(0, 2, 1) @ self._in_time.tail).max(axis=(1, 2))
            again = (tails > TAIL * allowed.max(axis=1)) & (size > 2 * width)
            quarters = low[again, None] + size[again, None] * np.arange(4) / 4
            finer = np.column_stack([quarters.ravel(), np.repeat(size[again] / 4, 4)])
            pieces = np.vstack([pieces, finer])
            pieces = pieces[pieces.sum(axis=1) > latest]
            if len(pieces) == 0:
                return latest if np.isinf(latest) else max(now, end + latest)
        return max(now, end + pieces[-1, 0])

    def _lags_within(self, gap: float, width: float) -> Floats:
        """The places in the panel at which to see the features of convolutions, after `gap`."""
        first, last = np.searchsorted(self._kernel.cuts, [gap, gap + width])
        if first == last:
            return np.empty(0)
        return 1 - (self._kernel.telling_lags(gap, gap + width) - gap) / width

    def _cuts_in_time(self, ends: Floats, now: float, step: float) -> Floats:
        """The times at which a kernel of two variables has features on the stretch, or near it."""
        kernel, span = self._kernel, self._span
        if kernel.is_convolution:
            return np.empty(0)
        first, last = np.minimum(BANDS * span.share(ends), BANDS - 1).astype(int)
        # A survey leaves out its first leaf, and sees little in the next: so the stretch's own
        # reaches well beyond the start of the bands', and has a cut after its first.
        leaf = GAPS * span.spacing()
        beyond = min(float(span.time((last + 1.5) / BANDS)) + 4 * leaf, span.end)
        cuts, scans = [ends[1:] + min(GAPS * step, leaf)], [(ends[1], beyond, step)]
        for sources, own in map(kernel.band, range(first, last + 1)):
            cuts.append(own)
            # A narrow ridge that crosses a line of the band passes here a little sooner or later.
            wide = np.maximum((own[1:] - sources[-1]) / _VISIBLE, 2 * leaf)
            narrow, margin = own[1:][np.diff(own) < wide], 2 * np.ptp(sources)
            if len(narrow):
                since = max(ends[1], narrow[0] - margin - 3 * leaf)
                scans.append((since, min(narrow[-1] + margin, span.end), span.spacing()))
        for since, until, finest in scans:
            if until > now:
                sources = kernel.sources(ends, since, until, _OWN_SAMPLES)
                cuts.append(kernel.cuts_between(sources, since, until, finest))
        return np.concatenate(cuts)

    def _compare(
        self, end: float, width: float, floor: float, tol: float, gaps: Floats, checks: Floats
    ) -> tuple[Floats, Floats, Mask]:
        """At each time end + gap: the values at the nodes, the error allowed, and if it is more."""
        depths, count = width * (1 - np.append(self._rule.nodes, checks)), len(self._rule.nodes)
        values = self._kernel.sample(
            (end + gaps)[..., None], end - depths, gaps[..., None] + depths
        )
        own = values[..., :count]
        with np.errstate(all="ignore"):
            allowed = tol * np.maximum(np.abs(own).max(axis=-1), floor)
            error = np.abs(own @ self._rule.basis(checks).T - values[..., count:]).max(axis=-1)
            error = np.maximum(error, np.abs(own @ self._rule.tail).max(axis=-1) / TAIL)
        return own, allowed, ~(error < allowed)
