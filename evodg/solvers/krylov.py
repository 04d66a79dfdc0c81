"""GMRES for the matrix of one stage, or of a complex pair of stages."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from petsc4py import PETSc

from evodg.runtime.arrays import Floats, Indices
from evodg.solvers.factors import width_of
from evodg.solvers.ownership import Owner
from evodg.solvers.patch import Patch, Sparse, with_diagonal
from evodg.solvers.refinement import NotConverged

_REASONS = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}


class Preconditioner(Protocol):
    """The context of a PETSc preconditioner of type "python"."""

    def apply(self, pc: PETSc.PC, rhs: PETSc.Vec, result: PETSc.Vec) -> None: ...


@dataclass(frozen=True)
class KrylovMethod:
    """A preconditioner, and the iterations in which it must gain six digits."""

    preconditioner: Callable[[Patch, Sparse, PETSc.Vec, Owner], Preconditioner]
    patience: int

    def __call__(self, patch: Patch, matrix: Sparse, owner: Owner) -> "Gmres":
        return Gmres(patch, with_diagonal(matrix), self, owner)


class Gmres:
    """Right-preconditioned GMRES, tried on noise first. A singular matrix fails that trial."""

    is_iterative = True

    def __init__(self, patch: Patch, matrix: Sparse, method: KrylovMethod, owner: Owner) -> None:
        layout = patch.layout
        width = width_of(matrix)
        sizes = (width * layout.count, width * layout.size)
        operator = owner.keep(PETSc.Mat().createPython((sizes, sizes), comm=layout.comm))
        self._solution, self._rhs = (
            owner.keep(PETSc.Vec().createMPI(sizes, comm=layout.comm)) for _ in range(2)
        )
        operator.setPythonContext(_Product(patch, matrix, self._rhs, owner))
        operator.setUp()
        self._ksp = ksp = owner.keep(PETSc.KSP().create(layout.comm))
        ksp.setOperators(operator)
        ksp.setType("gmres")
        ksp.setPCSide(PETSc.PC.Side.RIGHT)
        ksp.setGMRESRestart(30)
        preconditioner = owner.keep(ksp.getPC())
        preconditioner.setType("python")
        preconditioner.setPythonContext(method.preconditioner(patch, matrix, self._rhs, owner))
        ksp.setTolerances(rtol=1e-6, atol=0.0, max_it=method.patience)
        run(ksp, self._rhs, self._solution, layout.noise(self._rhs.getLocalSize()))
        # On a singular matrix, GMRES's own estimate of the residual can fall while it does not.
        residual = owner.keep(self._rhs.duplicate())
        operator.mult(self._solution, residual)
        residual.axpy(-1.0, self._rhs)
        if not residual.norm() < 1e-4:
            raise NotConverged("GMRES could not lower the true residual")
        ksp.setTolerances(max_it=2 * method.patience)
        self.iterations = 0

    def __call__(self, rhs: np.ndarray, accuracy: float) -> np.ndarray:
        self._ksp.setTolerances(rtol=accuracy)
        solution = run(self._ksp, self._rhs, self._solution, rhs.view(float))
        self.iterations += self._ksp.getIterationNumber()
        return solution.view(rhs.dtype)


def run(ksp: PETSc.KSP, rhs: PETSc.Vec, solution: PETSc.Vec, values: Floats) -> Floats:
    """Solve for `values`, scaled to length 1 so that no absolute tolerance can end it early."""
    rhs.array[:] = values
    length = rhs.normalize()
    if length == 0:
        return np.zeros(len(values))
    solution.zeroEntries()
    ksp.solve(rhs, solution)
    reason, count = ksp.getConvergedReason(), ksp.getIterationNumber()
    if reason < 0:
        name = _REASONS.get(reason, reason)
        raise NotConverged(f"{ksp.getType()} stopped with {name} after {count} iterations")
    return length * solution.array


class Gather:
    """Fetches the values of some unknowns, wherever they are owned, into `values`."""

    def __init__(self, numbers: Indices, width: int, like: PETSc.Vec, owner: Owner) -> None:
        with Owner() as scratch:
            wanted = scratch.keep(PETSc.IS())
            wanted.createBlock(width, numbers.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
            self.values = owner.keep(PETSc.Vec())
            self.values.createSeq(width * len(numbers), comm=PETSc.COMM_SELF)
            self._scatter = owner.keep(PETSc.Scatter().create(like, wanted, self.values, None))

    def __call__(self, source: PETSc.Vec) -> PETSc.Vec:
        self._scatter.scatter(source, self.values)
        return self.values


class _Product:
    """The context of a PETSc matrix. Complex entries take half the memory of their real form."""

    def __init__(self, patch: Patch, matrix: Sparse, like: PETSc.Vec, owner: Owner) -> None:
        self._rows, self._gather = patch.own_rows(matrix), None
        if patch.layout.comm.size > 1:
            self._gather = Gather(patch.numbers, width_of(matrix), like, owner)

    def mult(self, matrix: PETSc.Mat, factor: PETSc.Vec, product: PETSc.Vec) -> None:
        values = (self._gather(factor) if self._gather else factor).array_r
        product.array[:] = (self._rows @ values.view(self._rows.dtype)).view(float)
