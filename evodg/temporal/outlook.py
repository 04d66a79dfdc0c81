"""What a scan of the data over the whole run tells before the steps get there.

Data come in channels, such as the load of one equation. All of this is a guess for choosing steps.
"""

import math
from collections.abc import Callable

import numpy as np

from evodg.runtime.arrays import Floats
from evodg.temporal.accuracy import sweep
from evodg.temporal.interval import Interval

NEGLIGIBLE = 1e-13  # A smaller share of the data's peak may be all rounding, as in 1 + tanh.

_DENSITY = 25  # Samples in the longest step.
_MOST_SAMPLES = 5000
_ZOOMS = 24  # Halvings of the spacing around a peak that the samples do not resolve.
_MOST_PEAKS = 12  # The sharpest are taken at a time: noise has a peak at every other sample.
_PAUSE = 1 / 8  # A rise is over when the data do not double in this share of the run.
_STEEPEST = 30  # The growth within a slab that starts from nothing counts as exp of this.

# The largest |value| and the sum of each channel at some times, as [time, 2, channel].
Sampler = Callable[[Floats], Floats]


class Outlook:
    """Samples of the data from `start` to `end`, closer around each sharp peak."""

    def __init__(self, sample: Sampler, start: float, end: float, longest: float) -> None:
        count = min(round(_DENSITY * (end - start) / longest), _MOST_SAMPLES)
        # An irrational offset keeps the samples off the times at which data are singular.
        times = start + (end - start) * (np.arange(count) + math.sqrt(0.2)) / count
        self._times, self._samples = _zoomed(sample, times)
        self._pause = _PAUSE * (end - start)
        levels = self._samples[:, 0]
        self._reached = np.maximum.accumulate(levels)
        # A short peak says little about the size that errors long before it are held against.
        lengths = np.gradient(self._times)[::-1].tolist()
        felt = np.array([sweep(lengths, channel[::-1])[::-1] for channel in levels.T]).T
        self._coming = np.minimum(self._tops(), felt)

    def growth(self, interval: Interval, before: Floats, now: Floats) -> Floats:
        """By how much the answer to each channel will still grow, if the slab is in a pulse's foot.

        `before` and `now` are the largest values that the run has met by the slab's two ends.
        """
        here = min(int(np.searchsorted(self._times, interval.end)), len(self._times) - 1)
        earlier = self._reached[np.searchsorted(self._times, interval.start - self._pause)]
        growth = np.ones_like(now)
        for channel, (level, coming) in enumerate(zip(now, self._coming[here], strict=True)):
            is_rising = level > earlier[channel] or level < NEGLIGIBLE * coming
            if is_rising and 0 < 2 * level < coming:
                rise = math.log(coming) - math.log(level)
                top = self._times[np.searchsorted(self._reached[:, channel], coming / 2)]
                own = math.log(level / before[channel]) if before[channel] else _STEEPEST
                # A field may be a second derivative of the data. Where these rise faster than they
                # will, as a power of t does, it has less growth ahead than they have.
                pace = min(own, _STEEPEST) * (top - interval.start) / (rise * interval.length)
                growth[channel] = math.exp(min(rise - 2 * math.log(max(pace, 1)), 2 * _STEEPEST))
        return growth

    def surprise(self, interval: Interval, at_stages: Floats, tol: float) -> float:
        """The time of the sample in the slab that lies furthest from the stages' polynomial.

        It is NaN if none lies further than `tol`.
        """
        ends = interval.start + interval.margin, interval.end - interval.margin
        inside = slice(*np.searchsorted(self._times, ends))
        times, samples = self._times[inside], self._samples[inside]
        if not len(times):
            return math.nan
        basis = interval.rule.basis((times - interval.start) / interval.length)
        gaps = np.abs(samples - np.tensordot(basis, at_stages, 1))
        sizes = np.abs(np.concatenate([samples, at_stages])).max(axis=(0, 1))
        shares = np.divide(gaps, sizes, out=np.zeros_like(gaps), where=sizes > 0).max(axis=(1, 2))
        return float(times[shares.argmax()]) if shares.max() > tol else math.nan

    def _tops(self) -> Floats:
        """For each sample, the level at which the rise that it belongs to is over."""
        reached, last = self._reached, len(self._times) - 1
        later = np.minimum(np.searchsorted(self._times, self._times + self._pause), last)
        goes_on = (reached[later] > 2 * reached) | (reached < NEGLIGIBLE * reached[-1])
        ends = np.where(goes_on, last, later[:, None])
        return np.take_along_axis(reached, np.minimum.accumulate(ends[::-1])[::-1], axis=0)


def _zoomed(sample: Sampler, times: Floats) -> tuple[Floats, Floats]:
    """The samples, with more on both sides of each peak that a neighbour is far below."""
    samples = sample(times)
    for _ in range(_ZOOMS):
        levels = samples[:, 0]
        left, own, right = levels[:-2], levels[1:-1], levels[2:]
        is_peak = (own >= np.maximum(left, right)) & (own > 0)
        drops = np.divide(np.minimum(left, right), own, out=np.ones_like(own), where=is_peak)
        drops = drops.min(axis=1)
        peaks = np.argsort(drops, kind="stable")[: min(np.count_nonzero(drops < 0.5), _MOST_PEAKS)]
        gaps = np.union1d(peaks, peaks + 1)
        if not len(more := np.setdiff1d((times[gaps] + times[gaps + 1]) / 2, times)):
            break
        times, samples = np.append(times, more), np.concatenate([samples, sample(more)])
        order = np.argsort(times)
        times, samples = times[order], samples[order]
    return times, samples
