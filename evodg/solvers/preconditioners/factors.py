"""Sparse direct solvers for the matrix of one stage, or of a complex pair of stages."""

import itertools
from collections.abc import Mapping
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy.sparse.linalg import splu

from evodg.errors import SolverError
from evodg.runtime.arrays import Floats, Indices
from evodg.runtime.parallel import anywhere, reduced
from evodg.solvers.lifetime import Lifetime
from evodg.solvers.preconditioners.scaling import Equilibration, Product, real_form
from evodg.solvers.preconditioners.substitution import LevelledFactors
from evodg.solvers.system import NotConverged, Singular
from evodg.spatial.matrices import Multiplier, Sparse, distributed

_SPARE = 50  # per cent of room for MUMPS's delayed pivots. Its default is often too little.
MUMPS = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": _SPARE}
_PETSC = {"pc_factor_mat_solver_type": "petsc", "pc_factor_mat_ordering_type": "natural"}

_SMALLEST_PIVOT = 1e-5  # Below it, an equilibrated matrix needs pivoting, which spoils the order.
_METIS_FROM = 1000  # METIS gives a fifth less fill than PETSc's dissection, but is slow to start.
_SYMMETRY_PAYS = 8_000  # Smaller factors stay in the cache, where half their size gains nothing.
_SYMMETRIC = 1e-10  # What rounding may leave between uᵀKv and vᵀKu.
_SIGNS_TRIED = 1024  # All that eleven fields have.
_MUMPS_SINGULAR = (-6, -10)
_MUMPS_NEEDS_ROOM = (-8, -9, -14, -15, -17, -20)
_MUMPS_ATTEMPTS = 6  # Each has four times the spare room of the last.


class SerialLU:
    """Factors on one rank, in one order for a whole run: PETSc's if real, and SuperLU's if complex.

    Where fronts are small, either substitutes two or three times as fast as MUMPS.
    """

    def __init__(self) -> None:
        self._order: Indices | None = None

    def __call__(self, scales: Equilibration, matrix: Sparse, lifetime: Lifetime) -> Product:
        if np.abs(matrix.diagonal()).min() < _SMALLEST_PIVOT:
            raise NotConverged("the matrix needs pivoting")
        order = self._order = _dissection(matrix) if self._order is None else self._order
        signs = _symmetrising_signs(scales) if len(order) > _SYMMETRY_PAYS else None
        is_symmetric, kind = signs is not None, matrix.dtype
        signs = np.ones(len(order)) if signs is None else signs
        ordered = _with_signs(matrix, signs)[order][:, order]
        if np.iscomplexobj(matrix):
            substitute = _superlu(ordered, is_symmetric)
        else:
            substitute = _petsc_factors(ordered, _PETSC, is_symmetric, MPI.COMM_SELF, lifetime)
        order = order[substitute.order] if isinstance(substitute, LevelledFactors) else order
        signs, back = signs[order], np.argsort(order)
        return lambda rhs: substitute(signs * rhs.view(kind).take(order)).take(back).view(float)


def _dissection(matrix: Sparse) -> Indices:
    use_metis = matrix.shape[0] > _METIS_FROM and PETSc.Sys.hasExternalPackage("metis")
    with Lifetime() as scratch:
        graph = scratch.keep(distributed(Sparse(abs(matrix) + abs(matrix.T)), PETSc.COMM_SELF))
        rows, _ = map(scratch.keep, graph.getOrdering("metisnd" if use_metis else "nd"))
        return rows.getIndices().astype(np.intp)


def _superlu(matrix: Sparse, is_symmetric: bool) -> Product:
    options = {"diag_pivot_thresh": _SMALLEST_PIVOT / 10, "options": {"SymmetricMode": True}}
    try:
        # The transpose is in SuperLU's column format, and transposed solves are the faster.
        factors = splu(matrix.T, "NATURAL", relax=1, **options)
    except RuntimeError as error:
        raise Singular("a pivot is zero") from error
    except MemoryError as error:
        raise SolverError("SuperLU has run out of memory") from error
    if is_symmetric and np.all(np.diff([factors.perm_r, factors.perm_c]) == 1):
        lower, diagonal = factors.L, factors.U.diagonal()
        del factors  # Memory that is used again is faster than new.
        return LevelledFactors(lower, diagonal)
    return partial(factors.solve, trans="T")


def mumps(scales: Equilibration, matrix: Sparse, lifetime: Lifetime) -> Product:
    """MUMPS on the real form of the matrix, as LDLᵀ if signs for the fields make it symmetric."""
    layout, signs = scales.layout, _symmetrising_signs(scales)
    is_symmetric, signs = signs is not None, np.ones(layout.count) if signs is None else signs
    if np.iscomplexobj(matrix):
        matrix, signs = real_form(matrix).tocsr(), np.outer(signs, [1, -1]).ravel()
    solve = _petsc_factors(_with_signs(matrix, signs), MUMPS, is_symmetric, layout.comm, lifetime)
    return lambda rhs: solve(signs * rhs)


def _petsc_factors(
    rows: Sparse, options: Mapping[str, Any], is_symmetric: bool, comm: MPI.Comm, lifetime: Lifetime
) -> Product:
    matrix = lifetime.keep(distributed(rows, comm))
    matrix.setOption(PETSc.Mat.Option.SYMMETRIC, is_symmetric)
    kind = "cholesky" if is_symmetric else "lu"
    factors = lifetime.preconditioner(matrix, {**options, "pc_type": kind})
    factorise(factors, matrix, comm)
    return partial(lifetime.keep(Multiplier(comm, rows.shape[0])).apply, factors.apply)


def _with_signs(rows: Sparse, signs: Floats) -> Sparse:
    rows.data *= np.repeat(signs, np.diff(rows.indptr))
    return rows


def _symmetrising_signs(scales: Equilibration) -> Floats | None:
    """Signs for the rows, one for each field, that make uᵀKv = vᵀKu for random u and v, if any."""
    layout, field = scales.layout, scales.layout.fields.innermost
    count = len(layout.fields.spaces)
    terms = list(zip(scales.sizes, scales.operator.matrices, strict=True))

    def by_fields(u: Floats, v: Floats) -> Floats:
        parts = [scales.columns * v * (field == number) for number in range(count)]
        images = [sum(size * layout.multiply(m, part) for size, m in terms) for part in parts]
        return reduced(
            layout.comm, [np.bincount(field, scales.rows * u * i, count) for i in images]
        ).T

    u, v = layout.free * layout.noise(2)
    forth, back = by_fields(u, v), by_fields(v, u).T
    for others in itertools.islice(itertools.product((-1.0, 1.0), repeat=count - 1), _SIGNS_TRIED):
        signs = np.array([1.0, *others])
        if np.all(np.abs(signs[:, None] * forth - back * signs) <= _SYMMETRIC * np.abs(forth)):
            return signs[field]
    return None


def factorise(factors: PETSc.PC, operator: PETSc.Mat, comm: MPI.Comm) -> None:
    """Set up a factorisation, giving MUMPS more room where pivoting needs it. Collective."""
    database = PETSc.Options(factors.getOptionsPrefix())
    factors.setUp()
    for _ in range(_MUMPS_ATTEMPTS):
        if _mumps_status(factors) not in _MUMPS_NEEDS_ROOM:
            break
        database["mat_mumps_icntl_14"] = 4 * max(database.getInt("mat_mumps_icntl_14"), _SPARE)
        factors.reset()
        factors.setFailedReason(0)
        factors.setOperators(operator)
        factors.setUp()
    if (status := _mumps_status(factors)) < 0 and status not in _MUMPS_SINGULAR:
        raise SolverError(f"MUMPS stopped with INFOG(1) = {status} (-13 is a lack of memory)")
    if anywhere(comm, factors.getFailedReason()):
        raise Singular("a pivot is zero")


def _mumps_status(factors: PETSc.PC) -> int:
    is_mumps = factors.getFactorSolverType() == "mumps"
    return factors.getFactorMatrix().getMumpsInfog(1) if is_mumps else 0
