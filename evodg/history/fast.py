"""The fast history: recent slabs as they are, and the distant past compressed."""

from collections.abc import Sequence

import numpy as np

from evodg.errors import KernelError
from evodg.history.direct import DirectHistory
from evodg.history.exponentials import Exponentials
from evodg.history.increments import Increment
from evodg.history.oscillations import Oscillations
from evodg.history.panels import Panels
from evodg.kernels.base import BaseKernel, Combination
from evodg.kernels.poles import Poles, Rational
from evodg.kernels.quadrature import Pieces
from evodg.runtime.arrays import Floats, State, nest, unnest
from evodg.temporal.interval import Interval

# Rounding in the kernel's own values keeps any compression from doing better.
MIN_TOL = 1e-13

_EXACT_SLABS = 2
NOTHING = Poles([], [])


class FastHistory:
    """M steps on the span (start, horizon) cost O(M log M), and O(log M) vectors.

    Each kernel is replaced by one that differs from it by about `tol` times its size. Slabs are
    compressed a batch at a time, so that the work is a product of matrices. Those that cannot be
    stay as they are. The `grid`, if it is known, says how narrow a kernel's features may be.

    Parts that are `Poles` or `Lorentz` need none of this: their states take each slab as it comes.
    """

    _keeps = DirectHistory  # what holds the recent slabs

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
        self._rational, rests = zip(*(self._parts(k, span) for k in kernels), strict=True)
        self._exact = Oscillations([k.split_modes()[0] for k in self._rational], size, span[0])
        self._has_rest = any(rest is not NOTHING for rest in rests)
        room = (self._batch + _EXACT_SLABS) * self._has_rest
        self._recent = self._keeps(rests, q, size, span[1], room, grid=grid)
        self._recent.begin(span[0])
        self._distant: Exponentials | Panels | None = None
        self._tol = tol
        # The end of the last slab that was offered for compression.
        self._offered = span[0]

    @property
    def method(self) -> str:
        if self._distant:
            return self._distant.method
        return "direct" if self._has_rest else Exponentials.method

    @property
    def vectors(self) -> int:
        return self._recent.vectors + sum(part.vectors for part in self._compressed)

    @property
    def miss(self) -> float:
        return self._distant.miss if self._distant else 0.0

    def own_moments(self, k: int, interval: Interval) -> Floats:
        moments = self._recent.own_moments(k, interval)
        if self._rational[k] is not NOTHING:
            t = interval.times
            pieces = Pieces(t, t, np.zeros_like(t), interval.offsets)
            moments = moments + self._rational[k].moments(pieces, self._recent.q)
        return moments

    def evaluate(self, interval: Interval, offsets: Floats) -> Floats:
        if not self._has_rest:
            return self._exact.rows.combine(self._exact.weights(interval, offsets))
        history = self._recent.evaluate(interval, offsets)
        for part in self._compressed:
            history += part.rows.combine(part.weights(interval, offsets))
        return history

    def increment(self, interval: Interval) -> Increment:
        if not self._has_rest:
            weights = self._exact.increment(interval)
            return Increment(self._exact.rows.combine(weights.values), weights.rounding)
        change, rounding = self._recent.increment(interval)
        for part in self._compressed:
            weights = part.increment(interval)
            change += part.rows.combine(weights.values)
            rounding += weights.rounding
        return Increment(change, rounding)

    def accept(self, interval: Interval, stages: Floats) -> None:
        if self._exact.vectors:
            coefficients = interval.rule.to_legendre[-1] @ stages
            self._exact.add(np.array([interval.end]), np.array([interval.length]), coefficients)
        if not self._has_rest:
            return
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
        if self._exact.vectors:
            state |= nest("oscillations", self._exact.state())
        return state | nest(self.method, self._distant.state()) if self._distant else state

    def restore(self, state: State) -> None:
        """Continue from a state of this class or of the direct history, to this horizon."""
        self._recent.restore(state)
        self._offered = float(state.get("offered", self._recent.span.start))
        for kind in (Exponentials, Panels):
            if saved := unnest(kind.method, state):
                self._distant = kind(self._recent, self._tol)
                self._distant.restore(saved)
        recent, poles = self._recent, self._exact.poles
        if saved := unnest("oscillations", state):
            self._exact.restore(saved)
        elif self._distant is None and len(recent.ends):
            self._exact.add(recent.ends, recent.widths, recent.coefficients(0, len(recent.ends)))
        if not np.array_equal(poles, self._exact.poles) or (
            len(poles) and self._distant and not saved
        ):
            raise KernelError("The past was compressed without states for some of the poles.")
        if not self._has_rest:
            recent.forget(0, len(recent.ends))

    @property
    def _compressed(self) -> list[Oscillations | Exponentials | Panels]:
        found = self._distant.oscillations if isinstance(self._distant, Exponentials) else None
        return [part for part in (self._exact, self._distant, found) if part and part.vectors]

    def _parts(self, kernel: BaseKernel, span: tuple[float, float]) -> tuple[BaseKernel, ...]:
        return _split(kernel, span[1] - span[0])

    def _choose(self, lag: float) -> Exponentials | Panels:
        exponentials = Exponentials(self._recent, self._tol)
        if exponentials.begin(lag / 2):
            return exponentials
        return Panels(self._recent, self._tol)


def _split(kernel: BaseKernel, longest: float) -> tuple[BaseKernel, BaseKernel]:
    """The sum of the parts that their modes hold exactly, and the sum of the others."""
    exact, rest = list[tuple[float, BaseKernel]](), list[tuple[float, BaseKernel]]()
    for factor, part in kernel.parts:
        is_exact = isinstance(part, Rational) and not part.cancels(longest)
        (exact if is_exact else rest).append((factor, part))
    if not exact:
        return NOTHING, kernel
    return Combination(tuple(exact)), Combination(tuple(rest)) if rest else NOTHING
