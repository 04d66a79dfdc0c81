"""The history as the paper forms it: every past slab, against the kernel's moments."""

from collections.abc import Sequence

import numpy as np

from evodg.history.rows import Rows
from evodg.kernels.base import BaseKernel
from evodg.kernels.quadrature import Pieces
from evodg.runtime.arrays import Floats, State
from evodg.temporal.interval import Interval, rounding


class DirectHistory:
    """Keeps q + 1 Legendre coefficients for each slab. M steps cost O(M²).

    `horizon` is the final time: no kernel is evaluated at a lag that the run does not reach.
    """

    method = "direct"

    def __init__(
        self, kernels: Sequence[BaseKernel], q: int, size: int, horizon: float, steps: int = 0
    ) -> None:
        self.kernels = tuple(kernels)
        self.q = q
        self.size = size
        self.horizon = horizon
        self.ends = np.empty(0)
        self.widths = np.empty(0)
        self._rows = Rows(size, steps * (q + 1))
        self._tables = [_LagTable(k, q) if k.is_convolution else None for k in self.kernels]

    @property
    def vectors(self) -> int:
        return self._rows.count

    def evaluate(self, interval: Interval, offsets: Floats) -> Floats:
        kernels = range(len(self.kernels))
        return self._rows.combine(np.stack([self._moments(k, interval, offsets) for k in kernels]))

    def accept(self, interval: Interval, stages: Floats) -> None:
        self.ends = np.append(self.ends, interval.end)
        self.widths = np.append(self.widths, interval.length)
        self._rows.append(interval.rule.to_legendre[-1] @ stages)

    def coefficients(self, first: int, last: int) -> Floats:
        """A view of the coefficients of the slabs from `first` to before `last`."""
        return self._rows.matrix[first * (self.q + 1) : last * (self.q + 1)]

    def forget(self, first: int, last: int) -> None:
        """Drop the slabs from `first` to before `last`."""
        self.ends = np.delete(self.ends, slice(first, last))
        self.widths = np.delete(self.widths, slice(first, last))
        self._rows.replace(first * (self.q + 1), last * (self.q + 1))

    def state(self) -> State:
        return {"ends": self.ends, "widths": self.widths, "coefficients": self._rows.matrix}

    def restore(self, state: State) -> None:
        self.ends, self.widths = state["ends"], state["widths"]
        self._rows.replace(0, self.vectors, state["coefficients"])

    def _moments(self, k: int, interval: Interval, offsets: Floats) -> Floats:
        """The moments of kernel k, as [offset, slab, degree]."""
        kernel, table, times = self.kernels[k], self._tables[k], interval.at(offsets)
        gaps = interval.start - self.ends
        regular = self.widths == interval.length
        if table is None or not regular.any():
            return _moments(kernel, self.q, times, offsets, self.ends, gaps, self.widths)
        steps = np.rint(gaps / interval.length)
        slack = rounding(interval.start, self.ends[0]) * (1 + steps)
        regular &= np.abs(gaps - steps * interval.length) <= slack
        # A lone slab far back, of this width by chance, is not worth a table that long.
        regular &= steps < 4 * len(steps)
        tabled = steps[regular].astype(int)
        known = table.lookup(interval.length, offsets, tabled, self.horizon - interval.end)
        if regular.all():
            return known
        moments = np.empty((len(offsets), len(gaps), self.q + 1))
        moments[:, regular] = known
        rest = self.ends[~regular], gaps[~regular], self.widths[~regular]
        moments[:, ~regular] = _moments(kernel, self.q, times, offsets, *rest)
        return moments


class _LagTable:
    """A convolution's moments over the slabs of a uniform grid, by how many steps back they lie."""

    def __init__(self, kernel: BaseKernel, q: int) -> None:
        self._kernel = kernel
        self._q = q
        self._key = b""
        self._moments = np.empty((0, 0, 0))

    def lookup(self, step: float, offsets: Floats, back: np.ndarray, remaining: float) -> Floats:
        # The last offset is the step.
        if self._key != offsets.tobytes():
            self._key = offsets.tobytes()
            self._moments = np.empty((len(offsets), 0, self._q + 1))
        have, need = self._moments.shape[1], back.max(initial=-1) + 1
        if need > have:
            gaps = step * np.arange(have, need + int(min(need, max(remaining / step - 1, 0))))
            widths = np.full_like(gaps, step)
            new = _moments(self._kernel, self._q, offsets, offsets, -gaps, gaps, widths)
            self._moments = np.concatenate([self._moments, new], axis=1)
        return self._moments.take(back, axis=1)


def _moments(
    kernel: BaseKernel,
    q: int,
    times: Floats,
    offsets: Floats,
    ends: Floats,
    gaps: Floats,
    widths: Floats,
) -> Floats:
    """The moments of slabs that end `gaps` before the present one starts, seen from `times`."""
    if len(ends) == 0:
        return np.empty((len(times), 0, q + 1))
    pieces = Pieces(
        t=np.repeat(times, len(ends)),
        end=np.tile(ends, len(times)),
        lag=np.add.outer(offsets, gaps).ravel(),
        width=np.tile(widths, len(times)),
    )
    return kernel.moments(pieces, q).reshape(len(times), len(ends), q + 1)
