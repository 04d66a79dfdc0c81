"""The history as the paper forms it: every past slab, against the kernel's moments."""

from collections.abc import Sequence

import numpy as np

from evodg.history.increments import WIDE, Increment, difference, moments_at, of_slabs
from evodg.history.rows import Rows
from evodg.kernels.base import BaseKernel
from evodg.kernels.quadrature import Pieces
from evodg.kernels.scanning.confined import EXPECTED_STEPS, Confined, Span
from evodg.kernels.scanning.survey import GAPS
from evodg.runtime.arrays import Floats, Mask, State, Vectors
from evodg.temporal.interval import Interval, rounding
from evodg.temporal.legendre import gauss, legendre

# Slabs far wider than the present step are sampled as finely as it, up to this many times in all.
_MOST_SAMPLES = 2**13
# From so many steps back, the rounding of the step adds up to misplace a jump of the kernel, and
# the mean step is taken instead.
_DRIFT = 64


class DirectHistory:
    """Keeps q + 1 Legendre coefficients for each slab. M steps cost O(M²).

    No kernel is sampled before the first slab, or after the time `horizon`. Room is made for
    `steps` slabs. The `grid`, if it is known, says how narrow a kernel's features may be.
    """

    method = "direct"
    miss = 0.0

    def __init__(
        self,
        kernels: Sequence[BaseKernel],
        q: int,
        size: int,
        horizon: float,
        steps: int = 0,
        *,
        grid: Floats | None = None,
    ) -> None:
        self.q = q
        self.size = size
        self.horizon = horizon
        self.kernels: tuple[Confined, ...] = ()  # once the start is known
        self.ends = np.empty(0)
        self.widths = np.empty(0)
        self._given, self._grid = tuple(kernels), grid
        self.rows = Rows(size, steps * (q + 1))
        self._tables: list[_LagTable | None] = []
        self._accepted = 0

    @property
    def vectors(self) -> int:
        return self.rows.count

    @property
    def span(self) -> Span:
        return self.kernels[0].span

    def begin(self, start: float) -> None:
        """Let the past begin at `start`, unless it has begun."""
        if not self.kernels:
            self._confine(start)

    def own_moments(self, k: int, interval: Interval) -> Floats:
        self.begin(interval.start)
        t = interval.times
        return self.kernels[k].moments(Pieces(t, t, np.zeros_like(t), interval.offsets), self.q)

    def evaluate(self, interval: Interval, offsets: Floats) -> Floats:
        slabs, kernels = self.slabs(interval), range(len(self.kernels))
        moments = [self._moments(k, slabs, interval, offsets) for k in kernels]
        return self.rows.combine(np.stack(moments))

    def increment(self, interval: Interval) -> Increment:
        slabs, offsets = self.slabs(interval), np.append(0.0, interval.offsets)
        wide = self.widths > WIDE * interval.length
        narrow = slabs.take(~wide)
        change = np.empty((len(self.kernels), self.q + 1, len(wide), self.q + 1))
        noise = np.empty((len(self.kernels), len(wide)))
        for k, kernel in enumerate(self.kernels):
            moments = self._moments(k, narrow, interval, offsets)
            change[k][:, ~wide], noise[k, ~wide] = difference(kernel, narrow, interval, moments)
            if wide.any():
                change[k][:, wide], noise[k, wide] = of_slabs(
                    kernel, slabs.take(wide), self.q, interval, self.horizon
                )
        return Increment(self.rows.combine(change), noise.sum(axis=1))

    def accept(self, interval: Interval, stages: Floats) -> None:
        self.begin(interval.start)
        self._accepted += 1
        if self._accepted > self.span.steps:
            self._confine(self.span.start)
        self.ends = np.append(self.ends, interval.end)
        self.widths = np.append(self.widths, interval.length)
        self.rows.append(self.rows_of(interval, stages))

    def rows_of(self, interval: Interval, stages: Floats) -> Floats:
        """What is kept of a slab."""
        return interval.rule.to_legendre[-1] @ stages

    def quadrature(self, widths: Floats, count: int) -> tuple[Floats, Floats]:
        """Points in (0, 1), and weights [slab, point, row] to integrate against each row."""
        points, weights = gauss(count)
        return points, (widths * weights)[:, :, None] * legendre(points, self.q)

    def coefficients(self, first: int, last: int) -> Floats:
        """A view of the coefficients of the slabs from `first` to before `last`."""
        return self.rows.matrix[first * (self.q + 1) : last * (self.q + 1)]

    def forget(self, first: int, last: int) -> None:
        """Drop the slabs from `first` to before `last`."""
        self.ends = np.delete(self.ends, slice(first, last))
        self.widths = np.delete(self.widths, slice(first, last))
        self.rows.replace(first * (self.q + 1), last * (self.q + 1))

    def state(self) -> State:
        state: State = {"ends": self.ends, "widths": self.widths}
        state["coefficients"] = Vectors(self.rows.matrix)
        if self.kernels:
            state |= {"start": np.array(self.span.start), "accepted": np.array(self._accepted)}
        return state

    def restore(self, state: State) -> None:
        self.ends, self.widths = state["ends"], state["widths"]
        self.rows.restore(state["coefficients"])
        self._accepted = int(state.get("accepted", len(self.ends)))
        if self.kernels:
            self._confine(self.span.start)
        elif len(self.ends):
            self._confine(float(state.get("start", self.ends[0] - self.widths[0])))

    def _confine(self, start: float) -> None:
        """Scan the kernels for more steps than the run has taken."""
        steps = EXPECTED_STEPS
        while steps < self._accepted:
            steps *= 4
        span = Span(start, self.horizon, self._grid, steps)
        self.kernels = tuple(Confined(kernel, span) for kernel in self._given)
        self._tables = [_LagTable(k, self.q) if k.is_convolution else None for k in self.kernels]

    def slabs(self, interval: Interval) -> Pieces:
        """The past, as seen from the start of `interval`."""
        self.begin(interval.start)
        now = np.full_like(self.ends, interval.start)
        slabs = Pieces(now, self.ends, now - self.ends, self.widths)
        past = interval.end - self.span.start
        panel = GAPS * max(interval.length, past / _MOST_SAMPLES)
        if self.widths.max(initial=0.0) <= panel:
            return slabs
        return slabs._replace(cuts=np.arange(panel, past, panel))

    def _moments(self, k: int, slabs: Pieces, interval: Interval, offsets: Floats) -> Floats:
        """The moments of kernel k, as [offset, slab, degree]."""
        kernel, table = self.kernels[k], self._tables[k]
        if table is None or not (regular := _on_lattice(slabs, interval)).any():
            return moments_at(kernel, slabs, self.q, interval, offsets[:, None])
        known = table.lookup(interval, offsets, slabs.lag[regular], self.horizon - interval.end)
        if regular.all():
            return known
        moments = np.empty((len(offsets), len(regular), self.q + 1))
        moments[:, regular] = known
        rest = slabs.take(~regular)
        moments[:, ~regular] = moments_at(kernel, rest, self.q, interval, offsets[:, None])
        return moments


def _on_lattice(slabs: Pieces, interval: Interval) -> Mask:
    """Which slabs are as wide as `interval`, and lie a whole number of such steps before it."""
    step = interval.length
    regular = slabs.width == step
    if regular.any():
        back = np.rint(slabs.lag / step)
        slack = min(rounding(interval.start, slabs.end[0]), 1e-6 * step) * (1 + back)
        # A lone slab far back, of this width by chance, is not worth a table that long.
        regular &= (np.abs(slabs.lag - back * step) <= slack) & (back < 4 * len(back))
    return regular


class _LagTable:
    """A convolution's moments over the slabs of a uniform grid, by how many steps back they lie."""

    def __init__(self, kernel: BaseKernel, q: int) -> None:
        self._kernel = kernel
        self._q = q
        self._key = b""
        self._moments = np.empty((0, 0, 0))

    def lookup(self, interval: Interval, offsets: Floats, lags: Floats, left: float) -> Floats:
        step = interval.length
        back = np.rint(lags / step).astype(int)
        # The last offset is the step.
        if self._key != offsets.tobytes():
            self._key = offsets.tobytes()
            self._moments = np.empty((len(offsets), 0, self._q + 1))
        have, need = self._moments.shape[1], back.max(initial=-1) + 1
        if need > have:
            steps = np.arange(have, need + int(min(need, max(left / step - 1, 0))))
            gaps = steps * np.where(steps < _DRIFT, step, lags[0] / max(back[0], 1))
            slabs = Pieces(gaps, np.zeros_like(gaps), gaps, np.full_like(gaps, step))
            new = moments_at(self._kernel, slabs, self._q, interval, offsets[:, None])
            self._moments = np.concatenate([self._moments, new], axis=1)
        return self._moments.take(back, axis=1)
