"""Scales that free a system of its units, and the test for singularity that they allow."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from evodg.errors import SolverError
from evodg.runtime.arrays import Floats

Product = Callable[[np.ndarray], np.ndarray]

# Each sweep halves the number of decades by which the rows are out of balance.
_SWEEPS = 8


class Singular(SolverError):
    """A matrix that is singular to working precision."""


def equilibrate(diagonal: Floats, times: Product, transposed: Product) -> tuple[Floats, Floats]:
    """Row and column scales that bring the sums of a non-negative matrix near 1.

    Sinkhorn's iteration starts from the unit diagonal, which is the same matrix in any units
    of the fields. An empty row or column gets the scale 0.
    """
    missing = diagonal == 0
    rows = columns = np.sqrt(reciprocal(diagonal))
    for _ in range(2):  # Constraints take their scale from the unknowns that they constrain.
        rows, columns = (
            np.where(missing & (rows == 0), reciprocal(times(columns)), rows),
            np.where(missing & (columns == 0), reciprocal(transposed(rows)), columns),
        )
    rows, columns = rows + (rows == 0), columns + (columns == 0)
    for _ in range(_SWEEPS):
        rows, columns = (
            np.sqrt(rows * reciprocal(times(columns))),
            np.sqrt(columns * reciprocal(transposed(rows))),
        )
    return rows, columns


def reciprocal(values: Floats) -> Floats:
    """1 / values for values that are not negative, and 0 where that would overflow."""
    return 1 / np.where(values > 1e-300, values, np.inf)


def stage_scales(couplings: Floats) -> Floats:
    """Scales s for which the couplings C_ij s_j / s_i are balanced. They matter at large ρτ."""
    sizes = np.abs(couplings).max(axis=(1, 2), keepdims=True)
    blend = (np.abs(couplings) * reciprocal(sizes)).sum(axis=0)
    np.fill_diagonal(blend, 0.0)
    return lapack.dgebal(blend, scale=1)[3]


def is_regular(
    times: Product, inverse: Product, noise: np.ndarray, largest: Callable[[np.ndarray], float]
) -> bool:
    """Whether the factors of an equilibrated matrix give at least three digits.

    The answer to noise is dominated by the null vector, if there is one. Rounding alone decides
    how much of that it holds, so a second solve does not confirm it.
    """
    answer = inverse(noise)
    size = largest(answer)
    if size > 1e15 * largest(noise):
        return False
    return largest(inverse(noise - times(answer))) <= 1e-3 * size
