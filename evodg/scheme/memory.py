"""The memory terms of a slab's equations: their couplings, and what the past contributes."""

import logging
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from evodg.errors import KernelError
from evodg.history import History
from evodg.kernels.base import BaseKernel
from evodg.kernels.gauss_rule import GaussRule
from evodg.runtime.arrays import Floats, Indices, Mask, State, nest, unnest
from evodg.runtime.parallel import anywhere, reduced, together
from evodg.spatial.assembly import Assembly
from evodg.spatial.fields import field_dofs, field_maxima
from evodg.spatial.matrices import read_dofs
from evodg.temporal.interval import Interval

logger = logging.getLogger(__name__)

# The user is told where rounding in a history may move the solution by more than this share.
_TOLERABLE_LOSS = 1e-7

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
            is_alike = group.derivative == derivative
            is_alike &= assembly.nonlinear_memory.isdisjoint([index, *group.terms])
            if is_alike and not anywhere(comm, (read & ~group.read).any()):
                break
        else:
            groups.append(group := Group(read, derivative))
        group.terms.append(index)
    return groups


class MemoryTerms:
    """W = T_K U at the stages is J U + H, and a term under a derivative is treated as M0 U is."""

    def __init__(
        self,
        assembly: Assembly,
        groups: list[Group],
        initial: Floats,
        make: HistoryFactory,
        tolerable: float = 0.0,
    ) -> None:
        self._tolerable = max(tolerable, _TOLERABLE_LOSS)
        self._assembly = assembly
        self._terms = assembly.problem.memory
        self._kernels = [
            GaussRule(term.kernel) if term.quadrature == "gauss" else term.kernel
            for term in self._terms
        ]
        self._groups = groups
        self._initial = {g.terms[0]: assembly.remembered(g.terms[0], initial) for g in groups}
        self._histories = [
            make([self._kernels[i] for i in g.terms], int(g.read.sum()), bool(g.derivative))
            for g in groups
        ]
        # The history of each term, and its kernel's number there.
        self._places = {
            index: (history, k)
            for group, history in zip(groups, self._histories, strict=True)
            for k, index in enumerate(group.terms)
        }
        self._couplings: list[Floats] = [np.empty(0)] * len(self._terms)
        self._coupled: Interval | None = None
        self._products: dict[int, tuple[PETSc.Mat, Floats]] = {}
        # For each trial since the last slab, what rounding may have added to each term's past.
        self._rounding: dict[Interval, Floats] = {}
        self._has_lost_digits = self._has_missed = False

    @property
    def methods(self) -> tuple[str, ...]:
        """How each term holds its distant past."""
        return tuple(self._places[index][0].method for index in range(len(self._terms)))

    @property
    def vectors(self) -> list[int]:
        """How many vectors each history holds."""
        return [history.vectors for history in self._histories]

    @property
    def products(self) -> list[tuple[PETSc.Mat, Floats]]:
        """Each term's B, and the history that it multiplied last."""
        return list(self._products.values())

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
        slope = interval.rule.derivative / interval.length
        rounding = self._rounding[interval] = np.zeros(len(self._terms))
        for group, history in zip(self._groups, self._histories, strict=True):
            with together(self._assembly.comm, "Evaluating the history", KernelError):
                if group.derivative:
                    change, noise = history.increment(interval)
                    past: Floats = slope @ change
                    rounding[group.terms] = np.abs(slope).max() * noise
                else:
                    past = history.evaluate(interval, interval.offsets)
            for index, known in zip(group.terms, past, strict=True):
                if group.derivative == "caputo":
                    initial = self._initial[group.terms[0]][group.dofs]
                    known -= np.outer(couplings[index].sum(axis=1), initial)
                self._subtract(index, group, known, rhs)

    def subtract_defect(self, interval: Interval, stages: Floats, defect: Floats) -> None:
        """Take from `defect` how far each plain term is, at a, from its stages' polynomial."""
        couplings = self.couplings(interval)
        for group, history in zip(self._groups, self._histories, strict=True):
            if not group.derivative:
                values = self._assembly.remembered(group.terms[0], stages)
                with together(self._assembly.comm, "Evaluating the history", KernelError):
                    past = history.evaluate(interval, np.append(0.0, interval.offsets))
                for index, known in zip(group.terms, past, strict=True):
                    at_stages = known[1:] + couplings[index] @ values[:, group.dofs]
                    gap = known[0] - interval.rule.at_start @ at_stages
                    self._subtract(index, group, gap[None], defect[None])

    def accept(self, interval: Interval, stages: Floats) -> None:
        """Remember the slab. Collective."""
        if not self._groups:
            return
        if not self._has_lost_digits and any(group.derivative for group in self._groups):
            self._check_digits(interval, stages)
        self._rounding.clear()
        remembered = [self._assembly.remembered(group.terms[0], stages) for group in self._groups]
        with together(self._assembly.comm, "Compressing the history", KernelError):
            for group, history, own in zip(self._groups, self._histories, remembered, strict=True):
                values = own[:, group.dofs]
                if group.derivative == "caputo":
                    values = values - self._initial[group.terms[0]][group.dofs]
                history.accept(interval, values)
        if not self._has_missed:
            self._check_compression(interval)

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
        history, k = self._places[index]
        rule = interval.rule
        try:
            moments = history.own_moments(k, interval)
        except KernelError as error:
            raise KernelError(f"In memory[{index}]: {error}") from error
        if not np.isfinite(moments).all():
            raise KernelError(f"The kernel of memory[{index}] overflows at t = {interval.end:g}.")
        local = np.einsum("in,inj->ij", moments, rule.to_legendre)
        return rule.derivative @ local / interval.length if self._terms[index].derivative else local

    def _check_compression(self, interval: Interval) -> None:
        """Warn, once, if a kernel has turned out not to fit the past that was compressed."""
        misses = reduced(self._assembly.comm, [h.miss for h in self._histories], MPI.MAX)
        self._has_missed = bool(misses.any())
        if self._has_missed and self._assembly.comm.rank == 0:
            logger.warning(
                "The fast history of memory%s may not meet tol, as was found at t = %g. The kernel "
                "has a feature of %.0e of its size that is too narrow for the scan which let the "
                'past be compressed. Use history="direct".',
                *(self._groups[misses.argmax()].terms, interval.end, misses.max()),
            )

    def _check_digits(self, interval: Interval, stages: Floats) -> None:
        """Warn, once, if rounding in a history counts against the terms that hold U in place."""
        assembly, comm, rule = self._assembly, self._assembly.comm, interval.rule
        rounding = self._rounding.get(interval, np.zeros(len(self._terms)))
        couplings = self.couplings(interval)
        # The mean of each term over the slab, for U = 1.
        weights = np.abs([rule.weights @ c.sum(axis=1) for c in couplings]) / rule.weights.sum()
        if not anywhere(comm, (rounding > self._tolerable * weights).any()):
            return
        fields, values = field_dofs(assembly.problem.space), stages[-1]

        def size(matrix: PETSc.Mat | None) -> Floats:
            product = 0 * values if matrix is None else assembly.multiply(matrix, values)
            return field_maxima(product, fields, comm)

        sizes = np.array([size(matrix) for matrix in assembly.memory])
        hold = size(assembly.mass) / interval.length + size(assembly.steady) + weights @ sizes
        shares = np.divide(sizes, hold, out=np.zeros_like(sizes), where=hold > 0)
        losses = reduced(comm, rounding * shares.max(axis=1), MPI.MAX)
        self._has_lost_digits = bool(losses.max() > self._tolerable)
        if self._has_lost_digits and comm.rank == 0:
            logger.warning(
                "memory[%d] loses digits under its derivative: the step of %.1e at t = %g is too "
                "short for the rounding of the kernel's values. The solution may be off by %.0e "
                "of its size there, and by more in shorter steps. Take longer steps.",
                *(losses.argmax(), interval.length, interval.start, losses.max()),
            )

    def _subtract(self, index: int, group: Group, known: Floats, rhs: Floats) -> None:
        matrix, spread = self._assembly.memory[index], np.zeros_like(rhs)
        spread[:, group.dofs] = known
        rhs -= self._assembly.multiply(matrix, spread)
        self._products[index] = matrix, spread
