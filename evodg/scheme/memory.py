"""The memory terms of a slab's equations: their couplings, and what the past contributes."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from evodg.errors import KernelError
from evodg.history import History
from evodg.kernels.base import BaseKernel
from evodg.kernels.gauss_rule import GaussRule
from evodg.kernels.quadrature import Pieces
from evodg.runtime.arrays import Floats, Indices, Mask, State, nest, unnest
from evodg.runtime.parallel import anywhere, together
from evodg.spatial.assembly import Assembly
from evodg.spatial.matrices import read_dofs
from evodg.temporal.interval import Interval

# Makes the history of some kernels, for vectors of a length, under a derivative or not.
HistoryFactory = Callable[[Sequence[BaseKernel], int, bool], History]


@dataclass
class Group:
    """Terms that share a history, because they remember the same values."""

    read: Mask
    derivative: str | None
    terms: list[int] = field(default_factory=list)

    @cached_property
    def dofs(self) -> slice | Indices:
        return slice(None) if self.read.all() else np.flatnonzero(self.read)


def group_terms(assembly: Assembly) -> list[Group]:
    """Each term joins the first group that holds all the dofs which it reads. Collective."""
    comm, terms = assembly.comm, assembly.problem.memory
    reads = [read_dofs(matrix) for matrix in assembly.memory]
    counts = [comm.allreduce(int(read.sum())) for read in reads]
    groups: list[Group] = []
    for index in sorted(range(len(terms)), key=lambda index: -counts[index]):
        if counts[index] == 0 and comm.rank == 0:
            warnings.warn(f"memory[{index}] has no effect: its matrix is zero.", stacklevel=2)
        read, derivative = reads[index], terms[index].derivative
        for group in groups:
            if group.derivative == derivative and not anywhere(comm, (read & ~group.read).any()):
                break
        else:
            groups.append(group := Group(read, derivative))
        group.terms.append(index)
    return groups


class MemoryTerms:
    """W = T_K U at the stages is J U + H, and a term under a derivative is treated as M0 U is."""

    def __init__(
        self, assembly: Assembly, groups: list[Group], initial: Floats, make: HistoryFactory
    ) -> None:
        self._assembly = assembly
        self._terms = assembly.problem.memory
        self._kernels = [
            GaussRule(term.kernel) if term.quadrature == "gauss" else term.kernel
            for term in self._terms
        ]
        self._groups = groups
        self._initial = initial
        self._histories = [
            make([self._kernels[i] for i in g.terms], int(g.read.sum()), bool(g.derivative))
            for g in groups
        ]
        self._couplings: list[Floats] = [np.empty(0)] * len(self._terms)
        self._coupled: Interval | None = None

    @property
    def methods(self) -> tuple[str, ...]:
        """How each term holds its distant past."""
        pairs = zip(self._groups, self._histories, strict=True)
        methods = {index: history.method for group, history in pairs for index in group.terms}
        return tuple(methods[index] for index in range(len(self._terms)))

    @property
    def vectors(self) -> list[int]:
        """How many vectors each history holds."""
        return [history.vectors for history in self._histories]

    def couplings(self, interval: Interval) -> list[Floats]:
        """J for each term, or Ω⁻¹D J under a derivative. Collective."""
        known = self._coupled
        if interval is not known:
            self._coupled = None
            for index, kernel in enumerate(self._kernels):
                if not (known and known.length == interval.length and kernel.is_convolution):
                    with together(self._assembly.comm, f"memory[{index}]", KernelError):
                        self._couplings[index] = self._coupling(index, interval)
            self._coupled = interval
        return list(self._couplings)

    def subtract_past(self, interval: Interval, rhs: Floats) -> None:
        """Take from `rhs` all that does not multiply the slab's unknowns. Collective."""
        couplings = self.couplings(interval)
        for group, history in zip(self._groups, self._histories, strict=True):
            # W(a) comes from the same approximation as W at the stages, or the derivative would
            # magnify the difference between the two.
            past = self._evaluate(history, interval, from_start=bool(group.derivative))
            for index, known in zip(group.terms, past, strict=True):
                if group.derivative:
                    known = interval.rule.derivative / interval.length @ (known[1:] - known[0])
                if group.derivative == "caputo":
                    known -= np.outer(couplings[index].sum(axis=1), self._initial[group.dofs])
                self._subtract(index, group, known, rhs)

    def subtract_defect(self, interval: Interval, stages: Floats, defect: Floats) -> None:
        """Take from `defect` how far each plain term is, at a, from its stages' polynomial."""
        couplings = self.couplings(interval)
        for group, history in zip(self._groups, self._histories, strict=True):
            if not group.derivative:
                past = self._evaluate(history, interval, from_start=True)
                for index, known in zip(group.terms, past, strict=True):
                    at_stages = known[1:] + couplings[index] @ stages[:, group.dofs]
                    gap = known[0] - interval.rule.at_start @ at_stages
                    self._subtract(index, group, gap[None], defect[None])

    def amplification(self, interval: Interval, start: float) -> float:
        """By how much the derivative of a memory that began at `start` magnifies rounding."""
        t, widths = np.full(2, interval.end), np.array([interval.end - start, interval.length])
        factor = 1.0
        for index, term in enumerate(self._terms):
            if term.derivative:
                with together(self._assembly.comm, f"memory[{index}]", KernelError):
                    whole, last = np.abs(term.kernel.moments(Pieces(t, t, 0 * t, widths), 0)[:, 0])
                factor = max(factor, whole / last if last else 1.0)
        return factor

    def accept(self, interval: Interval, stages: Floats) -> None:
        """Remember the slab. Collective."""
        if not self._groups:
            return
        with together(self._assembly.comm, "Compressing the history", KernelError):
            for group, history in zip(self._groups, self._histories, strict=True):
                values = stages[:, group.dofs]
                if group.derivative == "caputo":
                    values = values - self._initial[group.dofs]
                history.accept(interval, values)

    def state(self) -> State:
        state: State = {}
        for index, history in enumerate(self._histories):
            state |= nest(str(index), history.state())
        return state

    def restore(self, state: State) -> None:
        with together(self._assembly.comm, "Restoring the history", KernelError):
            for index, history in enumerate(self._histories):
                history.restore(unnest(str(index), state))

    def _coupling(self, index: int, interval: Interval) -> Floats:
        times, rule = interval.times, interval.rule
        pieces = Pieces(times, times, np.zeros_like(times), interval.offsets)
        try:
            moments = self._kernels[index].moments(pieces, rule.degree)
        except KernelError as error:
            raise KernelError(f"In memory[{index}]: {error}") from error
        if not np.isfinite(moments).all():
            raise KernelError(f"The kernel of memory[{index}] overflows at t = {times[-1]:g}.")
        local = np.einsum("in,inj->ij", moments, rule.to_legendre)
        return rule.derivative @ local / interval.length if self._terms[index].derivative else local

    def _evaluate(self, history: History, interval: Interval, from_start: bool) -> Floats:
        offsets = np.append(0.0, interval.offsets) if from_start else interval.offsets
        with together(self._assembly.comm, "Evaluating the history", KernelError):
            return history.evaluate(interval, offsets)

    def _subtract(self, index: int, group: Group, known: Floats, rhs: Floats) -> None:
        spread = np.zeros(self._assembly.size)
        for values, row in zip(known, rhs, strict=True):
            spread[group.dofs] = values
            row -= self._assembly.multiply(self._assembly.memory[index], spread)
