"""sup_t ∫ |K(t, s)| e^(−ρ(t − s)) ds, for a kernel of two variables that may have narrow peaks."""

from collections.abc import Callable, Sequence
from functools import cached_property, reduce

import numpy as np
from scipy.signal import find_peaks

from evodg.errors import KernelError
from evodg.kernels.base import BaseKernel
from evodg.kernels.functions import Kernel
from evodg.kernels.quadrature import Pieces
from evodg.kernels.scanning.confined import BANDS, Confined
from evodg.kernels.scanning.survey import GAPS, nodes
from evodg.runtime.arrays import Floats

# The integral is taken at so many even times, at so many peaks at most, and then closer and closer
# around the best of them.
_TIMES, _MOST_PEAKS, _ZOOMS = 33, 256, 3
# Before this share of the starting time has passed, there is nothing to integrate.
_EARLIEST = 1e-12
# Less prominent peaks, against the largest value, are rounding.
_PROMINENCE = 1e-9

# |K| e^(−ρ lag), from t, s, the lag and ρ.
Weighted = Callable[[Floats, Floats, Floats, float], Floats]


class Supremum:
    """Finds the features of `kernels`, of which `weighted` is made, once for all ρ."""

    def __init__(self, kernels: Sequence[Confined], weighted: Weighted) -> None:
        self._kernels, self._weighted = kernels, weighted
        self._span = kernels[0].span
        self._known_cuts: dict[float, Floats] = {}

    def __call__(self, rho: float, suspects: Floats) -> float:
        """The supremum, which may be reached near the `suspects`: rows of a time and a radius."""
        span = self._span
        kernel = Confined(Kernel(lambda t, s: self._weighted(t, s, t - s, rho)), span)
        first_step = max(span.shortest, _EARLIEST * abs(span.start))
        earliest = span.start + min(first_step / 2, span.length / 256)
        even, radius = np.linspace(earliest, span.end, _TIMES, retstep=True)
        t, radii = np.vstack([np.column_stack([even, np.full(_TIMES, radius)]), suspects]).T
        largest = 0.0
        for _ in range(1 + _ZOOMS):
            t = np.clip(t, earliest, span.end)
            values = integrals(kernel, span.start, t, [self._cuts_at(time) for time in t])
            best = int(values.argmax())
            largest = max(largest, float(values[best]))
            t, radii = t[best] + radii[best] * np.linspace(-1, 1, 9), np.full(9, radii[best] / 4)
        return largest

    @cached_property
    def peaks(self) -> Floats:
        """The times at which |K| peaks, on lines of constant s or lag, and the peaks' widths."""
        span, found = self._span, []
        lag = span.spacing() / 2
        cuts = united([kernel.cuts_along(lag) for kernel in self._kernels])
        t = self._times(span.start + lag, cuts)
        found.append(peaks_of(t, self._weighted(t, t - lag, np.full_like(t, lag), 0.0)))
        for index in range(BANDS):
            bands = [kernel.band(index) for kernel in self._kernels]
            sources, cuts = bands[0][0], united([cuts for _, cuts in bands])
            # Within the band a table of values has to do. It overlaps with the scan that follows.
            low, high = span.share(sources[:2])
            within = span.time(low + (high - low) * np.arange(0.5, len(sources) + 2))
            found.append(self._peaks_on(sources, within[within < span.end]))
            if sources[-1] < within[-3] < span.end:
                found.append(self._peaks_on(sources, self._times(within[-3], cuts)))
        peaks = np.vstack(found)
        peaks = peaks[np.argsort(-peaks[:, 2])]
        # Many lines cross one ridge.
        _, distinct = np.unique(
            np.round(peaks[:, 0] / lag) + np.round(2 * span.steps * span.share(peaks[:, 0])),
            return_index=True,
        )
        return peaks[np.sort(distinct)[:_MOST_PEAKS], :2]

    def _cuts_at(self, t: float) -> Floats:
        if t not in self._known_cuts:
            own = [kernel.cuts_at(t, self._span.spacing()) for kernel in self._kernels]
            self._known_cuts[t] = united([*own, self._short_lags])
        return self._known_cuts[t]

    @cached_property
    def _short_lags(self) -> Floats:
        """Short lags are scanned more finely than the rest, at one time for all."""
        span = self._span
        cuts = united([kernel.cuts_at(span.end, span.shortest) for kernel in self._kernels])
        return (
            cuts[cuts < span.steps * span.spacing()] if span.shortest < span.spacing() else cuts[:0]
        )

    def _peaks_on(self, sources: Floats, times: Floats) -> Floats:
        t, s = np.meshgrid(times, sources)
        values, past = np.zeros_like(t), s < t
        values[past] = self._weighted(t[past], s[past], (t - s)[past], 0.0)
        return peaks_of(times, np.nan_to_num(values, posinf=0.0).mean(axis=0))

    def _times(self, first: float, cuts: Floats) -> Floats:
        span = self._span
        doublings = first + GAPS * span.spacing() * 2.0 ** np.arange(64)
        cuts = np.union1d(cuts, doublings)
        return nodes(
            np.concatenate([[first], cuts[(cuts > first) & (cuts < span.end)], [span.end]])
        )


def integrals(kernel: BaseKernel, start: float, t: Floats, cuts: Sequence[Floats]) -> Floats:
    """∫ K(t, s) ds from `start` to each t, with its own cuts; infinite if that does not exist."""
    edges = [np.r_[0, own[own < end], end] for own, end in zip(cuts, t - start, strict=True)]
    which = np.repeat(np.arange(len(t)), [len(own) - 1 for own in edges])
    lags, widths = (
        np.concatenate([own[:-1] for own in edges]),
        np.concatenate([*map(np.diff, edges)]),
    )
    try:
        pieces = Pieces(t[which], t[which] - lags, lags, widths)
        return np.bincount(which, kernel.moments(pieces, 0)[:, 0]).astype(float)
    except KernelError:
        return np.full_like(t, np.inf)


def united(cuts: Sequence[Floats]) -> Floats:
    return reduce(np.union1d, cuts)


def peaks_of(x: Floats, values: Floats) -> Floats:
    """Rows of the place, the width and the prominence of each peak."""
    values = np.nan_to_num(values, posinf=0.0)
    least = _PROMINENCE * values.max() + 1e-300
    at, found = find_peaks(values, prominence=least, width=0)
    left, right = (np.interp(found[side], range(len(x)), x) for side in ("left_ips", "right_ips"))
    return np.column_stack([x[at], right - left, found["prominences"]])
