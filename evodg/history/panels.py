"""The distant past of any kernel, on panels that merge as they recede.

Where K(t, ·) is close to its interpolant at the nodes s_j of a panel, the panel's share of the
history is Σ_j K(t, s_j) y_j, with y_j = ∫ ℓ_j(s) U(s) ds. The y_j of two neighbours give those of
their union exactly, so the slabs can be forgotten. This is the oblivious compression of Dölz, Egger
and Shashkov, with a hierarchy that the kernel's own values choose.
"""

from dataclasses import astuple, dataclass
from functools import partial

import numpy as np

from evodg.errors import KernelError
from evodg.history.direct import DirectHistory
from evodg.history.increments import Increment, by_interpolation
from evodg.history.rows import Rows
from evodg.history.smoothness import TAIL, PanelRule, Smoothness
from evodg.kernels.compression import LEEWAY
from evodg.kernels.quadrature import Pieces
from evodg.runtime.arrays import Floats, Indices, State, Vectors
from evodg.temporal.interval import Interval


@dataclass
class _Stretch:
    """A part of the past, whose next step of compression is not tried again until `retry`."""

    start: float
    end: float
    retry: float = -np.inf


class Panels:
    """Turns batches of slabs in `recent` into panels, once no kernel is rough on them."""

    method = "panels"

    def __init__(self, recent: DirectHistory, tol: float) -> None:
        self.rows = Rows(recent.size)
        self.miss = 0.0
        self._recent = recent
        self._tol = tol
        self._rule = PanelRule(tol)
        self._tests = [Smoothness(kernel, tol) for kernel in recent.kernels]
        self._floors = np.zeros(len(recent.kernels))
        self._batches: list[_Stretch] = []
        self._panels: list[_Stretch] = []

    @property
    def vectors(self) -> int:
        return self.rows.count

    def weights(self, interval: Interval, offsets: Floats) -> Floats:
        """The kernels at the nodes, as [kernel, offset, panel, node]."""
        which, kernels = np.arange(len(self._panels)), range(len(self._floors))
        return np.stack([self._values(k, interval, which, offsets[:, None]) for k in kernels])

    def increment(self, interval: Interval) -> Increment:
        """The weights at the stages less those at the start."""
        starts, ends = self._edges()
        now, horizon = np.full_like(ends, interval.start), self._recent.horizon
        panels = Pieces(now, ends, now - ends, ends - starts)
        found = [
            by_interpolation(kernel, panels, interval, horizon, partial(self._values, k, interval))
            for k, kernel in enumerate(self._recent.kernels)
        ]
        change, rounding = map(np.stack, zip(*found, strict=True))
        return Increment(change, rounding @ panels.width)

    def sources(self, now: float) -> tuple[Floats, Floats]:
        """The nodes, and how far they lie before `now`, as [panel, node]."""
        starts, ends = self._edges()[:, :, None]
        depths = (ends - starts) * (1 - self._rule.nodes)
        return ends - depths, now - ends + depths

    def _edges(self) -> Floats:
        return np.reshape([(panel.start, panel.end) for panel in self._panels], (-1, 2)).T

    def _values(self, k: int, interval: Interval, which: Indices, offsets: Floats) -> Floats:
        """Kernel k at the nodes of some panels, `offsets[:, panel]` after the interval's start."""
        s, lags = (nodes[which] for nodes in self.sources(interval.start))
        t = interval.at(offsets)[..., None]
        values = self._recent.kernels[k].sample(t, s, offsets[..., None] + lags)
        # The scan saw only samples of the future, so each use is checked as well.
        used = values[(offsets >= 0).all(axis=1) & (offsets <= interval.length).all(axis=1)]
        if not np.isfinite(used).all():
            raise KernelError(
                f"The kernel is not finite in the step to t = {interval.end:g}, for some s before "
                f"{s.max():g}. It must be finite for all s < t."
            )
        size = np.maximum(np.abs(used).max(axis=-1), self._floors[k])
        misfit = (np.abs(used @ self._rule.tail).max(axis=-1) / size).max(initial=0.0)
        if misfit > LEEWAY * TAIL * self._tol:
            self.miss = max(self.miss, misfit)
        return values

    def absorb(self, start: float, end: float, now: float) -> None:
        """Take over the slabs in (start, end], and merge what the kernels allow from `now` on."""
        self._floors = np.maximum(self._floors, [t.floor(now, now - end) for t in self._tests])
        self._batches.append(_Stretch(start, end))
        waiting = []
        for batch in self._batches:
            if batch.retry < now and self._ready(batch, batch.end, now, *self._checks(batch)):
                self._compress(batch)
            else:
                waiting.append(batch)
        self._batches = waiting
        for m in reversed(range(len(self._panels) - 1)):
            early, late = self._panels[m : m + 2]
            if early.end == late.start and early.retry < now:
                checks = self._rule.halves((early.end - early.start) / (late.end - early.start))
                if self._ready(early, late.end, now, checks[1::2], self._recent.widths[-1]):
                    self._merge(m)

    def review(self, now: float) -> None:
        """Hold the panels against a finer scan of the kernels."""
        self._tests = [Smoothness(kernel, self._tol) for kernel in self._recent.kernels]
        if self._first_rough(now):
            self.miss = 1.0

    def _ready(
        self, stretch: _Stretch, end: float, now: float, checks: Floats, step: float
    ) -> bool:
        """Whether one panel from the start of `stretch` to `end` serves all kernels from now on."""
        ends = np.array([stretch.start, end])
        for test, floor in zip(self._tests, self._floors, strict=True):
            if stretch.retry < now:
                stretch.retry = test.rough_until(ends, checks, now, step, floor)
        return stretch.retry < now

    def _checks(self, batch: _Stretch) -> tuple[Floats, float]:
        """Places in the batch that no feature as wide as a slab avoids, and the shortest step."""
        first, last = self._slabs(batch)
        ends, widths = self._recent.ends[first:last, None], self._recent.widths[first:last, None]
        own = 1 - (batch.end - ends + widths * [0.25, 0.75]) / (batch.end - batch.start)
        step = min(widths.min(), self._recent.widths[-1])
        return np.append(own, self._rule.halves(0.5)[1::4]), step

    def _first_rough(self, now: float) -> _Stretch | None:
        """A panel that does not serve all kernels from `now` on."""
        checks, step = self._rule.halves(0.5)[1::2], self._recent.widths[-1]
        for panel in self._panels:
            ends = np.array([panel.start, panel.end])
            for test, floor in zip(self._tests, self._floors, strict=True):
                if test.rough_until(ends, checks, now, step, floor, LEEWAY) >= now:
                    return panel
        return None

    def _slabs(self, batch: _Stretch) -> list[int]:
        return np.searchsorted(self._recent.ends, [batch.start, batch.end], side="right").tolist()

    def _compress(self, batch: _Stretch) -> None:
        recent, count = self._recent, len(self._rule.nodes)
        first, last = self._slabs(batch)
        ends, widths = recent.ends[first:last, None], recent.widths[first:last, None]
        points, basis = recent.quadrature(widths, (count + recent.q) // 2 + 1)
        x = 1 - (batch.end - ends + widths * (1 - points)) / (batch.end - batch.start)
        moments = np.einsum("mgj,mgn->jmn", self._rule.basis(x), basis).reshape(count, -1)
        m = sum(panel.end <= batch.start for panel in self._panels)
        self.rows.replace(m * count, m * count, moments @ recent.coefficients(first, last))
        self._panels.insert(m, _Stretch(batch.start, batch.end))
        recent.forget(first, last)

    def _merge(self, m: int) -> None:
        (early, late), count = self._panels[m : m + 2], len(self._rule.nodes)
        x = self._rule.halves((early.end - early.start) / (late.end - early.start))
        first, last = m * count, (m + 2) * count
        self.rows.replace(first, last, self._rule.basis(x).T @ self.rows.matrix[first:last])
        self._panels[m : m + 2] = [_Stretch(early.start, late.end)]

    def state(self) -> State:
        return {
            "moments": Vectors(self.rows.matrix),
            "panels": np.reshape([astuple(panel) for panel in self._panels], (-1, 3)),
            "batches": np.reshape([astuple(batch) for batch in self._batches], (-1, 3)),
            "floors": self._floors,
            "horizon": np.array(self._recent.horizon),
        }

    def restore(self, state: State) -> None:
        self.rows.restore(state["moments"])
        self._panels = [_Stretch(*row) for row in state["panels"]]
        self._batches = [_Stretch(*row) for row in state["batches"]]
        self._floors = state["floors"]
        checked = float(state["horizon"])
        if self._recent.horizon > checked and (panel := self._first_rough(checked)):
            raise KernelError(
                f"The past was compressed for times up to {checked:g}, and after that the "
                f"kernel is not smooth between s = {panel.start:g} and {panel.end:g}."
            )
