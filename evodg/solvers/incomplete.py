"""The preconditioner for steps of about the mesh width: ILU(0) on overlapping subdomains."""

import numpy as np
from petsc4py import PETSc
from scipy.sparse.csgraph import reverse_cuthill_mckee

from evodg.runtime.arrays import Indices
from evodg.runtime.parallel import anywhere
from evodg.solvers.factors import real_form, width_of
from evodg.solvers.krylov import Gather
from evodg.solvers.lifetime import Lifetime
from evodg.solvers.refinement import NotConverged
from evodg.solvers.subdomain import Sparse, Subdomain, serial_matrix


class IncompleteLU:
    """Restricted additive Schwarz, with the unknowns of each subdomain ordered field by field."""

    def __init__(
        self, subdomain: Subdomain, matrix: Sparse, like: PETSc.Vec, lifetime: Lifetime
    ) -> None:
        order = _elimination_order(subdomain, matrix)
        self._gather = Gather(subdomain.numbers[order], width_of(matrix), like, lifetime)
        self._solution = lifetime.keep(self._gather.values.duplicate())
        self._owned, self._dtype = np.argsort(order)[subdomain.owned], matrix.dtype
        self._factors = lifetime.keep(PETSc.PC().create(PETSc.COMM_SELF))
        self._factors.setOperators(lifetime.keep(_blocked(matrix, order)))
        self._factors.setType("ilu" if len(order) else "none")
        self._factors.setUp()
        if anywhere(subdomain.layout.comm, self._factors.getFailedReason()):
            raise NotConverged("the incomplete factorisation met a zero pivot")

    def apply(self, pc: PETSc.PC, rhs: PETSc.Vec, result: PETSc.Vec) -> None:
        self._factors.apply(self._gather(rhs), self._solution)
        solution = self._solution.array_r.view(self._dtype)
        solution.take(self._owned, out=result.array.view(self._dtype), mode="clip")


def _blocked(matrix: Sparse, order: Indices) -> PETSc.Mat:
    """The matrix in `order`. Complex entries become 2 × 2 blocks, which ILU treats as numbers."""
    matrix = matrix[order]
    matrix.indices = np.argsort(order).astype(matrix.indices.dtype)[matrix.indices]
    matrix.has_sorted_indices = False
    matrix.sort_indices()
    if width_of(matrix) == 1:
        return serial_matrix(matrix)
    csr = (matrix.indptr, matrix.indices, real_form(matrix).data.ravel())
    return PETSc.Mat().createBAIJ(2 * len(order), 2, csr=csr, comm=PETSc.COMM_SELF)


def _elimination_order(subdomain: Subdomain, matrix: Sparse) -> Indices:
    """Fields with short rows first, and constraints last.

    Eliminating the flux of a first-order system leaves a second-order operator on the other
    field, whose stencil is that of its mass matrix, so ILU(0) drops little. A discontinuous field
    is eliminated exactly. With the fields interleaved, Maxwell's equations take seven times the
    iterations at τ = h.
    """
    layout, fields = subdomain.layout, len(subdomain.layout.spaces)
    free = ~layout.constrained
    lengths = np.diff(matrix.indptr)[subdomain.owned]
    without_pivot = np.abs(matrix.diagonal()[subdomain.owned]) < 1e-8
    counts = [np.bincount(layout.field, free * w, fields) for w in (1.0, lengths, without_pivot)]
    unknowns, entries, constraints = layout.total(np.array(counts, dtype=float))
    ranking = np.lexsort((entries / np.maximum(unknowns, 1), constraints > 0))
    sweep = np.arange(0)
    if len(subdomain.field):  # One front through the subdomain, its overlap included.
        sweep = reverse_cuthill_mckee(matrix, symmetric_mode=True)
    return sweep[np.argsort(np.argsort(ranking)[subdomain.field[sweep]], kind="stable")]
