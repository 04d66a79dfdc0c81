"""Bilinear forms as PETSc matrices, and their products with plain arrays."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc

from evodg.errors import InputError
from evodg.runtime.arrays import Floats, Mask
from evodg.runtime.parallel import anywhere
from evodg.spatial.forms import compile_form


def assemble(name: str, form: ufl.Form, comm: MPI.Comm) -> PETSc.Mat:
    """The matrix of `form`, without the zeros that a mixed space stores. Collective."""
    padded = assemble_matrix(compile_form(name, form, comm))
    padded.assemble()
    starts, columns, values = padded.getValuesCSR()
    sizes = padded.getSizes()
    padded.destroy()
    if anywhere(comm, not np.isfinite(values).all()):
        raise InputError(f"{name} has entries that are not finite. Check its coefficients.")
    kept = np.flatnonzero(values)
    starts = np.searchsorted(kept, starts).astype(PETSc.IntType)
    return PETSc.Mat().createAIJ(sizes, csr=(starts, columns[kept], values[kept]), comm=comm)


def read_dofs(matrix: PETSc.Mat) -> Mask:
    """Which owned dofs have a column that is not empty. Collective."""
    starts, columns, values = matrix.getValuesCSR()
    pattern = PETSc.Mat().createAIJ(
        matrix.getSizes(), csr=(starts, columns, np.ones_like(values)), comm=matrix.comm
    )
    counts, ones = pattern.createVecs()
    ones.set(1.0)
    pattern.multTranspose(ones, counts)
    read = counts.array_r > 0
    for spent in (pattern, counts, ones):
        spent.destroy()
    return read


class Multiplier:
    """Multiplies matrices of one layout with arrays of owned dofs."""

    def __init__(self, like: PETSc.Mat) -> None:
        self._x, self._y = like.createVecs()

    def __call__(self, matrix: PETSc.Mat, values: Floats) -> Floats:
        """The product, in an array that the next call overwrites. Collective."""
        self._x.array_w[:] = values
        matrix.mult(self._x, self._y)
        return self._y.array_r

    def close(self) -> None:
        self._x.destroy()
        self._y.destroy()
