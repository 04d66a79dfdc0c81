"""What a scan of the data over the whole run tells before the steps get there.

Data come in channels, such as the load of one equation.
"""

import math
from collections.abc import Callable

import numpy as np

from evodg.runtime.arrays import Floats
from evodg.temporal.accuracy import sweep
from evodg.temporal.interval import Interval

_NEGLIGIBLE = 1e-13  # A smaller share of the data's peak may be all rounding, as in 1 + tanh.
_WAIVED = 32  # The relative error that passes there.
_GRAINS = 128  # Errors of so many times the data's measured rounding pass, so that steps can grow.
_HALVINGS = 44  # They take the spacing of the samples down to the rounding of t.
_STRAIGHT = 64  # Smooth data that change by one part in this bend by less than one part in this.
_DENSITY = 25  # Samples in the longest step.
_MOST_SAMPLES = 5000
_ZOOMS = 24  # Halvings of the spacing around a peak that the samples do not resolve.
_MOST_PEAKS = 12  # The sharpest are taken at a time: noise has a peak at every other sample.
_PAUSE = 1 / 8  # A rise is over when the data do not double in this share of the run.
_STEEPEST = 30  # The growth within a slab that starts from nothing counts as exp of this.

# The largest |value|, the sum and the Euclidean length of each channel, as [time, 3, channel].
Sampler = Callable[[Floats], Floats]


class Outlook:
    """Samples of the data from `start` to `end`, closer around each sharp peak."""

    def __init__(self, sample: Sampler, start: float, end: float, longest: float) -> None:
        count = min(round(_DENSITY * (end - start) / longest), _MOST_SAMPLES)
        # An irrational offset keeps the samples off the times at which data are singular.
        times = start + (end - start) * (np.arange(count) + math.sqrt(0.2)) / count
        self._times, self._samples = _zoomed(sample, times)
        levels = self._samples[:, 0]
        self._reached = np.maximum.accumulate(levels)
        # A short peak says little about the size that errors long before it are held against.
        lengths = np.gradient(self._times)[::-1].tolist()
        felt = np.array([sweep(lengths, channel[::-1])[::-1] for channel in levels.T]).T
        self._coming = np.minimum(self._tops(_PAUSE * (end - start)), felt)
        self._grains = [_grain(sample, self._times, own, i) for i, own in enumerate(levels.T)]

    def rounding(self, interval: Interval, before: Floats, now: Floats) -> Floats:
        """The share of each channel that is, or may be, rounding in the foot of a rise.

        `before` and `now` are the largest values that the run has met by the slab's two ends.
        """
        shares = np.zeros_like(now)
        for channel in np.flatnonzero(now).tolist():
            level = float(now[channel])
            faint = _NEGLIGIBLE * self._growth(interval, channel, before[channel], level)
            shares[channel] = max(_GRAINS * self._grains[channel] / level, faint * (faint > 1))
        return np.minimum(shares, _WAIVED)

    def surprise(self, interval: Interval, at_stages: Floats) -> float:
        """The time of the sample in the slab that lies furthest from the stages' polynomial.

        It is NaN if rounding accounts for all of them.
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
        return float(times[shares.argmax()]) if shares.max() > _NEGLIGIBLE else math.nan

    def _growth(self, interval: Interval, channel: int, before: float, level: float) -> float:
        """By how much the answer to a channel will still grow, if that is far below its peak."""
        here = min(int(np.searchsorted(self._times, interval.end)), len(self._times) - 1)
        coming = self._coming[here, channel]
        if level >= _NEGLIGIBLE * coming:
            return 1.0
        rise = math.log(coming) - math.log(level)
        top = self._times[np.searchsorted(self._reached[:, channel], coming / 2)]
        own = math.log(level) - math.log(before) if before else _STEEPEST
        # A field may be a second derivative of the data. Where these rise faster than they will,
        # as a power of t does, it has less growth ahead than they have.
        pace = min(own, _STEEPEST) * (top - interval.start) / (rise * interval.length)
        return math.exp(min(rise - 2 * math.log(max(pace, 1)), 2 * _STEEPEST))

    def _tops(self, pause: float) -> Floats:
        """For each sample, the level at which the rise that it belongs to is over."""
        reached, last = self._reached, len(self._times) - 1
        later = np.minimum(np.searchsorted(self._times, self._times + pause), last)
        goes_on = (reached[later] / 2 > reached) | (reached < _NEGLIGIBLE * reached[-1])
        ends = np.where(goes_on, last, later[:, None])
        return np.take_along_axis(reached, np.minimum.accumulate(ends[::-1])[::-1], axis=0)


def _grain(sample: Sampler, times: Floats, levels: Floats, channel: int) -> float:
    """The height of the stairs in which rounding makes a channel rise, where it stops being faint.

    That is 1e-16 of the peak in 1 + tanh, and next to nothing in a Gaussian.
    """
    faint = _NEGLIGIBLE * float(levels.max())
    first = int(np.argmax(levels > faint))
    if not faint or first == len(times) - 1:
        return 0.0
    low, high = times[max(first - 1, 0)], times[first]
    for _ in range(_HALVINGS // 2 if first else 0):
        middle = (low + high) / 2
        is_above = sample(np.array([middle]))[0, 0, channel] > faint
        low, high = (low, middle) if is_above else (middle, high)
    offsets = (times[first + 1] - high) / 2.0 ** np.arange(_HALVINGS)
    level, *near = sample(high + np.append(0, offsets))[:, 0, channel]
    changes = np.array(near) - level
    bends, changes = np.abs(changes[:-1] - 2 * changes[1:]), np.abs(changes[:-1])
    is_stair = (bends > changes / _STRAIGHT) & (np.maximum(bends, changes) < faint / _STRAIGHT)
    return float(bends[is_stair].max(initial=0.0))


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
