"""PETSc matrices, their rows in SciPy, and their products with plain arrays."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from evodg.runtime.arrays import Floats, Mask

Sparse: TypeAlias = sparse.csr_matrix


def local_rows(matrix: PETSc.Mat) -> Sparse:
    """A copy of this rank's rows, with global column numbers and without stored zeros."""
    starts, columns, values = matrix.getValuesCSR()
    rows = Sparse((values, columns, starts), (len(starts) - 1, matrix.getSize()[1]))
    rows.eliminate_zeros()
    return rows


def distributed(
    rows: Sparse, comm: MPI.Comm, block_size: int = 1, own_columns: int | None = None
) -> PETSc.Mat:
    """The matrix of which this rank has these `rows`. By default it is square. Collective."""
    count, size = rows.shape
    rows.eliminate_zeros()
    rows.sort_indices()
    sizes = (count, PETSc.DECIDE), (count if own_columns is None else own_columns, size)
    return PETSc.Mat().createAIJ(
        sizes, block_size, csr=(rows.indptr, rows.indices, rows.data), comm=comm
    )


def identity(count: int, comm: MPI.Comm) -> PETSc.Mat:
    """That of which this rank has `count` rows. Collective."""
    counts = comm.allgather(count)
    return distributed(sparse.eye(count, sum(counts), sum(counts[: comm.rank]), format="csr"), comm)


def read_dofs(matrix: PETSc.Mat) -> Mask:
    """Which owned dofs have a column that is not empty. Collective."""
    magnitudes = distributed(abs(local_rows(matrix)), matrix.comm)
    sums, ones = magnitudes.createVecs()
    ones.set(1.0)
    magnitudes.multTranspose(ones, sums)
    read = sums.array_r > 0
    for spent in (magnitudes, sums, ones):
        spent.destroy()
    return read


class Multiplier:
    """Applies PETSc's operators to arrays of this rank's `count` unknowns. Collective throughout.

    Each result is an array that the next call may overwrite.
    """

    def __init__(self, comm: MPI.Comm, count: int) -> None:
        self._x = PETSc.Vec().createMPI((count, PETSc.DECIDE), comm=comm)
        self._y = self._x.duplicate()
        self._stacks: dict[tuple[int, ...], tuple[Floats, list[PETSc.Mat]]] = {}

    def __call__(self, matrix: PETSc.Mat, values: Floats) -> Floats:
        """`matrix` times `values`, or times each of its rows."""
        if values.ndim == 1 or len(values) == 1:
            return self.apply(matrix.mult, values).reshape(values.shape)
        return self.each([matrix], values)[0]

    def each(self, matrices: Sequence[PETSc.Mat], values: Floats) -> Floats:
        """Each matrix times each row of `values`, in one pass over the matrix."""
        key = (len(values), *(matrix.id for matrix in matrices))
        if key not in self._stacks:
            arrays = np.zeros((len(matrices) + 1, *values.shape))
            sizes, comm = (self._x.getSizes(), (PETSc.DECIDE, len(values))), self._x.comm
            dense = [PETSc.Mat().createDense(sizes, array=a.ravel(), comm=comm) for a in arrays]
            self._stacks[key] = arrays, dense
        arrays, (factor, *products) = self._stacks[key]
        arrays[0] = values
        for matrix, product in zip(matrices, products, strict=True):
            matrix.matMult(factor, product)
        return arrays[1:]

    def apply(self, action: Callable[[PETSc.Vec, PETSc.Vec], None], values: Floats) -> Floats:
        """What `action`, such as `PC.apply` or `Mat.multTranspose`, makes of `values`."""
        self._x.array_w[:] = values.ravel()
        action(self._x, self._y)
        return self._y.array_r

    def destroy(self) -> None:
        for spent in (self._x, self._y, *(m for _, dense in self._stacks.values() for m in dense)):
            spent.destroy()
