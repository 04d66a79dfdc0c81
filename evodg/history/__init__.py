"""The memory of past slabs, H(t) = ∫_0^a K(t, s) U(s) ds, on plain arrays."""

from typing import Protocol

from evodg.history.increments import Increment
from evodg.runtime.arrays import Floats, State
from evodg.temporal.interval import Interval


class History(Protocol):
    """The past of one vector U, as several kernels see it. It never communicates."""

    @property
    def method(self) -> str:
        """How the distant past is held: "direct", "exponentials" or "panels"."""

    @property
    def vectors(self) -> int:
        """How many vectors as long as U it holds."""

    @property
    def miss(self) -> float:
        """By what share of its size a kernel has turned out to differ from what was compressed."""

    def own_moments(self, k: int, interval: Interval) -> Floats:
        """Kernel k's moments from the slab's start to each stage, as [stage, degree]."""

    def evaluate(self, interval: Interval, offsets: Floats) -> Floats:
        """H at `interval.start + offsets`, as [kernel, offset, dof]. Leaves no trace."""

    def increment(self, interval: Interval) -> Increment:
        """H at the stages less H at the start, as [kernel, stage, dof], however short the slab.

        Its rounding is for each kernel, and for a past of size one. Leaves no trace.
        """

    def accept(self, interval: Interval, stages: Floats) -> None:
        """Add the slab with these stage values to the past."""

    def state(self) -> State:
        """All that `restore` needs."""

    def restore(self, state: State) -> None:
        """Continue from `state`."""
