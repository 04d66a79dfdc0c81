"""Scales that free a stage system of its units, and the scaled matrices to build factors from."""

from collections.abc import Callable
from functools import cached_property, partial

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse
from scipy.linalg import lapack

from evodg.runtime.arrays import Floats
from evodg.runtime.parallel import anywhere, from_root
from evodg.solvers.lifetime import Lifetime
from evodg.solvers.system import Operator, Singular
from evodg.spatial.matrices import Sparse, local_rows

Product = Callable[[Floats], Floats]

_BALANCED = 0.2  # How far from 1 a sum may stay.
_BALANCINGS = 200  # About five do, and some dozens for fields that act on each other one way.
STORED_ZERO = 1e-100  # PETSc's factorisations want every diagonal entry, and SciPy drops zeros.


class Equilibration:
    """Diagonal scales for which the rows and columns of R K C sum to about 1. Collective.

    R is `rows` / `stages` and C is `columns` × `stages`. `couplings` are those of R K C.
    """

    def __init__(self, operator: Operator) -> None:
        self.operator, self.layout = operator, operator.layout
        self.stages = from_root(self.layout.comm, _stage_scales(operator.couplings))
        self.couplings = operator.couplings * self.stages / self.stages[:, None]
        self.sizes = np.abs(self.couplings).sum(axis=2).max(axis=1)
        with Lifetime() as scratch:
            first, *others = (magnitude.matrix for magnitude in operator.magnitudes)
            total = scratch.keep(first.copy())
            total.scale(self.sizes[0])
            for size, other in zip(self.sizes[1:], others, strict=True):
                total.axpy(size, other, PETSc.Mat.Structure.DIFFERENT)
            rows, columns = _sinkhorn(
                self.layout.comm,
                scratch.keep(total.getDiagonal()).array_r,
                partial(self.layout.multiply, total),
                partial(self.layout.multiply.apply, total.multTranspose),
            )
        if anywhere(self.layout.comm, np.any(self.layout.free & ((rows == 0) | (columns == 0)))):
            raise Singular("some unknowns appear in no form")
        self.rows, self.columns = rows + (rows == 0), columns + (columns == 0)

    @cached_property
    def terms(self) -> list[Sparse]:
        """This rank's rows of each scaled matrix, with zeros for the constrained unknowns."""
        terms = []
        for matrix in self.operator.matrices:
            with Lifetime() as scratch:
                scaled = scratch.keep(matrix.copy())
                right, left = map(scratch.keep, scaled.createVecs())
                left.array[:], right.array[:] = self.layout.free * [self.rows, self.columns]
                scaled.diagonalScale(left, right)
                terms.append(local_rows(scaled))
        return terms

    def combination(self, factors: np.ndarray) -> Sparse:
        """Σ terms[l] ⊗ factors[l], for numbers or square arrays, with 1 where it is constrained."""
        layout, width = self.layout, len(np.atleast_2d(factors[0]))
        diagonal = np.repeat(np.where(layout.constrained, 1.0, STORED_ZERO), width)
        rows = np.arange(len(diagonal) + 1)
        entries = diagonal.astype(factors.dtype), width * layout.first + rows[:-1], rows
        total = Sparse(entries, (len(diagonal), width * layout.size))
        for factor, term in zip(factors, self.terms, strict=True):
            total += factor * term if factor.ndim == 0 else sparse.kron(term, factor, "csr")
        return total


def real_form(matrix: Sparse) -> sparse.bsr_matrix:
    """The real matrix that acts on alternating real and imaginary parts."""
    # The rows (a, −b) and (b, a) of a block are the parts of z̄ and i z̄.
    blocks = (matrix.data.conj()[:, None] * [1, 1j]).view(float).reshape(-1, 2, 2)
    shape = (2 * matrix.shape[0], 2 * matrix.shape[1])
    return sparse.bsr_matrix((blocks, matrix.indices, matrix.indptr), shape)


def reciprocal(values: Floats) -> Floats:
    """1 / values for values that are not negative, and 0 where that would overflow."""
    return 1 / np.where(values > np.finfo(float).tiny, values, np.inf)


def _sinkhorn(
    comm: MPI.Comm, diagonal: Floats, times: Product, transposed: Product
) -> tuple[Floats, Floats]:
    """Row and column scales that bring the sums of a non-negative matrix near 1, or 0 if empty.

    The iteration starts from the unit diagonal, which takes out most of the units. Collective.
    """
    rows = columns = np.sqrt(reciprocal(diagonal))
    for _ in range(2):  # Constraints take their scale from the unknowns that they constrain.
        rows, columns = (
            np.where(rows == 0, reciprocal(times(columns)), rows),
            np.where(columns == 0, reciprocal(transposed(rows)), columns),
        )
    rows, columns = rows + (rows == 0), columns + (columns == 0)
    for _ in range(_BALANCINGS):
        wanted = np.array([reciprocal(times(columns)), reciprocal(transposed(rows))])
        change = wanted * reciprocal(np.array([rows, columns]))
        rows, columns = np.sqrt(change) * [rows, columns]
        if not anywhere(comm, np.any(np.abs(change[change > 0] - 1) > _BALANCED)):
            break
    return rows, columns


def _stage_scales(couplings: Floats) -> Floats:
    """Scales s for which the couplings C_ij s_j / s_i are balanced. They matter at large ρτ."""
    sizes = np.abs(couplings).max(axis=(1, 2), keepdims=True)
    blend = (np.abs(couplings) * reciprocal(sizes)).sum(axis=0)
    np.fill_diagonal(blend, 0.0)
    return lapack.dgebal(blend, scale=1)[3]
