"""Iterative refinement with an approximate inverse, accelerated by Anderson's method."""

import math
from collections import deque
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from evodg.errors import SolverError
from evodg.runtime.arrays import Floats
from evodg.solvers.layout import Layout
from evodg.solvers.norms import Norms
from evodg.solvers.subdomain import MainTerm
from evodg.solvers.system import StageSystem

_DEPTH = 10

Start = tuple[Floats, Floats]  # Stage values and their residual.


class NotConverged(SolverError):
    """An iteration that has not reached its target."""


class Inverse(Protocol):
    """An approximate inverse of a stage system, which is zero at the constrained unknowns."""

    norms: Norms
    main_term: MainTerm
    is_iterative: bool

    @property
    def krylov_iterations(self) -> int: ...

    def __call__(self, residual: Floats, accuracy: float) -> Floats:
        """The correction. Inner iterations may stop at the relative `accuracy`."""


@dataclass(frozen=True)
class Refined:
    """A solution. `rate` is the factor by which the first sweep cut the error, if that showed."""

    values: Floats
    sweeps: int
    rate: float | None


@dataclass(frozen=True)
class Refinement:
    """Sweeps x ← x + damping · inverse(residual) until the relative error is below `target`."""

    layout: Layout
    inverse: Inverse
    target: float
    max_sweeps: int
    damping: float

    def __call__(
        self, system: StageSystem, rhs: Floats, start: Start, rate: float, same_system: bool
    ) -> Refined:
        """`rate` is that of an earlier solve. For the `same_system`, one sweep can be enough."""
        norms = self.inverse.norms
        values, residual = start
        least_yardsticks = 1e-3 * norms.of_values(values)
        mixer = _Anderson(self.layout)
        first_rate = previous = None
        expected = 1.0
        for sweep in range(1, self.max_sweeps + 1):
            accuracy = min(max(rate / 3, self.target / expected / 3, 1e-6), 0.01)
            correction = self.damping * self.inverse(residual, accuracy)
            improved = values + correction
            if sweep == 1 or expected > 1e-3:
                weights = norms.weights(np.maximum(norms.yardsticks(improved), least_yardsticks))
            size = self._norm(correction, weights)
            if not math.isfinite(size):
                break
            if size == 0:
                return Refined(values, sweep, first_rate)
            if previous is not None:
                rate = size / self._norm(previous, weights)
                if rate > 0.5 and size < 1e-3:
                    noise = self._rounding(system, rhs, values, residual)
                    if size <= 10 * self._norm(noise, weights) + 1e-15:
                        return Refined(values, sweep, first_rate)
                first_rate = rate if sweep == 2 else first_rate
            values, previous = mixer.mix(improved, correction, weights)
            if sweep == 1:
                bound = 10 * rate if same_system else 1.0
            else:
                bound, size = rate, self._norm(previous, weights)
            if self.inverse.is_iterative:
                bound = max(bound, accuracy)
            if size * bound <= self.target:
                return Refined(values, sweep, first_rate)
            expected = max(size * max(rate, accuracy), self.target)
            residual = self.layout.residual(system, rhs, values)
        raise NotConverged(f"the last of {sweep} corrections had the relative size {size:.1e}")

    def _rounding(
        self, system: StageSystem, rhs: Floats, values: Floats, residual: Floats
    ) -> Floats:
        """The correction that rounding alone causes. No iteration gets below it."""
        same_residual = self.layout.residual(system, 0.7 * rhs, 0.7 * values) / 0.7
        return self.damping * self.inverse(same_residual - residual, 0.01)

    def _norm(self, values: Floats, weights: Floats) -> float:
        return math.sqrt(self.layout.total(np.einsum("ij,ij->j", values, values) @ weights))


class _Anderson:
    """Combines the last iterates so that their corrections cancel as far as possible."""

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._last: tuple[Floats, Floats] | None = None
        self._weights: Floats | None = None
        self._steps: deque[Floats] = deque(maxlen=_DEPTH)
        self._changes: deque[Floats] = deque(maxlen=_DEPTH)
        self._gram = np.zeros((0, 0))

    def mix(self, improved: Floats, correction: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """The combination of the improved values, and that of their corrections."""
        last, self._last = self._last, (improved, correction)
        if last is None:
            return improved, correction
        self._steps.append(improved - last[0])
        self._changes.append(correction - last[1])
        count = len(self._changes)
        known = count - 1 if weights is self._weights else 0
        gram, kept = np.empty((count, count)), slice(len(self._gram) - known, None)
        gram[:known, :known] = self._gram[kept, kept]
        for i in range(known, count):
            gram[i] = gram[:, i] = self._products(self._changes[i] * weights)
        self._gram, self._weights = gram, weights
        lengths = np.sqrt(gram.diagonal())
        lengths = np.where(lengths > 0, lengths, np.inf)
        cosines = gram / lengths / lengths[:, None] + 1e-12 * np.eye(count)
        shares = np.linalg.solve(cosines, self._products(correction * weights) / lengths) / lengths
        for share, step, change in zip(shares, self._steps, self._changes, strict=True):
            improved = improved - share * step
            correction = correction - share * change
        return improved, correction

    def _products(self, weighted: Floats) -> Floats:
        return self._layout.total(np.array([np.vdot(weighted, c) for c in self._changes]))
