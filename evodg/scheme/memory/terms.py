"""The memory terms of a slab's equations: their couplings, and what the past contributes."""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
from petsc4py import PETSc

from evodg.errors import KernelError
from evodg.runtime.arrays import Floats, Mask, State, nest, unnest
from evodg.runtime.parallel import anywhere, together
from evodg.runtime.resources import check_storage
from evodg.scheme.memory.accuracy import Accuracy
from evodg.scheme.memory.integrals import Affine, Histories, Integrals
from evodg.spatial.assembly import Assembly
from evodg.spatial.matrices import read_dofs
from evodg.temporal.interval import Interval


class MemoryTerms:
    """Terms that remember the same values form a group, with one history. Collective throughout.

    `before` is U before the integrals begin. Rounding below `tolerable` is not reported.
    """

    def __init__(
        self, assembly: Assembly, before: Floats, histories: Histories, tolerable: float
    ) -> None:
        self._assembly, comm, terms = assembly, assembly.comm, assembly.problem.memory
        members = _grouped(assembly)
        if histories.method == "direct":
            numbers = histories.slabs * (histories.q + 1) * sum(int(r.sum()) for r, _ in members)
            check_storage(comm, numbers, "The direct history", 'Use history="fast".')
        self._members = [indices for _, indices in members]
        self.groups = []
        for read, indices in members:
            named = {f"memory[{index}]": terms[index] for index in indices}
            counts = terms[indices[0]].counts_increments
            start = assembly.remembered(indices[0], before) if counts else before
            self.groups.append(Integrals(comm, named, read, start, histories))
        places = {
            index: (group, k)
            for group, indices in zip(self.groups, self._members, strict=True)
            for k, index in enumerate(indices)
        }
        # The group of each term, and its number there.
        self.places = [places[index] for index in range(len(terms))]
        self._products: dict[int, tuple[PETSc.Mat, Floats]] = {}
        self.accuracy = Accuracy(assembly, self.places, tolerable)

    @property
    def methods(self) -> tuple[str, ...]:
        """How each term holds its distant past."""
        return tuple(group.history.method for group, _ in self.places)

    @property
    def products(self) -> list[tuple[PETSc.Mat, Floats]]:
        """Each term's B, and the history that it multiplied last."""
        return list(self._products.values())

    def couplings(self, interval: Interval) -> list[Floats]:
        """For each term, what multiplies B U at the stages."""
        return [group.couplings(interval)[k] for group, k in self.places]

    def subtract_past(self, interval: Interval, rhs: Floats) -> None:
        """Take from `rhs` all that does not multiply the slab's unknowns."""
        for group, indices in zip(self.groups, self._members, strict=True):
            for index, known in zip(indices, group.on(interval).past, strict=True):
                self._subtract(index, known, rhs)

    def subtract_defect(self, interval: Interval, stages: Floats, defect: Floats) -> None:
        """Take from `defect` how far each plain term is, at a, from its stages' polynomial."""
        for group, indices in zip(self.groups, self._members, strict=True):
            if not group.treatment:
                remembered, affine = self._remembered(indices[0], stages), group.on(interval)
                for k, known in enumerate(group.at_start(interval)):
                    gap = known - interval.rule.at_start @ affine.of(k, remembered)
                    self._subtract(indices[k], gap[None], defect[None])

    def integral(self, index: int, interval: Interval, stages: Floats) -> Callable[[], Floats]:
        """What gives a term before its form, as [stage, dof], and NaN where it has no history.

        Calling that does not communicate, and stays right when the run goes on.
        """
        group, k = self.places[index]
        return partial(_spread, group.read, group.on(interval), k, self._remembered(index, stages))

    def accept(self, interval: Interval, stages: Floats) -> None:
        """Remember the slab."""
        if not self.groups:
            return
        remembered = [self._remembered(indices[0], stages) for indices in self._members]
        with together(self._assembly.comm, "Compressing the history", KernelError):
            for group, values in zip(self.groups, remembered, strict=True):
                group.accept(interval, values)
        self.accuracy.check_compression(interval, self.groups)

    def state(self) -> State:
        state: State = {}
        for index, group in enumerate(self.groups):
            is_assembled = self._members[index][0] in self._assembly.nonlinear_memory
            state |= nest(str(index), group.state(is_assembled))
        return state

    def restore(self, state: State) -> None:
        with together(self._assembly.comm, "Restoring the history", KernelError):
            for index, group in enumerate(self.groups):
                group.restore(unnest(str(index), state))

    def _remembered(self, index: int, stages: Floats) -> Floats:
        return self._assembly.remembered(index, stages)[:, self.places[index][0].dofs]

    def _subtract(self, index: int, known: Floats, rhs: Floats) -> None:
        matrix, spread = self._assembly.memory[index], np.zeros_like(rhs)
        spread[:, self.places[index][0].dofs] = known
        rhs -= self._assembly.multiply(matrix, spread)
        self._products[index] = matrix, spread


def _grouped(assembly: Assembly) -> list[tuple[Mask, list[int]]]:
    """Each linear term joins the first group that holds all the dofs which it reads."""
    comm, terms = assembly.comm, assembly.problem.memory
    reads = [read_dofs(matrix) for matrix in assembly.memory]
    counts = [comm.allreduce(int(read.sum())) for read in reads]
    groups: list[tuple[Mask, list[int]]] = []
    for index in sorted(range(len(terms)), key=lambda index: -counts[index]):
        if counts[index] == 0 and comm.rank == 0:
            warnings.warn(f"memory[{index}] has no effect: its matrix is zero.", stacklevel=2)
        for read, members in groups:
            is_linear = not {index, members[0]} & assembly.nonlinear_memory
            is_alike = is_linear and terms[members[0]].treatment == terms[index].treatment
            if is_alike and not anywhere(comm, (reads[index] & ~read).any()):
                members.append(index)
                break
        else:
            groups.append((reads[index], [index]))
    return groups


def _spread(read: Mask, affine: Affine, k: int, remembered: Floats) -> Floats:
    values = np.full((len(remembered), len(read)), np.nan)
    values[:, read] = affine.of(k, remembered)
    return values
