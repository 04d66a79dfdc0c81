"""Extreme eigenvalues of sparse symmetric matrices against a mass matrix, on one rank."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from evodg.runtime.arrays import Floats

_ACCURACY = 1e-9
_ROUNDING = 1e-12  # What assembly and a factorisation may leave in a row, against its diagonal.


def is_semidefinite(matrix: sparse.spmatrix, mass: sparse.spmatrix) -> bool:
    """Whether `matrix` ≥ 0 but for rounding, which each row is allowed in its own units."""
    # A diagonal entry may be all rounding. Its neighbours in `mass` are of the same quantity.
    density = sparse.diags(np.abs(matrix.diagonal()) / mass.diagonal())
    scales = mass.diagonal() * ((mass != 0) @ density).max(axis=1).toarray().ravel()
    is_empty = np.ravel(abs(matrix).sum(axis=1)) == 0
    return _if_definite(matrix + sparse.diags(_ROUNDING * scales + is_empty)) is not None


def smallest_eigenvalue(matrix: sparse.spmatrix, mass: sparse.spmatrix) -> float:
    """min xᵀ matrix x / xᵀ mass x, as exactly 0 where rounding leaves its sign open."""
    if _if_definite(matrix - sparse.diags(_ROUNDING * matrix.diagonal())) is not None:
        return max(_bracketed(matrix, mass), 0.0)
    return 0.0 if is_semidefinite(matrix, mass) else min(_bracketed(matrix, mass), 0.0)


def _bracketed(matrix: sparse.spmatrix, mass: sparse.spmatrix) -> float:
    """The smallest eigenvalue, or a bound from below if it cannot be narrowed down.

    A shift lies below the spectrum if the shifted matrix has positive pivots. Inverse iteration
    from there gives a bound from above, and the next shift is tried just under it.
    """
    diagonal = np.abs(matrix.diagonal())
    sizes = np.where(diagonal > 0, diagonal, np.ravel(abs(matrix).sum(axis=1))) / mass.diagonal()
    rounding = _ROUNDING / 10 * sizes[sizes > 0].min()
    above = float((matrix.diagonal() / mass.diagonal()).min())
    gap = _ACCURACY * abs(above) + rounding
    # Three rounds are usual. Rounding in the pivots can keep the last shift from ever passing.
    for _ in range(8):
        while (factors := _if_definite(matrix - (above - gap) * mass)) is None:
            gap = max(30 * gap, 1e-4 * abs(above))
        below = above - gap
        above = min(above, _ritz_value(matrix, mass, factors))
        close = _ACCURACY * abs(above) + rounding
        if above - below <= 2 * close:
            break
        gap = max(1e-4 * (above - below), close)
    return above if above - below <= 1e-3 * abs(above) else below


def operator_norm(block: sparse.spmatrix, rows: sparse.spmatrix, columns: sparse.spmatrix) -> float:
    """max yᵀ block x, over y and x of norm one in the mass matrices `rows` and `columns`."""
    doubled = sparse.bmat([[None, block], [block.T, None]], format="csr")
    return abs(smallest_eigenvalue(doubled, sparse.block_diag([rows, columns], format="csr")))


def _if_definite(matrix: sparse.spmatrix) -> Any:
    """The factors of `matrix` if it is positive definite; else None."""
    if (matrix.diagonal() <= 0).any():
        return None
    try:
        factors = splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
    except RuntimeError:
        return None
    unpivoted = np.array_equal(factors.perm_r, factors.perm_c)
    return factors if unpivoted and (factors.U.diagonal() > 0).all() else None


def _ritz_value(matrix: sparse.spmatrix, mass: sparse.spmatrix, factors: Any) -> float:
    vector = np.random.default_rng(0).standard_normal(matrix.shape[0])
    basis: Floats = np.empty((0, len(vector)))
    for _ in range(min(24, len(vector))):
        vector = factors.solve(mass @ vector)
        length = np.sqrt(vector @ (mass @ vector))
        for _ in range(2):
            vector = vector - (basis @ (mass @ vector)) @ basis
        if (rest := np.sqrt(vector @ (mass @ vector))) <= 1e-10 * length:
            break
        vector = vector / rest
        basis = np.vstack([basis, vector])
    # The quotient of one vector is an upper bound, however the small problem was rounded.
    best = np.linalg.eigh(basis @ (matrix @ basis.T))[1][:, 0] @ basis
    return float(best @ (matrix @ best) / (best @ (mass @ best)))
