"""What a tolerance means: the size that errors are held against, and where a run has missed it."""

import math
from collections.abc import Sequence

import numpy as np

from evodg.runtime.arrays import Floats, Indices, State
from evodg.runtime.stats import Unmet

_HEADROOM = 2  # A field that swings about zero has a mean of 0.58 of its amplitude.
_SLACK = 4  # An estimate of up to this many tolerances is no miss: it is known no better.
_DIGIT = 0.3  # The largest relative error of a value that has a correct digit.
_NOISE_BOUND = 16  # The measured noise is a bound, and about this far above the error.
_PAUSE = 16  # Misses within so many of their own lengths of each other are one stretch.


class Yardstick:
    """The size of one field: its largest value, which fades once the field has left it.

    It is the largest mean of the field over the spans of time that end now. The mean is that of the
    square root, so a peak of height h and width w counts as h (w / t)² a time t later. A short
    pulse is thus soon forgotten, a singularity t^−α stays within a fixed factor of the present
    value, and a field that dies away exponentially is not followed down.
    """

    def __init__(self) -> None:
        # The past as (length, ∫ √size) of spans whose means increase. No other can be the best.
        self._spans: list[tuple[float, float]] = []
        self._largest = 0.0

    def after(self, length: float, size: float) -> float:
        """What it would be after a slab of this length, in which the field has this size."""
        _, total, integral = self._best_span(length, size)
        mean = integral / total
        return min(_HEADROOM * mean * mean, max(self._largest, size))

    def add(self, length: float, size: float) -> float:
        """Go past such a slab, and return `after` of it."""
        value = self.after(length, size)
        first, total, integral = self._best_span(length, size)
        self._spans[first:] = [(total, integral)]
        self._largest = max(self._largest, size)
        return value

    def _best_span(self, length: float, size: float) -> tuple[int, float, float]:
        first, integral = len(self._spans), length * math.sqrt(size)
        for earlier, more in reversed(self._spans):
            if more / earlier < integral / length:
                break
            first, length, integral = first - 1, length + earlier, integral + more
        return first, length, integral


class ErrorRecord:
    """The size, the estimated error and the rounding noise of each field in each accepted slab.

    The step control accepts some slabs on trust: that a field will grow, that a shorter step would
    not help. `unmet` judges them all alike, by what the run then did.
    """

    def __init__(
        self,
        names: Sequence[str],
        tol: float,
        atol: Floats,
        initial: Floats,
        has_past: bool = False,
    ) -> None:
        self._names, self._tol, self._atol, self._initial = names, tol, atol, initial
        self._has_past = has_past
        self._yardsticks = [Yardstick() for _ in names]
        self._slabs: list[Floats] = []

    def __len__(self) -> int:
        return len(self._slabs)

    @property
    def last_noise(self) -> Floats:
        return self._slabs[-1][2] if self._slabs else np.zeros(len(self._names))

    def yardsticks(self, length: float, sizes: Floats) -> Floats:
        """The size of each field after one more slab."""
        pairs = zip(self._yardsticks, sizes.tolist(), strict=True)
        fading = [yardstick.after(length, size) for yardstick, size in pairs]
        return np.maximum(fading, self._lasting(self._slabs[0][0] if self._slabs else sizes))

    def add(self, length: float, sizes: Floats, errors: Floats, noise: Floats) -> None:
        known = self._known(sizes, errors, noise).tolist()
        for yardstick, size in zip(self._yardsticks, known, strict=True):
            yardstick.add(length, size)
        self._slabs.append(np.array([sizes, errors, noise]))

    def unmet(self, grid: Sequence[float], lengths: Sequence[float]) -> tuple[Unmet, ...]:
        """The stretches in which a field's error is too large for its size before and after."""
        if not lengths:
            return ()
        # An error may have ended the run between the last estimate and its slab's acceptance.
        sizes, errors, noise = np.array(self._slabs[: len(lengths)]).transpose(1, 2, 0)
        sizes, shares = self._known(sizes, errors, noise), np.array(lengths) / sum(lengths)
        # Rounding can also leave a slab without a jump.
        errors = np.maximum(errors, noise / _NOISE_BOUND)
        means, gathered = sizes @ shares, len(lengths) * (noise @ shares)
        # A field is zero if the rounding of the others or of the past, added up, accounts for it.
        is_zero = (means <= gathered) & (self._has_past or (means > gathered).any())
        found, least = [], np.maximum(means, self._lasting(self._slabs[0][0]))
        for field, (own, error) in enumerate(zip(sizes, errors, strict=True)):
            scale = np.maximum(sweep(lengths, own), sweep(lengths[::-1], own[::-1])[::-1])
            scale = np.maximum(scale, least[field])
            allowed = np.maximum(self._tol * scale, self._atol[field])
            if is_zero[field]:
                allowed = np.maximum(allowed, gathered[field] + _NOISE_BOUND * noise[field])
            missed = np.flatnonzero(error > _SLACK * allowed)
            for slabs in _stretches(missed, np.array(grid)):
                worst = float((error[slabs] / np.maximum(scale, error)[slabs]).max())
                start, end = grid[slabs[0]], grid[slabs[-1] + 1]
                found.append(Unmet(self._names[field], start, end, worst))
        return tuple(found)

    def state(self) -> State:
        return {"record": np.array(self._slabs)}

    def restore(self, state: State, lengths: Sequence[float], latest: Floats) -> None:
        """Without a saved record, the past is taken to be exact and of the `latest` sizes."""
        unknown = [(latest, 0 * latest, 0 * latest)] * len(lengths)
        for length, slab in zip(lengths, state.get("record", unknown), strict=True):
            self.add(length, *slab)

    def _known(self, sizes: Floats, errors: Floats, noise: Floats) -> Floats:
        """The sizes that have a correct digit. That of an impulse has none, and counts as 0."""
        return sizes * (np.maximum(errors, noise) <= max(_DIGIT, _SLACK * self._tol) * sizes)

    def _lasting(self, first: Floats) -> Floats:
        """An initial value that the first slab bears out is no impulse, and does not fade."""
        return np.minimum(self._initial, first)


def _stretches(slabs: Indices, grid: Floats) -> list[Indices]:
    starts, ends = grid[slabs], grid[slabs + 1]
    lengths = ends - starts
    is_apart = starts[1:] - ends[:-1] > _PAUSE * np.maximum(lengths[1:], lengths[:-1])
    return np.split(slabs, 1 + np.flatnonzero(is_apart)) if len(slabs) else []


def sweep(lengths: Sequence[float], sizes: Floats) -> Floats:
    """The yardstick of a field after each of the slabs with these lengths and sizes."""
    yardstick = Yardstick()
    return np.array(list(map(yardstick.add, lengths, sizes.tolist())))


def ratio(errors: Floats, allowed: Floats) -> Floats:
    """errors / allowed, from 0 to a finite number however small `allowed` is."""
    errors = np.maximum(errors, 0)
    with np.errstate(invalid="ignore"):
        ratios = errors / np.maximum(allowed, 1e-100 * errors + np.finfo(float).tiny)
    return np.nan_to_num(ratios, nan=1e100)  # What is not a number must not pass for small.
