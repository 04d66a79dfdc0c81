"""Substitution with the factors of a complex symmetric matrix, as a few sparse products.

SuperLU reads both L and U, one small supernode at a time. Here L alone serves both ways, and all
blocks of unknowns that do not depend on each other go in one product, in half the time.
"""

import itertools

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular

from evodg.runtime.arrays import Indices

_LONGEST = 24  # Longer blocks would mean fewer levels, but their inverses cost more to make.


class LevelledFactors:
    """L D Lᵀ, with the unit triangle L in `lower` and D in `diagonal`."""

    def __init__(self, lower: sparse.csc_matrix, diagonal: np.ndarray) -> None:
        size, entries = len(diagonal), lower.tocoo()
        # A block is a run of unknowns of which each depends on the last, such as a separator.
        position = _position_in_run(np.append(False, lower.diagonal(-1) != 0)) % _LONGEST
        first = np.arange(size) - position
        inside = first[entries.row] == first[entries.col]
        level = _levels(first[entries.row[~inside]], first[entries.col[~inside]], size)[first]

        # The blocks are apart, so one solve gives the same column of all their inverses.
        blocks = (entries.data[inside], (entries.row[inside], entries.col[inside]))
        columns = 1.0 * (position[:, None] == np.arange(_LONGEST))
        inverse = sparse.coo_matrix(spsolve_triangular(sparse.csr_matrix(blocks), columns))
        inverse = sparse.csr_matrix((inverse.data, (inverse.row, first[inverse.row] + inverse.col)))

        self._order = order = np.argsort(level, kind="stable")
        self._back, self._reciprocals = np.argsort(order), 1 / diagonal[order]
        lower, inverse = lower[:, order][order], inverse[order][:, order]
        self._levels = []  # The inverse of L is the product of the I + step.
        for start, stop in itertools.pairwise(np.append(0, np.cumsum(np.bincount(level)))):
            own, identity = inverse[start:stop, start:stop], sparse.identity(stop - start)
            step = sparse.vstack([own - identity, -lower[stop:, start:stop] @ own], format="csc")
            self._levels.append((start, stop, step, step.T))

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


def _levels(later: Indices, earlier: Indices, size: int) -> Indices:
    """The longest chain of dependencies that ends at each node."""
    edges = sparse.csr_matrix((np.ones(len(later)), (later, earlier)), (size, size))
    level, waiting = np.zeros(size, dtype=np.intp), np.ones(size, dtype=bool)
    while (waiting := edges @ waiting > 0).any():
        level += waiting
    return level
