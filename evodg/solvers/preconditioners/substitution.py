"""Substitution with the factors of a complex symmetric matrix, as a few sparse products.

SuperLU reads both L and U, one small supernode at a time. Here L alone serves both ways, and all
blocks of unknowns that do not depend on each other go in one product, in half the time.
"""

import itertools

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular

from evodg.runtime.arrays import Indices

_LONGEST = 16  # Longer blocks would mean fewer levels, but their inverses fill in more.


class LevelledFactors:
    """L D Lᵀ, with the unit triangle L in `lower` and D in `diagonal`."""

    def __init__(self, lower: sparse.csc_matrix, diagonal: np.ndarray) -> None:
        size = len(diagonal)
        # A block is a run of unknowns of which each depends on the last, such as a separator.
        position = _position_in_run(np.append(False, lower.diagonal(-1) != 0)) % _LONGEST
        first = np.arange(size) - position
        blocks, outside = lower.copy(), lower
        blocks.data[first[lower.indices] != np.repeat(first, np.diff(lower.indptr))] = 0
        blocks.eliminate_zeros()
        outside -= blocks
        # Each block's unknowns, as the columns of a matrix.
        members = sparse.csc_matrix((np.ones(size), (np.arange(size), first)), (size, size))
        level = _levels((members.T @ (abs(outside) @ members)).tocsr())[first]

        # The blocks are apart, so one solve gives the same column of all their inverses.
        columns = 1.0 * (position[:, None] == np.arange(_LONGEST))
        inverse = sparse.coo_matrix(spsolve_triangular(blocks, columns, unit_diagonal=True))
        inverse = sparse.csc_matrix((inverse.data, (inverse.row, first[inverse.row] + inverse.col)))

        self._order = order = np.argsort(level, kind="stable")
        self._back, self._reciprocals = np.argsort(order), 1 / diagonal[order]
        # The inverse of L is the product of the I + step of all levels.
        steps = (inverse - sparse.identity(size, format="csc") - outside @ inverse)[:, order]
        steps.indices = self._back.astype(steps.indices.dtype)[steps.indices]
        bounds = itertools.pairwise(np.append(0, np.cumsum(np.bincount(level))))
        parts = [(start, stop, steps[start:, start:stop]) for start, stop in bounds]
        self._levels = [(start, stop, step, step.T) for start, stop, step in parts]

    def __call__(self, rhs: np.ndarray) -> np.ndarray:
        x = rhs.take(self._order)
        for start, stop, step, _ in self._levels:
            x[start:] += step @ x[start:stop]
        x *= self._reciprocals
        for start, stop, _, transposed in reversed(self._levels):
            x[start:stop] += transposed @ x[start:]
        return x.take(self._back)


def _position_in_run(continues: np.ndarray) -> Indices:
    numbers = np.arange(len(continues))
    return numbers - np.maximum.accumulate(np.where(continues, 0, numbers))


def _levels(edges: sparse.csr_matrix) -> Indices:
    """The longest chain of dependencies that ends at each node."""
    level, waiting = np.zeros(edges.shape[0], dtype=np.intp), np.ones(edges.shape[0], dtype=bool)
    while (waiting := edges @ waiting > 0).any():
        level += waiting
    return level
