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
    """L D Lᵀ, with the unit triangle L in `lower` and D in `diagonal`.

    It solves for vectors whose entries are in the sequence `order`.
    """

    def __init__(self, lower: sparse.csc_matrix, diagonal: np.ndarray) -> None:
        size, numbers = len(diagonal), np.arange(len(diagonal), dtype=lower.indices.dtype)
        # A block is a run of unknowns of which each depends on the last, such as a separator.
        continues = np.append(False, lower.diagonal(-1) != 0)
        position = (numbers - np.maximum.accumulate(np.where(continues, 0, numbers))) % _LONGEST
        first, columns = numbers - position, np.repeat(numbers, np.diff(lower.indptr))
        later, earlier = first[lower.indices], first[columns]
        edges = sparse.csc_matrix((later != earlier, later, lower.indptr), lower.shape)
        level = _levels(edges, first)
        self.order = np.argsort(level, kind="stable")

        # The blocks are apart, so one solve gives the same column of all their inverses.
        own = np.flatnonzero(later == earlier)
        blocks = sparse.csc_matrix((lower.data[own], (lower.indices[own], columns[own])))
        units = 1.0 * (position[:, None] == np.arange(_LONGEST))
        inverse = sparse.coo_matrix(spsolve_triangular(blocks, units, unit_diagonal=True))
        inverse = sparse.csc_matrix((inverse.data, (inverse.row, first[inverse.row] + inverse.col)))

        self._reciprocals, back = 1 / diagonal[self.order], np.argsort(self.order)
        self._levels = []  # The inverse of L is the product of the I + step.
        for start, stop in itertools.pairwise(np.append(0, np.cumsum(np.bincount(level)))):
            part = inverse[:, self.order[start:stop]]
            step = part - lower @ part
            entries = step.data.copy(), back[step.indices] - start, step.indptr
            step = sparse.csc_matrix(entries, (size - start, stop - start))
            self._levels.append((start, stop, step, step.T))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Overwrites the right-hand side `x`."""
        for start, stop, step, _ in self._levels:
            x[start:] += step @ x[start:stop]
        x *= self._reciprocals
        for start, stop, _, transposed in reversed(self._levels):
            x[start:stop] += transposed @ x[start:]
        return x


def _levels(edges: sparse.csc_matrix, block: Indices) -> Indices:
    """The longest chain of blocks that ends in each unknown's. `edges` lead to blocks."""
    members = sparse.csc_matrix((block >= 0, (np.arange(len(block)), block)), edges.shape)
    edges, level, waiting = edges @ members, np.zeros(len(block), dtype=np.intp), block >= 0
    while (waiting := edges @ waiting).any():
        level += waiting
    return level[block]
