"""A rank's part of the matrices in SciPy's format, equilibrated, to build factors from."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from evodg.runtime.arrays import Floats, Indices
from evodg.runtime.parallel import anywhere
from evodg.solvers.layout import Layout
from evodg.solvers.lifetime import Lifetime
from evodg.solvers.norms import Norms
from evodg.solvers.scaling import Singular, equilibrate, reciprocal, stage_scales
from evodg.solvers.schur import dominant

Sparse: TypeAlias = sparse.csr_matrix


def local_rows(matrix: PETSc.Mat) -> Sparse:
    """A copy of this rank's rows, without stored zeros."""
    starts, columns, values = matrix.getValuesCSR()
    rows = Sparse((values, columns, starts), (len(starts) - 1, matrix.getSize()[1]))
    rows.eliminate_zeros()
    return rows


def index_set(indices: Indices, comm: object = PETSc.COMM_SELF) -> PETSc.IS:
    return PETSc.IS().createGeneral(indices.astype(PETSc.IntType), comm=comm)


class MainTerm(NamedTuple):
    """The term that ties the stages together, and the others' largest share in any row."""

    number: int
    rest: float


class Subdomain:
    """The matrices on the owned unknowns and all their neighbours. Collective throughout.

    `numbers` are the subdomain's unknowns, in increasing order, and `owned` is a slice of them.
    `terms` holds R M C for each matrix M, where the diagonal R and C are `rows` and `columns`
    on the owned unknowns. Both are zero at the constrained ones.
    """

    def __init__(
        self, layout: Layout, matrices: Sequence[PETSc.Mat], couplings: Floats, lifetime: Lifetime
    ) -> None:
        self.layout = layout
        self._cut_out(matrices, lifetime)
        self.field = self.extend(layout.field).astype(np.intp)
        self.constrained = self.extend(layout.constrained) > 0

        self.stage_scales = scales = stage_scales(couplings)
        self.couplings = couplings * scales / scales[:, None]
        sizes = np.abs(self.couplings).sum(axis=2).max(axis=1)
        magnitude = sum(size * abs(term) for size, term in zip(sizes, self.terms, strict=True))
        rows, columns = self._equilibrate(magnitude)
        free = ~layout.constrained
        if anywhere(layout.comm, np.any(free & ((rows == 0) | (columns == 0)))):
            raise Singular("some unknowns appear in no form")
        self.rows, self.columns = rows * free, columns * free
        self.norms = Norms(
            layout, self.rows, columns, scales, self._field_couplings(magnitude, rows, columns)
        )
        self.main_term = self._main_term(sizes, columns)
        left, right = self.extend(self.rows), self.extend(self.columns)
        for term in self.terms:
            term.data *= np.repeat(left, np.diff(term.indptr))
            term.data *= right[term.indices]
            term.eliminate_zeros()

    def _cut_out(self, matrices: Sequence[PETSc.Mat], lifetime: Lifetime) -> None:
        layout = self.layout
        first, stop = layout.first, layout.first + layout.count
        self.numbers, self.owned = np.arange(first, stop), slice(0, layout.count)
        self.terms = [local_rows(matrix) for matrix in matrices]
        self._scatter = None
        if layout.comm.size == 1:
            return
        outside = [np.flatnonzero((t.indices < first) | (t.indices >= stop)) for t in self.terms]
        columns = [term.indices[entries] for term, entries in zip(self.terms, outside, strict=True)]
        overlap = np.unique(np.concatenate(columns))
        before = int(np.searchsorted(overlap, first))
        self.numbers = np.concatenate([overlap[:before], self.numbers, overlap[before:]])
        self.owned = slice(before, before + layout.count)
        wanted, wanted_overlap = (
            lifetime.keep(index_set(self.numbers)),
            lifetime.keep(index_set(overlap)),
        )
        for i, (matrix, own) in enumerate(zip(matrices, self.terms, strict=True)):
            indices = own.indices + (before - first)
            indices[outside[i]] = np.searchsorted(self.numbers, columns[i])
            own = Sparse((own.data, indices, own.indptr), (layout.count, len(self.numbers)))
            fetched = local_rows(lifetime.keep(matrix.createSubMatrices(wanted_overlap, wanted)[0]))
            self.terms[i] = sparse.vstack([fetched[:before], own, fetched[before:]], format="csr")
        self._whole = lifetime.keep(matrices[0].createVecRight())
        self._part = lifetime.keep(PETSc.Vec().createSeq(len(self.numbers), comm=PETSc.COMM_SELF))
        self._scatter = lifetime.keep(PETSc.Scatter().create(self._whole, wanted, self._part, None))

    def extend(self, values: np.ndarray) -> Floats:
        """Values at the owned unknowns, completed by those at their neighbours."""
        if self._scatter is None:
            return np.asarray(values, dtype=float)
        self._whole.array[:] = values
        self._scatter.scatter(self._whole, self._part)
        return self._part.array.copy()

    def _collect(self, values: Floats) -> Floats:
        """The transpose of `extend`."""
        if self._scatter is None:
            return values
        self._part.array[:] = values
        self._whole.zeroEntries()
        self._scatter.scatter(self._part, self._whole, addv=True, mode=True)
        return self._whole.array.copy()

    def own_rows(self, matrix: Sparse) -> Sparse:
        """The owned rows of a subdomain's `matrix`, which share its memory."""
        starts = matrix.indptr[self.owned.start : self.owned.stop + 1]
        entries = slice(starts[0], starts[-1])
        csr = (matrix.data[entries], matrix.indices[entries], starts - starts[0])
        return Sparse(csr, (self.layout.count, matrix.shape[1]))

    def _equilibrate(self, magnitude: Sparse) -> tuple[Floats, Floats]:
        own = self.own_rows(magnitude)
        transposed = own.T
        return equilibrate(
            magnitude.diagonal()[self.owned],
            lambda columns: own @ self.extend(columns),
            lambda rows: self._collect(transposed @ rows),
        )

    def _field_couplings(self, magnitude: Sparse, rows: Floats, columns: Floats) -> Floats:
        """Entry [f, g] is the root mean square over field f of the row sums within field g."""
        layout, fields = self.layout, range(len(self.layout.spaces))
        right = self.extend(columns)
        sums = [rows * (magnitude @ (right * (self.field == g)))[self.owned] for g in fields]
        squares = np.array([np.bincount(layout.field, s**2, len(fields)) for s in sums], float)
        counts = np.bincount(layout.field, minlength=len(fields))
        return np.sqrt(layout.total(squares) / np.maximum(layout.total(counts), 1)).T

    def _main_term(self, sizes: Floats, columns: Floats) -> MainTerm:
        """A term may matter for rough functions or, as mass beside stiffness, for smooth ones."""
        layout, fields = self.layout, len(self.layout.spaces)
        sums, counts = (np.bincount(layout.field, w, fields) for w in (columns, None))
        constant = (layout.total(sums * 1.0) / np.maximum(layout.total(counts), 1))[self.field]
        right = self.extend(columns)
        rough = np.array([(abs(term) @ right)[self.owned] for term in self.terms])
        smooth = np.abs([(term @ constant)[self.owned] for term in self.terms])
        rough, smooth = (part * reciprocal(sizes @ part) for part in (rough, smooth))
        number = dominant(self.couplings, layout.total((rough + smooth).sum(axis=1)))
        rest = (1 - sizes[number] * rough[number])[~layout.constrained]
        return MainTerm(number, layout.largest(rest))

    def combination(self, factors: np.ndarray) -> Sparse:
        """Σ factors[l] terms[l], with rows of the identity at the constrained unknowns."""
        total = sparse.diags(self.constrained.astype(factors.dtype), format="csr")
        for factor, term in zip(factors, self.terms, strict=True):
            if factor:
                total = total + factor * term
        return total

    def distribute(self, matrix: Sparse, width: int = 1) -> PETSc.Mat:
        """The PETSc matrix of a subdomain's `matrix`, which has `width` rows for each unknown."""
        start, stop = self.owned.start, self.owned.stop
        starts = matrix.indptr[width * start : width * stop + 1]
        entries = slice(starts[0], starts[-1])
        numbers = (width * self.numbers[:, None] + np.arange(width)).ravel().astype(PETSc.IntType)
        sizes = (width * self.layout.count, width * self.layout.size)
        csr = (starts - starts[0], numbers[matrix.indices[entries]], matrix.data[entries])
        return PETSc.Mat().createAIJ((sizes, sizes), width, csr=csr, comm=self.layout.comm)


def with_diagonal(matrix: Sparse) -> Sparse:
    """The same matrix with every diagonal entry stored, as PETSc's factorisations want it."""
    if matrix.diagonal().all():
        return matrix
    entries, diagonal = matrix.tocoo(), np.arange(matrix.shape[0])
    positions = np.append(entries.row, diagonal), np.append(entries.col, diagonal)
    return Sparse((np.append(entries.data, np.zeros(len(diagonal))), positions), matrix.shape)


def serial_matrix(matrix: Sparse) -> PETSc.Mat:
    csr = (matrix.indptr, matrix.indices, matrix.data)
    return PETSc.Mat().createAIJ(matrix.shape, csr=csr, comm=PETSc.COMM_SELF)
