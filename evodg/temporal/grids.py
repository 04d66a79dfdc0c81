"""Time grids that are known in advance."""

import math
from collections.abc import Sized
from dataclasses import replace
from typing import Any

import numpy as np

from evodg.errors import InputError
from evodg.runtime.arguments import real_number, whole_number
from evodg.runtime.arrays import Floats, State
from evodg.temporal.interval import ROUNDING, Interval, rounding
from evodg.temporal.radau import MAX_DECAY

MAX_STEPS = 10**7
MIN_STEP = 1e-200
# The rounding of MAX_STEPS equal steps, as a share of one. A step that seems to have more was not
# computed from the grid's start, as in a grading towards 0.
_MAX_DRIFT = 2e-8
_UNEVEN = 0.2  # A grid is uneven if more than this share of its steps differ from the one before.


def graded(T: float, steps: int, exponent: float) -> Floats:
    """The grid T (m / steps)^exponent, m = 0 … steps, which resolves a singular start.

    A solution that starts as t^α regains order q + 1 at all times for exponent ≥ (q + 1) / α.
    """
    T = real_number("T", T, above=0)
    steps = whole_number("steps", steps, at_least=1, at_most=MAX_STEPS)
    exponent = real_number("exponent", exponent, above=0)
    times = T * (np.arange(steps + 1) / steps) ** exponent
    if times[1] < MIN_STEP:
        raise InputError(
            f"exponent={exponent:g} makes the first of {steps} steps shorter than {MIN_STEP:g}. "
            "Use a smaller exponent."
        )
    return times


def checked_grid(times: Any) -> Floats:
    """`times` as an increasing array of at least two finite numbers."""
    wanted = "times must be an increasing sequence such as np.linspace(0, T, steps + 1)"
    try:
        if isinstance(times, Sized) and len(times) > MAX_STEPS + 1:
            raise InputError(
                f"times has {len(times) - 1:,} steps, and the limit is {MAX_STEPS:,}. "
                "Take fewer steps of a higher degree q."
            )
        grid = np.array(times if isinstance(times, np.ndarray) else list(times))
        grid = grid.astype(float, casting="unsafe" if grid.dtype == object else "same_kind")
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(f"{wanted}, not {times!r:.80}.") from error
    if grid.ndim != 1 or len(grid) < 2:
        raise InputError(f"{wanted}, with at least two entries. Its shape is {grid.shape}.")
    if not np.isfinite(grid).all():
        m = np.argmin(np.isfinite(grid))
        raise InputError(f"times must be finite, but times[{m}] is {grid[m]}.")
    steps = np.diff(grid)
    if (short := steps < MIN_STEP).any():
        m = np.argmax(short)
        cause = "times must increase" if steps[m] <= 0 else f"steps must exceed {MIN_STEP:g}"
        raise InputError(
            f"{cause}, but times[{m}] = {grid[m]:.17g} and times[{m + 1}] = {grid[m + 1]:.17g}."
        )
    return grid


class FixedSteps:
    """Hands out the intervals of a grid."""

    def __init__(self, times: Any, q: int, rho: float) -> None:
        self.grid = checked_grid(times)
        self.start, self.end = float(self.grid[0]), float(self.grid[-1])
        self.count = len(self.grid) - 1
        self._q, self._rho = q, rho
        lengths = np.diff(self.grid)
        blur = 2 * ROUNDING * np.spacing(np.maximum(np.abs(self.grid[2:]), abs(self.start)))
        self.is_uneven = bool((np.abs(np.diff(lengths)) > blur).sum() > _UNEVEN * self.count)
        longest = lengths.max()
        if rho * longest > MAX_DECAY * (1 + 1e-9):
            raise InputError(
                f"rho = {rho:g} times the longest step is {rho * longest:.3g}, and the limit is "
                f"{MAX_DECAY:g}. Take steps below {MAX_DECAY / rho:.3g}, or a smaller rho."
            )

    def propose(self, index: int, now: float, last_length: float) -> Interval:
        """The interval of slab number `index`, which starts at `now`."""
        end = float(self.grid[index + 1])
        interval = Interval.between(now, end, self._q, self._rho, like=last_length)
        return replace(interval, drift=self._drift(index, end, interval.length))

    def _drift(self, index: int, end: float, length: float) -> float:
        """How far `end` may lie beyond the time that was meant."""
        # A point near 0 keeps the rounding of the start, from which it was computed.
        drift = rounding(self.start) if abs(self.start) > abs(end) else 0.0
        # Adding up steps gathers more, which shows as the distance from a short decimal.
        excess = end - round(end, 5 - math.floor(math.log10(length)))
        if 0 < excess <= (index + 1) * math.ulp(max(abs(self.start), abs(end))):
            drift += excess
        return drift if drift <= _MAX_DRIFT * length else 0.0

    def state(self) -> State:
        return {}

    def restore(self, state: State) -> None:
        """A grid has no state but the number of the slab."""
