"""The fast history: recent slabs as they are, and the distant past compressed."""

from collections.abc import Sequence

import numpy as np

from evodg.history.direct import DirectHistory
from evodg.history.exponentials import Exponentials
from evodg.history.increments import Increment
from evodg.history.panels import Panels
from evodg.kernels.base import BaseKernel
from evodg.runtime.arrays import Floats, State, nest, unnest
from evodg.temporal.interval import Interval

# Rounding in the kernel's own values keeps any compression from doing better.
MIN_TOL = 1e-13

_EXACT_SLABS = 2


class FastHistory:
    """M steps on the span (start, horizon) cost O(M log M), and O(log M) vectors.

    Each kernel is replaced by one that differs from it by about `tol` times its size. Slabs are
    compressed a batch at a time, so that the work is a product of matrices. Those that cannot be
    stay as they are. The `grid`, if it is known, says how narrow a kernel's features may be.
    """

    def __init__(
        self,
        kernels: Sequence[BaseKernel],
        q: int,
        size: int,
        span: tuple[float, float],
        tol: float,
        *,
        grid: Floats | None = None,
    ) -> None:
        self._batch = max(4, 36 // (q + 1))
        self._recent = DirectHistory(
            kernels, q, size, span[1], self._batch + _EXACT_SLABS, grid=grid
        )
        self._recent.begin(span[0])
        self._distant: Exponentials | Panels | None = None
        self._tol = tol
        # The end of the last slab that was offered for compression.
        self._offered = span[0]

    @property
    def method(self) -> str:
        return self._distant.method if self._distant else "direct"

    @property
    def vectors(self) -> int:
        return self._recent.vectors + (self._distant.vectors if self._distant else 0)

    @property
    def miss(self) -> float:
        return self._distant.miss if self._distant else 0.0

    def own_moments(self, k: int, interval: Interval) -> Floats:
        return self._recent.own_moments(k, interval)

    def evaluate(self, interval: Interval, offsets: Floats) -> Floats:
        history = self._recent.evaluate(interval, offsets)
        if self._distant:
            history += self._distant.rows.combine(self._distant.weights(interval, offsets))
        return history

    def increment(self, interval: Interval) -> Increment:
        change, rounding = self._recent.increment(interval)
        if self._distant:
            weights = self._distant.increment(interval)
            change += self._distant.rows.combine(weights.values)
            rounding += weights.rounding
        return Increment(change, rounding)

    def accept(self, interval: Interval, stages: Floats) -> None:
        scanned = self._recent.kernels
        self._recent.accept(interval, stages)
        ends = self._recent.ends
        waiting = ends[np.searchsorted(ends, self._offered, side="right") : -_EXACT_SLABS]
        if interval.end >= self._recent.horizon:
            return
        if self._distant and self._recent.kernels is not scanned:
            self._distant.review(interval.end)
        for end in waiting[self._batch - 1 :: self._batch]:
            if self._distant is None:
                self._distant = self._choose(interval.end - end)
            self._distant.absorb(self._offered, end, interval.end)
            self._offered = end

    def state(self) -> State:
        state = self._recent.state() | {"offered": np.array(self._offered)}
        return state | nest(self.method, self._distant.state()) if self._distant else state

    def restore(self, state: State) -> None:
        """Continue from a state of this class or of the direct history, to this horizon."""
        self._recent.restore(state)
        self._offered = float(state.get("offered", self._recent.span.start))
        for kind in (Exponentials, Panels):
            if saved := unnest(kind.method, state):
                self._distant = kind(self._recent, self._tol)
                self._distant.restore(saved)

    def _choose(self, lag: float) -> Exponentials | Panels:
        exponentials = Exponentials(self._recent, self._tol)
        if exponentials.reach(lag / 2):
            return exponentials
        return Panels(self._recent, self._tol)
