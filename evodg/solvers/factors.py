"""Sparse direct solvers for the matrix of one stage, or of a complex pair of stages."""

import itertools
from collections.abc import Callable
from contextlib import suppress

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.linalg import splu

from evodg.errors import SolverError
from evodg.runtime.arrays import Floats
from evodg.runtime.parallel import anywhere
from evodg.solvers.lifetime import Lifetime
from evodg.solvers.ordering import Ordering
from evodg.solvers.scaling import Product, Singular, is_regular
from evodg.solvers.subdomain import Sparse, Subdomain, serial_matrix, with_diagonal
from evodg.solvers.substitution import LevelledFactors

MUMPS = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_14": 50}

# By dimension, the unknowns up to which the serial factors are faster than MUMPS's.
_SERIAL_SIZES = {1: 2_000_000, 2: 300_000, 3: 5_000}
_SYMMETRY_PAYS = 8_000
_MUMPS_SINGULAR = (-6, -10)
_MUMPS_NEEDS_ROOM = (-8, -9, -14, -15, -17, -20)


class Factoriser:
    """Factorises the matrices of a run, which share one fill-reducing order."""

    def __init__(self) -> None:
        self._ordering: Ordering | None = None

    def __call__(
        self, subdomain: Subdomain, matrix: Sparse, lifetime: Lifetime
    ) -> "SerialLU | Mumps":
        layout = subdomain.layout
        is_modest = layout.comm.size == 1 and layout.size <= _SERIAL_SIZES[layout.dimension]
        # Pivoting would spoil the order, so saddle points go to MUMPS.
        if is_modest and np.abs(matrix.diagonal()).min() > 1e-5:
            self._ordering = self._ordering or Ordering.of(matrix)
            with suppress(Singular, MemoryError):
                return SerialLU(subdomain, matrix, self._ordering, lifetime)
        return Mumps(subdomain, matrix, lifetime)


class SerialLU:
    """Factors in a given order on one rank: PETSc's own if real, and SuperLU's if complex.

    Where fronts are small, either substitutes two or three times as fast as MUMPS.
    """

    is_iterative = False
    iterations = 0

    def __init__(
        self, subdomain: Subdomain, matrix: Sparse, ordering: Ordering, lifetime: Lifetime
    ) -> None:
        order = ordering.order
        is_large_pair = np.iscomplexobj(matrix) and len(order) > _SYMMETRY_PAYS
        signs = _symmetrising_signs(subdomain, matrix) if is_large_pair else None
        self._signs = np.ones(len(order)) if signs is None else signs[subdomain.field]
        ordered = matrix[order][:, order]
        ordered.data *= np.repeat(self._signs[order], np.diff(ordered.indptr))
        ordered.sort_indices()
        if np.iscomplexobj(matrix):
            self._substitute = _superlu(ordered, signs is not None, ordering)
        else:
            self._substitute = _petsc_lu(ordered, lifetime)
        self._order, self._back = order, np.argsort(order)
        noise = subdomain.layout.noise(len(order)).astype(matrix.dtype)
        if not is_regular(matrix.dot, self, noise, subdomain.layout.largest):
            raise Singular("its factors give no correct digits")

    def __call__(self, rhs: np.ndarray, accuracy: float = 0.0) -> np.ndarray:
        return self._substitute((self._signs * rhs).take(self._order)).take(self._back)


def _superlu(matrix: Sparse, is_symmetric: bool, ordering: Ordering) -> Product:
    try:
        # The transpose is in SuperLU's column format, and transposed solves are the faster.
        factors = splu(
            matrix.T, "NATURAL", diag_pivot_thresh=1e-6, relax=1, options={"SymmetricMode": True}
        )
    except RuntimeError as error:
        raise Singular("a pivot is zero") from error
    if is_symmetric and np.all(np.diff([factors.perm_r, factors.perm_c]) == 1):
        with suppress(ValueError):
            return LevelledFactors(factors.L, factors.U.diagonal(), ordering).solve
    return lambda rhs: factors.solve(rhs, "T")


def _petsc_lu(matrix: Sparse, lifetime: Lifetime) -> Product:
    operator = lifetime.keep(serial_matrix(matrix))
    factors = lifetime.keep(PETSc.PC().create(PETSc.COMM_SELF))
    factors.setOperators(operator)
    factors.setType("lu")
    factors.setFactorSolverType("petsc")
    factors.setFactorOrdering("natural")
    factors.setUp()
    if factors.getFailedReason():
        raise Singular("a pivot is zero")
    return _on_arrays(factors.apply, operator, lifetime)


def _on_arrays(
    action: Callable[[PETSc.Vec, PETSc.Vec], None], operator: PETSc.Mat, lifetime: Lifetime
) -> Product:
    source, image = map(lifetime.keep, operator.createVecs())

    def apply(values: Floats) -> Floats:
        source.array[:] = values
        action(source, image)
        return image.array.copy()

    return apply


class Mumps:
    """MUMPS on the real form of the matrix, as LDLᵀ if signs for the fields make it symmetric."""

    is_iterative = False
    iterations = 0

    def __init__(self, subdomain: Subdomain, matrix: Sparse, lifetime: Lifetime) -> None:
        layout = subdomain.layout
        signs = _symmetrising_signs(subdomain, matrix)
        options = MUMPS if signs is None else MUMPS | {"pc_type": "cholesky"}
        signs = np.ones(len(subdomain.field)) if signs is None else signs[subdomain.field]
        width = width_of(matrix)
        if width == 2:
            signs = np.outer(signs, [1.0, -1.0]).ravel()
            matrix = real_form(matrix).tocsr()
        matrix = Sparse(sparse.diags(signs) @ matrix)
        matrix.eliminate_zeros()
        matrix.sort_indices()
        self._signs = signs.reshape(-1, width)[subdomain.owned].ravel()
        with Lifetime() as attempt:
            operator = attempt.keep(subdomain.distribute(with_diagonal(matrix), width))
            operator.setOption(PETSc.Mat.Option.SYMMETRIC, options is not MUMPS)
            factors = attempt.keep(PETSc.PC().create(layout.comm))
            factors.setOperators(operator)
            attempt.configure(factors, options)
            factorise(factors, operator, layout.comm)
            check_factors(subdomain, operator, factors)
            self._substitute = _on_arrays(factors.apply, operator, attempt)
            lifetime.push(attempt.pop_all())

    def __call__(self, rhs: np.ndarray, accuracy: float) -> np.ndarray:
        return self._substitute(self._signs * rhs.view(float)).view(rhs.dtype)


def width_of(matrix: Sparse) -> int:
    """The real numbers that each unknown has."""
    return 2 if np.iscomplexobj(matrix) else 1


def real_form(matrix: Sparse) -> sparse.bsr_matrix:
    """The real matrix that acts on alternating real and imaginary parts."""
    # The rows (a, −b) and (b, a) of a block are the parts of z̄ and i z̄.
    blocks = (matrix.data.conj()[:, None] * [1, 1j]).view(float).reshape(-1, 2, 2)
    shape = (2 * matrix.shape[0], 2 * matrix.shape[1])
    return sparse.bsr_matrix((blocks, matrix.indices, matrix.indptr), shape)


def _symmetrising_signs(subdomain: Subdomain, matrix: Sparse) -> Floats | None:
    """A sign for each field's rows that makes uᵀKv = vᵀKu for random u and v, if there is one."""
    layout, fields = subdomain.layout, len(subdomain.layout.spaces)
    membership = subdomain.field[:, None] == np.arange(fields)
    u, v = (membership * subdomain.extend(z)[:, None] for z in layout.noise(2, layout.count))
    forth = layout.total(u[subdomain.owned].T @ (matrix @ v)[subdomain.owned])
    back = layout.total(v[subdomain.owned].T @ (matrix @ u)[subdomain.owned]).T
    for others in itertools.islice(itertools.product((-1.0, 1.0), repeat=fields - 1), 1024):
        signs = np.array([1.0, *others])
        if np.all(np.abs(signs[:, None] * forth - back * signs) <= 1e-10 * np.abs(forth)):
            return signs
    return None


def factorise(factors: PETSc.PC, operator: PETSc.Mat, comm: MPI.Comm) -> None:
    """Set up a factorisation, giving MUMPS more room where pivoting needs it. Collective."""
    database = PETSc.Options(factors.getOptionsPrefix())
    factors.setUp()
    for _ in range(6):
        if _mumps_status(factors) not in _MUMPS_NEEDS_ROOM:
            break
        database["mat_mumps_icntl_14"] = 4 * database.getInt("mat_mumps_icntl_14") + 20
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


def check_factors(subdomain: Subdomain, operator: PETSc.Mat, factors: PETSc.PC) -> None:
    """Refuse the factors of a singular matrix. Collective."""
    with Lifetime() as scratch:
        times, inverse = (_on_arrays(f, operator, scratch) for f in (operator.mult, factors.apply))
        noise = subdomain.layout.noise(operator.getLocalSize()[0])
        if not is_regular(times, inverse, noise, subdomain.layout.largest):
            raise Singular("its factors give no correct digits")
