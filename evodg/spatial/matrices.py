"""Bilinear forms as PETSc matrices, their rows in SciPy, and their products with plain arrays."""

from collections.abc import Callable
from typing import TypeAlias

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc
from scipy import sparse

from evodg.errors import InputError
from evodg.runtime.arrays import Floats, Mask
from evodg.runtime.parallel import anywhere
from evodg.spatial.forms import compile_form

Sparse: TypeAlias = sparse.csr_matrix


def assemble(name: str, form: ufl.Form, comm: MPI.Comm) -> PETSc.Mat:
    """The matrix of `form`, without the zeros that a mixed space stores. Collective."""
    padded = assemble_matrix(compile_form(name, form, comm))
    padded.assemble()
    rows = local_rows(padded)
    padded.destroy()
    if anywhere(comm, not np.isfinite(rows.data).all()):
        raise InputError(f"{name} has entries that are not finite. Check its coefficients.")
    return distributed(rows, comm)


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
        self._stacks: dict[tuple[int, int], tuple[PETSc.Mat, PETSc.Mat]] = {}

    def __call__(self, matrix: PETSc.Mat, values: Floats) -> Floats:
        """`matrix` times `values`, or in one pass times each of its rows."""
        if values.ndim == 1 or len(values) == 1:
            return self.apply(matrix.mult, values).reshape(values.shape)
        key = (matrix.id, len(values))
        if key not in self._stacks:
            sizes = (self._x.getSizes(), (PETSc.DECIDE, len(values)))
            factor = PETSc.Mat().createDense(sizes, comm=self._x.comm)
            factor.setUp().assemble()
            self._stacks[key] = factor, matrix.matMult(factor)
        factor, product = self._stacks[key]
        factor.getDenseArray()[:] = values.T
        return matrix.matMult(factor, product).getDenseArray(readonly=True).T

    def apply(self, action: Callable[[PETSc.Vec, PETSc.Vec], None], values: Floats) -> Floats:
        """What `action`, such as `PC.apply` or `Mat.multTranspose`, makes of `values`."""
        self._x.array_w[:] = values.ravel()
        action(self._x, self._y)
        return self._y.array_r

    def destroy(self) -> None:
        for spent in (self._x, self._y, *sum(self._stacks.values(), ())):
            spent.destroy()
