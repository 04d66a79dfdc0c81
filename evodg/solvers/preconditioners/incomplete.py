"""The preconditioner for steps of about the mesh width: ILU(0) in PETSc's additive Schwarz."""

from functools import partial

import numpy as np
from petsc4py import PETSc
from scipy.sparse.csgraph import reverse_cuthill_mckee

from evodg.runtime.arrays import Indices
from evodg.runtime.parallel import anywhere
from evodg.solvers.layout import Layout, index_set
from evodg.solvers.lifetime import Lifetime
from evodg.solvers.preconditioners.scaling import Equilibration, Product, real_form
from evodg.solvers.system import NotConverged
from evodg.spatial.matrices import Multiplier, Sparse, distributed, local_rows

_SCHWARZ = {"pc_type": "asm", "pc_asm_overlap": 0, "sub_pc_type": "ilu"}
_NO_PIVOT = 1e-8  # An equilibrated row with a smaller diagonal entry is a constraint.


class IncompleteLU:
    """Each rank's subdomain is its unknowns and their neighbours, in one order for a whole run."""

    def __init__(self) -> None:
        self._subdomain: Indices | None = None

    def __call__(self, scales: Equilibration, matrix: Sparse, lifetime: Lifetime) -> Product:
        layout, width = scales.layout, 1 + np.iscomplexobj(matrix)
        matrix.sort_indices()
        if self._subdomain is None:
            self._subdomain = _subdomain(layout, matrix)
        if width == 1:
            operator = distributed(matrix, layout.comm)
        else:  # Complex entries become 2 × 2 blocks, which ILU treats as numbers.
            csr = (matrix.indptr, matrix.indices, real_form(matrix).data.ravel())
            sizes = 2 * [(2 * layout.count, 2 * layout.size)]
            operator = PETSc.Mat().createBAIJ(sizes, 2, csr=csr, comm=layout.comm)
        schwarz = lifetime.preconditioner(lifetime.keep(operator), _SCHWARZ)
        whole, own = (
            lifetime.keep(index_set((width * numbers[:, None] + np.arange(width)).ravel()))
            for numbers in (self._subdomain, layout.first + np.arange(layout.count))
        )
        schwarz.setASMLocalSubdomains(1, [whole], [own])
        schwarz.setASMSortIndices(False)
        schwarz.setUp()
        schwarz.setUpOnBlocks()
        if anywhere(layout.comm, schwarz.getFailedReason()):
            raise NotConverged("the incomplete factorisation met a zero pivot")
        vectors = lifetime.keep(Multiplier(layout.comm, width * layout.count))
        return partial(vectors.apply, schwarz.apply)


def _subdomain(layout: Layout, matrix: Sparse) -> Indices:
    """Its unknowns in one front: the fields with short rows first, and constraints last.

    Eliminating the flux of a first-order system leaves a second-order operator on the other
    field, whose stencil is that of its mass matrix, so ILU(0) drops little. A discontinuous field
    is eliminated exactly. With the fields interleaved, Maxwell's equations take seven times the
    iterations at τ = h.
    """
    lengths = np.diff(matrix.indptr)
    is_diagonal = matrix.indices == np.repeat(layout.first + np.arange(layout.count), lengths)
    without_pivot = np.abs(matrix.data[is_diagonal]) < _NO_PIVOT
    unknowns, entries, constraints = (
        layout.sum_by_field(layout.free * each) for each in (1.0, lengths, without_pivot)
    )
    turn = np.argsort(np.lexsort((entries / np.maximum(unknowns, 1), constraints > 0)))
    # The diagonal carries each unknown's turn to the ranks that have it in their overlap.
    graph = Sparse((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)
    graph.data[is_diagonal] += turn[layout.fields.innermost]
    numbers = np.flatnonzero(np.bincount(matrix.indices))
    if layout.comm.size > 1:
        with Lifetime() as scratch:
            whole = scratch.keep(distributed(graph, layout.comm))
            graph = local_rows(
                scratch.keep(whole.createSubMatrices(scratch.keep(index_set(numbers)))[0])
            )
    front = reverse_cuthill_mckee(graph, symmetric_mode=True) if len(numbers) else numbers
    return numbers[front[np.argsort(graph.diagonal()[front], kind="stable")]]
