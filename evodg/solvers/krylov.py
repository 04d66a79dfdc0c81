"""GMRES for the matrix of one stage, or of a complex pair of stages."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from petsc4py import PETSc

from evodg.runtime.arrays import Floats, Indices
from evodg.solvers.factors import width_of
from evodg.solvers.lifetime import Lifetime
from evodg.solvers.refinement import NotConverged
from evodg.solvers.subdomain import Sparse, Subdomain, with_diagonal

_REASONS = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()}


class Preconditioner(Protocol):
    """The context of a PETSc preconditioner of type "python"."""

    def apply(self, pc: PETSc.PC, rhs: PETSc.Vec, result: PETSc.Vec) -> None: ...


@dataclass(frozen=True)
class KrylovMethod:
    """A preconditioner, and the iterations in which it must gain six digits."""

    preconditioner: Callable[[Subdomain, Sparse, PETSc.Vec, Lifetime], Preconditioner]
    patience: int

    def __call__(self, subdomain: Subdomain, matrix: Sparse, lifetime: Lifetime) -> "Gmres":
        return Gmres(subdomain, with_diagonal(matrix), self, lifetime)


class Gmres:
    """Right-preconditioned GMRES, tried on noise first. A singular matrix fails that trial."""

    is_iterative = True

    def __init__(
        self, subdomain: Subdomain, matrix: Sparse, method: KrylovMethod, lifetime: Lifetime
    ) -> None:
        layout = subdomain.layout
        width = width_of(matrix)
        sizes = (width * layout.count, width * layout.size)
        operator = lifetime.keep(PETSc.Mat().createPython((sizes, sizes), comm=layout.comm))
        self._solution, self._rhs = (
            lifetime.keep(PETSc.Vec().createMPI(sizes, comm=layout.comm)) for _ in range(2)
        )
        operator.setPythonContext(_Product(subdomain, matrix, self._rhs, lifetime))
        operator.setUp()
        self._ksp = ksp = lifetime.keep(PETSc.KSP().create(layout.comm))
        ksp.setOperators(operator)
        ksp.setType("gmres")
        ksp.setPCSide(PETSc.PC.Side.RIGHT)
        ksp.setGMRESRestart(30)
        preconditioner = lifetime.keep(ksp.getPC())
        preconditioner.setType("python")
        preconditioner.setPythonContext(
            method.preconditioner(subdomain, matrix, self._rhs, lifetime)
        )
        ksp.setTolerances(rtol=1e-6, atol=0.0, max_it=method.patience)
        run(ksp, self._rhs, self._solution, layout.noise(self._rhs.getLocalSize()))
        # On a singular matrix, GMRES's own estimate of the residual can fall while it does not.
        residual = lifetime.keep(self._rhs.duplicate())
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

    def __init__(self, numbers: Indices, width: int, like: PETSc.Vec, lifetime: Lifetime) -> None:
        with Lifetime() as scratch:
            wanted = scratch.keep(PETSc.IS())
            wanted.createBlock(width, numbers.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
            self.values = lifetime.keep(PETSc.Vec())
            self.values.createSeq(width * len(numbers), comm=PETSc.COMM_SELF)
            self._scatter = lifetime.keep(PETSc.Scatter().create(like, wanted, self.values, None))

    def __call__(self, source: PETSc.Vec) -> PETSc.Vec:
        self._scatter.scatter(source, self.values)
        return self.values


class _Product:
    """The context of a PETSc matrix. Complex entries take half the memory of their real form."""

    def __init__(
        self, subdomain: Subdomain, matrix: Sparse, like: PETSc.Vec, lifetime: Lifetime
    ) -> None:
        self._rows, self._gather = subdomain.own_rows(matrix), None
        if subdomain.layout.comm.size > 1:
            self._gather = Gather(subdomain.numbers, width_of(matrix), like, lifetime)

    def mult(self, matrix: PETSc.Mat, factor: PETSc.Vec, product: PETSc.Vec) -> None:
        values = (self._gather(factor) if self._gather else factor).array_r
        product.array[:] = (self._rows @ values.view(self._rows.dtype)).view(float)
