"""How a run begins: its prescribed past, its initial value, and where the integrals start."""

from collections.abc import Callable, Iterator

import numpy as np
from dolfinx import fem

from evodg.errors import InputError
from evodg.problem.time.signals import check_signals, signals_in
from evodg.problem.unknown import contains
from evodg.runtime.arrays import Floats
from evodg.runtime.parallel import together
from evodg.scheme.slab import Slab
from evodg.spatial.assembly import Assembly
from evodg.spatial.fields import field_dofs, field_maxima
from evodg.spatial.values import interpolator
from evodg.temporal.grids import FixedSteps
from evodg.temporal.interval import rounding

_IRREGULAR = (5**0.5 - 1) / 2  # Its multiples are out of step with any period.
_ROUNDING = 1e-13  # A smaller share of a field's size is no miss.


class Beginning:
    """Collective throughout.

    Attributes:
        grid: The times of the past, up to the start. Without a past, the start alone.
        before: U before `grid[0]`, from which "inside" and "caputo" count.
        initial: U at the start.
        last: The last slab of the past, if there is one.
        sums: After `slabs`, a few vectors that tell this past from any other.
        has_moved: After `slabs`, whether this rank's part of the past differs from `before`.
        miss: After `slabs`, how far their polynomials are from the past between the stages, as a
            share of a field's size, or of its change where a term counts increments.
    """

    def __init__(self, assembly: Assembly, start: float, q: int) -> None:
        self._assembly, problem = assembly, assembly.problem
        self.grid, self.sums = np.array([start]), np.zeros((0, assembly.size))
        self.last: Slab | None = None
        self.has_moved, self.miss = False, 0.0
        if (past := problem.past) is None:
            self.before = self.initial = assembly.initial(start)
            return
        end, step = past.times[-1], past.times[-1] - past.times[-2]
        if abs(end - start) > min(len(past.times) * rounding(past.times[0], end), 1e-6 * step):
            raise InputError(
                f"The past ends at t = {end:.12g}, but the run starts at {start:.12g}. Its times "
                "must end where those of the run begin."
            )
        self.grid = np.append(past.times[:-1], start)
        self._steps = FixedSteps(self.grid, q, 0.0)
        self._value = self._reader("The value of past", past.value)
        first = (
            self._value if past.initial is None else self._reader("Past's initial", past.initial)
        )
        self.before = first(self.grid[0])
        self.last = self._slab(self._steps.count - 1, 0.0)
        is_given = problem.initial is not None
        self.initial = assembly.initial(start) if is_given else self.last.stages[-1].copy()
        problem.set_time(start)

    @property
    def origin(self) -> float:
        """Where the integrals begin."""
        return float(self.grid[0])

    def slabs(self) -> Iterator[Slab]:
        """The slabs of the past, one at a time."""
        if self.last is None:
            return
        self.sums, length = np.stack([self.before, 0 * self.before, 0 * self.before]), 0.0
        sizes, changes, misses = np.zeros((3, self._assembly.size))
        for index in range(self._steps.count):
            slab = self._slab(index, length)
            length, count = slab.interval.length, len(slab.stages)
            weights = 0.5 + _IRREGULAR * np.arange(index * count, (index + 1) * count) % 1
            share = length / (self.grid[-1] - self.grid[0])
            self.sums[1:] += np.outer([1 / self._steps.count, share], weights @ slab.stages)
            sizes = np.maximum(sizes, np.abs(slab.stages).max(axis=0))
            changes = np.maximum(changes, np.abs(slab.stages - self.before).max(axis=0))
            misses = np.maximum(misses, self._misses(slab))
            yield slab
        problem = self._assembly.problem
        problem.set_time(self.grid[-1])
        self.has_moved, fields = bool(changes.any()), field_dofs(problem.space)
        size, change, miss = (
            field_maxima(own, fields, problem.comm) for own in (sizes, changes, misses)
        )
        scale = (
            np.minimum(size, change) if any(t.counts_increments for t in problem.memory) else size
        )
        is_off = miss > _ROUNDING * size
        self.miss = float((miss[is_off] / np.maximum(scale, miss)[is_off]).max(initial=0.0))

    def _misses(self, slab: Slab) -> Floats:
        """At the start, where a smooth value is missed most, and at two times within."""
        interval = slab.interval
        inner = 0.05 + 0.9 * (_IRREGULAR * (2 * slab.index + np.array([1, 2])) % 1)
        times = interval.start + np.append(interval.margin, interval.length * inner)
        return np.abs([self._value(t) - slab.values(t) for t in times]).max(axis=0)

    def _slab(self, index: int, last_length: float) -> Slab:
        interval = self._steps.propose(index, self.grid[index], last_length)
        stages = np.array([self._value(t) for t in interval.data_times])
        return Slab(index, interval, stages, space=self._assembly.problem.space)

    def _reader(self, name: str, value: object) -> Callable[[float], Floats]:
        """What gives the owned coefficients of `value` at a time."""
        problem, signals = self._assembly.problem, signals_in(value)
        if problem.unknown is not None and contains(value, problem.unknown):
            raise InputError(f"{name} must not contain `unknown`, which each run overwrites.")
        function = fem.Function(problem.space)
        cells = np.arange(len(problem.space.dofmap.list), dtype=np.int32)
        fill = interpolator(name, function, value, cells)

        def at(t: float) -> Floats:
            problem.set_time(t)
            with together(problem.comm, name, InputError):
                check_signals(signals)
                fill()
                if not np.isfinite(function.x.array).all():
                    raise InputError(f"{name} is not finite at t = {t:g}.")
            return function.x.array[: self._assembly.size].copy()

        return at
