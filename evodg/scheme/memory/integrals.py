"""The hereditary integrals of some vectors X at a slab's stages: a past, plus a coupling of X.

W = T_K X at the stages is J X + H. Under an outer derivative it is treated as M0 U is.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from evodg.errors import CheckpointError, KernelError
from evodg.history.direct import DirectHistory
from evodg.history.fast import MIN_TOL, FastHistory
from evodg.history.stieltjes import StieltjesHistory
from evodg.kernels.base import BaseKernel
from evodg.kernels.gauss_rule import GaussRule
from evodg.problem.memory import Memory
from evodg.runtime.arrays import Floats, Indices, Mask, State, Vectors
from evodg.runtime.parallel import together
from evodg.temporal.interval import Interval


@dataclass(frozen=True)
class Histories:
    """Makes the histories of a run. `span` and `grid`, if that is known, include a past."""

    method: str
    q: int
    span: tuple[float, float]
    grid: Floats | None
    tol: float

    @property
    def slabs(self) -> int:
        return 0 if self.grid is None else len(self.grid) - 1

    def make(self, kernels: Sequence[BaseKernel], size: int, treatment: str | None) -> Any:
        is_direct, q, grid = self.method == "direct", self.q, self.grid
        if treatment == "inside":
            tol = None if is_direct else self.tol
            return StieltjesHistory(kernels, q, size, self.span, tol, grid=grid)
        if is_direct:
            return DirectHistory(kernels, q, size, self.span[1], self.slabs, grid=grid)
        # A derivative magnifies the kernel's error, by up to the number of steps.
        tol = max(1e-3 * self.tol, MIN_TOL) if treatment else self.tol
        return FastHistory(kernels, q, size, self.span, tol, grid=grid)


class Affine(NamedTuple):
    """The integrals on one slab, for any X there."""

    past: Floats  # [term, stage, dof]
    couplings: list[Floats]

    def of(self, k: int, remembered: Floats) -> Floats:
        return self.past[k] + self.couplings[k] @ remembered


class Integrals:
    """Terms, by their names, that share a history of the dofs `read`. Collective throughout.

    They have one treatment. `before` is X on all dofs before the integrals begin.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        terms: Mapping[str, Memory],
        read: Mask,
        before: Floats,
        histories: Histories,
    ) -> None:
        self._comm, self.names, self.read = comm, list(terms), read
        first = next(iter(terms.values()))
        self.treatment = first.treatment
        self._kernels = [
            GaussRule(term.kernel) if term.quadrature == "gauss" else term.kernel
            for term in terms.values()
        ]
        self._before = before[self.dofs] if first.counts_increments else None
        self._histories = histories
        self.history = self._new_history()
        self._couplings: list[Floats] = [np.empty(0)] * len(terms)
        self._coupled: Interval | None = None
        self._latest: tuple[Interval, Affine] | None = None
        # What rounding may have added to each term's past, in the latest slab.
        self.rounding: Floats = np.zeros(len(terms))

    @cached_property
    def dofs(self) -> slice | Indices:
        return slice(None) if self.read.all() else np.flatnonzero(self.read)

    def couplings(self, interval: Interval) -> list[Floats]:
        """J for each term, or Ω⁻¹D J under an outer derivative."""
        known = self._coupled
        if interval is not known:
            self._coupled = None
            for k, kernel in enumerate(self._kernels):
                if not (known and known.length == interval.length and kernel.is_convolution):
                    with together(self._comm, self.names[k], KernelError):
                        self._couplings[k] = self._coupling(k, interval)
            self._coupled = interval
        return list(self._couplings)

    def on(self, interval: Interval) -> Affine:
        """The integrals on the slab that follows the past. Leaves no trace in the history."""
        if self._latest is None or self._latest[0] is not interval:
            couplings = self.couplings(interval)
            with together(self._comm, "Evaluating the history", KernelError):
                past = self._past(interval)
            if self._before is not None:
                for known, coupling in zip(past, couplings, strict=True):
                    known -= np.outer(coupling.sum(axis=1), self._before)
            self._latest = interval, Affine(past, couplings)
        return self._latest[1]

    def at_start(self, interval: Interval) -> Floats:
        """Integrals without a derivative at the slab's start, as [term, dof]."""
        with together(self._comm, "Evaluating the history", KernelError):
            return self.history.evaluate(interval, np.append(0.0, interval.offsets))[:, 0]

    def accept(self, interval: Interval, remembered: Floats) -> None:
        """Add a slab, with these values of X on `dofs`. Does not communicate."""
        self._latest = None
        self.history.accept(
            interval, remembered if self._before is None else remembered - self._before
        )

    def state(self, is_assembled: bool = False) -> State:
        """The history. X `is_assembled` if it holds the values of a form."""
        return {
            name: replace(part, held=self.read, is_assembled=is_assembled)
            if isinstance(part, Vectors)
            else part
            for name, part in self.history.state().items()
        }

    def forget(self) -> None:
        """Begin a history without any past."""
        self.history, self._latest = self._new_history(), None

    def restore(self, state: State) -> None:
        """Does not communicate."""
        self.forget()
        self.history.restore({name: self._on_dofs(part) for name, part in state.items()})

    def _on_dofs(self, part: Any) -> Any:
        """Which dofs a form reads can depend on how the partition has turned the cells' faces."""
        if not isinstance(part, Vectors) or part.held is None or (part.held == self.read).all():
            return part
        if (self.read & ~part.held).any():
            raise CheckpointError(
                f"On this partition {self.names[0]} reads unknowns whose history the checkpoint "
                "lacks. It was left untouched: resume on as many ranks as wrote it."
            )
        return np.asarray(part)[..., self.read[part.held]]

    def _new_history(self) -> Any:
        return self._histories.make(self._kernels, int(self.read.sum()), self.treatment)

    def _past(self, interval: Interval) -> Floats:
        if self.treatment == "inside":
            return self.history.past(interval)
        if self.treatment is None:
            return self.history.evaluate(interval, interval.offsets)
        slope = interval.rule.derivative / interval.length
        change, noise = self.history.increment(interval)
        self.rounding = np.abs(slope).max() * noise
        return slope @ change

    def _coupling(self, k: int, interval: Interval) -> Floats:
        rule = interval.rule
        try:
            if self.treatment == "inside":
                return self.history.coupling(k, interval)
            moments = self.history.own_moments(k, interval)
        except KernelError as error:
            raise KernelError(f"In {self.names[k]}: {error}") from error
        if not np.isfinite(moments).all():
            raise KernelError(f"The kernel of {self.names[k]} overflows at t = {interval.end:g}.")
        local = np.einsum("in,inj->ij", moments, rule.to_legendre)
        return rule.derivative @ local / interval.length if self.treatment else local
