"""When to renew factors that the system has drifted away from. No clock has a say in it."""

import math
from dataclasses import dataclass, field

import numpy as np

from evodg.runtime.arrays import Floats

# New factors are made for the step that the grid is heading for, at most this far ahead.
_LOOK_AHEAD = 0.15
_LARGEST_DRIFT = 0.5


@dataclass
class Ledger:
    """What the factors in use have cost: the sweeps beyond the `fewest` that they ever needed."""

    fewest: int = 1000
    wasted: int = 0

    def record(self, sweeps: int, stale: bool, changed: bool) -> None:
        self.fewest = min(self.fewest, sweeps)
        # One sweep more is mere scatter. New factors for a system at rest would need about two.
        fair = self.fewest + 1 if changed else min(self.fewest, 2)
        self.wasted += stale * max(sweeps - fair, 0)

    def calls_for_renewal(self, drift: float, price: float) -> bool:
        """Whether the waste so far, or the coming solve alone, costs as much as new factors."""
        if self.wasted >= price or drift > _LARGEST_DRIFT:
            return True
        # A sweep gains about the factor `drift`, and there are about eight digits to gain.
        return drift > 0 and -8 / math.log10(drift) > price


def damping_and_drift(then: Floats, now: Floats, rest: float) -> tuple[float, float]:
    """The factor that takes the main coupling back to `then`, and the mismatch that remains.

    The factor makes old factors exact for smooth modes, on which the main term outweighs the
    `rest`. At the start of a graded grid that is all modes, and steps may grow manyfold.
    """
    old, new = float(np.linalg.norm(then)), float(np.linalg.norm(now))
    if old == 0 or new == 0:
        return 1.0, 0.0 if old == new else math.inf
    damping = old / new
    return damping, float(np.linalg.norm(damping * now - then)) / old + abs(damping - 1) * rest


@dataclass
class Trend:
    """The sizes of the couplings of the last three distinct systems."""

    sizes: list[Floats] = field(default_factory=list)

    def record(self, couplings: Floats) -> None:
        self.sizes = [*self.sizes[-2:], np.linalg.norm(couplings, axis=(1, 2))]

    def forecast(self, main_term: int, price: float) -> Floats | None:
        """Factors for the couplings some slabs ahead, if the steps grow or shrink steadily."""
        if len(self.sizes) < 3 or not np.all(self.sizes):
            return None
        before, growth = np.diff(np.log(self.sizes), axis=0)
        main = growth[main_term]
        if not (0 < abs(main) < _LARGEST_DRIFT / 2 and 0.5 < before[main_term] / main < 2):
            return None
        slabs = min(price / 2, _LOOK_AHEAD / abs(main))
        return np.exp(np.clip(slabs * growth, -2 * _LOOK_AHEAD, 2 * _LOOK_AHEAD))
