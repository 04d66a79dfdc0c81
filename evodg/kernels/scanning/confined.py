"""A kernel on the span of one run: sampled nowhere else, and searched there for narrow features."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np

from evodg.kernels.base import BaseKernel, evaluate
from evodg.kernels.functions import Convolution
from evodg.kernels.gauss_rule import GaussRule
from evodg.kernels.quadrature import Pieces
from evodg.kernels.scanning.survey import nodes, probed, survey
from evodg.runtime.arrays import Floats

# A run whose steps are not known is at first taken to have this many.
EXPECTED_STEPS = 1024
# However short the steps, a scan across the span has so many samples in all, or so many for each
# step if that is more. A convolution needs just one scan, and can afford more than a line can.
_LAG_SAMPLES, _LINE_SAMPLES = (2**17, 16), (2**13, 2)
# It is never scanned more coarsely than this either, nor below this share of the span.
_FEWEST_LAG_SAMPLES, _SMALLEST_LAG = 2**14, 2.0**-60
# A kernel of two variables is scanned along lines of constant s. The steps are dealt into this
# many bands, with lines on their edges, and as many within as this number of samples pays for.
BANDS, _BAND_SAMPLES = 32, 2**16
# Lines are scanned in groups of about this many samples, which bounds the work arrays.
_AT_ONCE = 2**14
# Lags below this many units in the last place of t are too coarse to be scanned.
_RESOLVED = 2**12


@dataclass(frozen=True, eq=False)
class Span:
    """The times of a run, and what is known of its steps: the whole grid, or about their number."""

    start: float
    end: float
    grid: Floats | None = None
    expected_steps: int = EXPECTED_STEPS

    @property
    def length(self) -> float:
        return self.end - self.start

    @property
    def steps(self) -> int:
        return self.expected_steps if self.grid is None else len(self.grid) - 1

    @cached_property
    def shortest(self) -> float:
        """The shortest step, as far as it matters."""
        known = 0.0 if self.grid is None else float(np.diff(self.grid).min())
        return max(known, _SMALLEST_LAG * self.length)

    def spacing(self, samples: tuple[int, int] = _LINE_SAMPLES) -> float:
        """The distance between the samples of a scan across the span."""
        return max(self.shortest, self.length / max(samples[0], samples[1] * self.steps))

    @cached_property
    def fine_times(self) -> Floats:
        """The ends and the middles of the known steps that are shorter than `spacing`."""
        if self.grid is None:
            return np.empty(0)
        steps = np.diff(self.grid)
        fine = steps < self.spacing()
        return np.unique(self.grid[:-1][fine] + np.outer([0, 0.5, 1], steps[fine]))

    def time(self, share: float | Floats) -> Floats:
        """When this share of the steps is done."""
        return np.asarray(np.interp(share, *self._progress))

    def share(self, time: Floats) -> Floats:
        """The inverse of `time`."""
        return np.interp(time, *self._progress[::-1])

    @cached_property
    def _progress(self) -> tuple[Floats, Floats]:
        times = np.array([self.start, self.end]) if self.grid is None else self.grid
        return np.linspace(0, 1, len(times)), times


@dataclass(frozen=True, eq=False)
class Confined(BaseKernel):
    """`kernel` for start ≤ s ≤ t ≤ end. Its moments miss nothing that `cuts` encloses."""

    kernel: BaseKernel
    span: Span
    _bands: dict[int, tuple[Floats, Floats]] = field(default_factory=dict, init=False, repr=False)

    @property
    def is_convolution(self) -> bool:
        return self.kernel.is_convolution

    @property
    def parts(self) -> tuple[tuple[float, BaseKernel], ...]:
        return self.kernel.parts

    def sample(self, t: Floats, s: Floats, lag: Floats) -> Floats:
        span = self.span
        if not self.is_convolution:
            t, s = np.minimum(t, span.end), np.maximum(s, span.start)
        return self.kernel.sample(t, s, np.minimum(lag, span.length))

    def moments(self, pieces: Pieces, degree: int) -> Floats:
        cuts = self.cuts if self.is_convolution else np.union1d(self.cuts, pieces.cuts)
        # Rounding takes the first slab a little beyond the longest lag, in the last step.
        room = np.nextafter(self.span.length - pieces.width, 0)
        lag = np.where(room > 0, np.minimum(pieces.lag, room), pieces.lag)
        width = np.minimum(pieces.width, self.span.length)
        t = np.minimum(pieces.t, self.span.end)
        return self.kernel.moments(Pieces(t, pieces.end, lag, width, cuts, self.span.start), degree)

    @cached_property
    def cuts(self) -> Floats:
        """The lags that cut the user's own convolutions into smooth pieces."""
        span, cuts = self.span, np.empty(0)
        coarsest = min(span.spacing(_LAG_SAMPLES), span.length / _FEWEST_LAG_SAMPLES)
        inner = self.kernel.kernel if isinstance(self.kernel, GaussRule) else self.kernel
        for _, part in inner.parts:
            if isinstance(part, Convolution):
                of_lag = partial(evaluate, part.f)
                found = survey(of_lag, span.length, span.shortest, coarsest, span.steps)
                cuts = np.union1d(cuts, found)
        return cuts

    def telling_lags(self, low: float, high: float) -> Floats:
        """Lags from `low` to `high` whose values show every feature that `cuts` encloses."""
        doublings = low * 2.0 ** np.arange(math.ceil(math.log2(high / low)))
        cuts = np.union1d(self.cuts, doublings)
        return nodes(np.concatenate([[low], cuts[(cuts > low) & (cuts < high)], [high]]))

    def cuts_at(self, t: float, finest: float) -> Floats:
        """The lags that cut K(t, ·) into smooth pieces."""
        if self.is_convolution:
            return self.cuts

        def line(r: Floats) -> Floats:
            return self.sample(np.array(t), t - r, r)

        probes = t - self.span.fine_times[::-1]
        return np.union1d(self.cuts, self._survey(line, t, t - self.span.start, finest, probes))

    def cuts_between(self, sources: Floats, since: float, until: float, finest: float) -> Floats:
        """The times that cut each K(·, s) likewise. No source s may be later than `since`."""

        def lines(s: Floats, r: Floats) -> Floats:
            return self.sample(since + r, s, (since - s) + r)

        probes, length = self.span.fine_times - since, until - since
        groups = np.clip(len(sources) * length / self.span.spacing() // _AT_ONCE, 1, len(sources))
        cuts = [
            self._survey(partial(lines, group), since, length, finest, probes)
            for group in np.array_split(sources[:, None, None], int(groups))
        ]
        return since + np.unique(np.concatenate(cuts))

    def cuts_along(self, lag: float) -> Floats:
        """The times that cut K(t, t − `lag`) likewise."""
        span, since = self.span, self.span.start + lag

        def line(r: Floats) -> Floats:
            return self.sample(since + r, span.start + r, np.full_like(r, lag))

        probes = span.fine_times - since
        return since + self._survey(line, since, span.end - since, span.spacing(), probes)

    def sources(self, ends: Floats, since: float, until: float, samples: int) -> Floats:
        """Values of s between `ends`: one in each step, if lines for all cost so many samples."""
        span = self.span
        low, high, first, last = span.share(np.r_[ends, since, until])
        cost = max((until - since) / span.spacing(), (last - first) * span.steps, 1)
        count = int(min((high - low) * span.steps, samples / cost))
        return np.clip(span.time(np.linspace(low, high, 2 + count)), *ends)

    def band(self, index: int) -> tuple[Floats, Floats]:
        """The lines of a band, and their cuts in time from its end on."""
        if index not in self._bands:
            span = self.span
            ends = span.time(np.array([index, index + 1]) / BANDS)
            sources = self.sources(ends, ends[1], span.end, _BAND_SAMPLES)
            cuts = self.cuts_between(sources, ends[1], span.end, span.spacing())
            self._bands[index] = sources, cuts
        return self._bands[index]

    def _survey(
        self, f: Callable[[Floats], Floats], t: float, length: float, finest: float, probes: Floats
    ) -> Floats:
        span, blur = self.span, _RESOLVED * math.ulp(t)
        if length <= blur:
            return np.empty(0)
        finest, coarsest = max(finest, span.shortest, blur), max(span.spacing(), blur)
        cuts = survey(f, length, finest, coarsest, span.steps)
        return probed(f, length, cuts, probes[(probes > blur) & (probes <= length)])
