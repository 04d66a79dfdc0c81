"""Faint regions keep their digits, so a basis reaches a solution only once these have filled."""

import numpy as np

from evodg.runtime.arrays import Floats
from evodg.runtime.parallel import reduced
from evodg.solvers.system import Operator

_FAINTEST = 1e-8  # Tails down to this share of the largest value take few vectors more.
_FEW = 0.05  # This share of the rows may be zero for other reasons, as in a held corner.
_PATIENCE = 100  # After each miss, they must be so many times as large for another try.


class Reach:
    """A basis `may_wait` where the matrix drifts, since other factors would be renewed anyway."""

    def __init__(self, may_wait: bool) -> None:
        self.is_met, self._may_wait, self._faintest = True, may_wait, _FAINTEST

    def miss(self) -> None:
        self.is_met, self._faintest = False, _PATIENCE * self._faintest

    def is_regained(self, operator: Operator, guess: Floats) -> bool:
        """Look at the `guess` for a slab, and say whether the wait is over. Collective."""
        if self._faintest > 1 or not (self.is_met or self._may_wait):
            return False
        layout, had_met = operator.layout, self.is_met
        gross = operator.gross(guess * layout.free).max(axis=0)
        total = layout.sizes(guess * layout.free) @ operator.strength
        faint = np.count_nonzero(layout.free & (gross < self._faintest * total))
        self.is_met = bool(reduced(layout.comm, faint) <= _FEW * layout.size)
        return self.is_met and not had_met
