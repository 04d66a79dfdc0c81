"""Substitution with the factors of a complex symmetric matrix, as a few sparse products.

SuperLU reads both L and U, one small supernode at a time. Here L alone serves both ways, and all
the branches at one height of the elimination tree go in one product, in about half the time.
"""

import itertools

import numpy as np
from scipy import sparse

from evodg.runtime.arrays import Indices
from evodg.solvers.ordering import Ordering


class LevelledFactors:
    """L D Lᵀ with a unit `lower` triangle. A ValueError says that it does not fit `ordering`."""

    def __init__(self, lower: sparse.csc_matrix, diagonal: np.ndarray, ordering: Ordering) -> None:
        self._order = order = np.lexsort((ordering.chain, ordering.level))
        self._back = np.argsort(order).astype(lower.indices.dtype)
        level, chain, lower = ordering.level[order], ordering.chain[order], lower[:, order]
        rows, counts = self._back[lower.indices], np.diff(lower.indptr)
        lower = sparse.csc_matrix((lower.data, rows, lower.indptr), lower.shape)
        inside = rows < np.repeat(_ends(chain), counts)
        if not np.all(inside | (rows >= np.repeat(_ends(level), counts))):
            raise ValueError("the factor has entries outside the elimination tree")
        entries = np.flatnonzero(inside)
        columns = np.searchsorted(lower.indptr, entries, side="right") - 1
        inverse = _invert_chains(lower.data[entries], rows[entries], columns, chain)

        self._reciprocals = 1 / diagonal[order]
        self._levels = []
        for start, stop in itertools.pairwise(np.searchsorted(level, range(level[-1] + 2))):
            own, below = inverse[start:stop, start:stop], lower[stop:, start:stop]
            self._levels.append((start, stop, own, below, own.T, below.T))

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        x = rhs.take(self._order)
        for start, stop, own, below, _, _ in self._levels:
            x[start:stop] = own @ x[start:stop]
            x[stop:] -= below @ x[start:stop]
        x *= self._reciprocals
        for start, stop, _, _, own, beside in reversed(self._levels):
            x[start:stop] = own @ (x[start:stop] - beside @ x[stop:])
        return x.take(self._back)


def _ends(labels: Indices) -> Indices:
    """For each label, where its run of equal labels ends."""
    ends = np.flatnonzero(np.diff(labels, append=-1)) + 1
    return np.repeat(ends, np.diff(ends, prepend=0)).astype(np.int32)


def _invert_chains(
    values: np.ndarray, rows: Indices, columns: Indices, chain: Indices
) -> sparse.csc_matrix:
    """The inverse of the matrix with these entries, which has a triangular block for each chain."""
    starts = np.flatnonzero(np.diff(chain, prepend=-1))
    lengths = np.diff(starts, append=len(chain))
    block = np.repeat(np.arange(len(starts)), lengths)[columns]
    offsets = np.cumsum(lengths**2) - lengths**2
    dense = np.zeros((lengths**2).sum(), values.dtype)
    dense[offsets[block] + (rows - starts[block]) * lengths[block] + columns - starts[block]] = (
        values
    )
    pieces = []
    for length in np.unique(lengths):
        alike = lengths == length
        blocks = dense[offsets[alike, None] + np.arange(length**2)].reshape(-1, length, length)
        i, j = np.tril_indices(length)
        first = starts[alike, None]
        pieces.append((np.linalg.inv(blocks)[:, i, j], first + i, first + j))
    entries, *positions = (np.concatenate(part, axis=None) for part in zip(*pieces, strict=True))
    return sparse.csc_matrix((entries, tuple(positions)), (len(chain), len(chain)))
