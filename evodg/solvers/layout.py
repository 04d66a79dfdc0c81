"""Who owns which unknowns, and products with the distributed matrices."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from evodg.runtime.arrays import Floats, Indices, Mask
from evodg.solvers.lifetime import Lifetime
from evodg.solvers.system import StageSystem


class Layout:
    """This rank's share of the unknowns in space: `count` of `size`, from number `first` on."""

    def __init__(self, space: fem.FunctionSpace, constrained: Mask, lifetime: Lifetime) -> None:
        numbering, block = space.dofmap.index_map, space.dofmap.index_map_bs
        self.comm: MPI.Comm = space.mesh.comm
        self.dimension: int = space.mesh.topology.dim
        self.size: int = numbering.size_global * block
        self.first: int = numbering.local_range[0] * block
        self.count: int = numbering.size_local * block
        self.constrained = constrained
        self.spaces = _unmixed(space)
        self.field: Indices = np.zeros(self.count, dtype=np.intp)
        for number, part in enumerate(self.spaces[1:], start=1):
            dofs = part.dofmap.list.ravel()
            self.field[dofs[dofs < self.count]] = number
        self._parallel = self.comm.size > 1
        self._lifetime = lifetime
        self._products: dict[tuple[int, int], tuple[PETSc.Mat, PETSc.Mat]] = {}

    def total(self, values: np.ndarray) -> np.ndarray:
        """The sum of `values` over the ranks."""
        if not self._parallel:
            return values
        result = np.array(values, order="C")
        self.comm.Allreduce(MPI.IN_PLACE, result)
        return result

    def largest(self, values: np.ndarray) -> float:
        """The largest magnitude on any rank, or infinity if there is a NaN."""
        local = float(np.abs(values).max(initial=0.0))
        local = np.inf if np.isnan(local) else local
        return self.comm.allreduce(local, op=MPI.MAX) if self._parallel else local

    def noise(self, *shape: int) -> Floats:
        """Random numbers that are the same in every run."""
        return np.random.default_rng(self.first).standard_normal(shape)

    def product(self, matrix: PETSc.Mat, rows: Floats) -> Floats:
        """`matrix` times each of `rows`, in one pass. The next such call overwrites the result."""
        key = (matrix.handle, len(rows))
        if key not in self._products:
            sizes = ((self.count, self.size), (PETSc.DECIDE, len(rows)))
            factor = self._lifetime.keep(PETSc.Mat().createDense(sizes, comm=self.comm))
            factor.setUp().assemble()
            self._products[key] = factor, self._lifetime.keep(matrix.matMult(factor))
        factor, product = self._products[key]
        factor.getDenseArray()[:] = rows.T
        return matrix.matMult(factor, product).getDenseArray(readonly=True).T

    def residual(self, system: StageSystem, rhs: Floats, stages: Floats) -> Floats:
        """rhs − system · stages."""
        residual = rhs.copy()
        for coupling, matrix in zip(system.couplings, system.matrices, strict=True):
            residual -= coupling @ self.product(matrix, stages)
        for i, matrix in enumerate(system.varying):
            residual[i : i + 1] -= self.product(matrix, stages[i : i + 1])
        return residual


def _unmixed(space: fem.FunctionSpace) -> list[fem.FunctionSpace]:
    if not space.ufl_element().is_mixed:
        return [space]
    return [part for i in range(space.num_sub_spaces) for part in _unmixed(space.sub(i))]
