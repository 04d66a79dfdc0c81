"""A matrix whose rows come and go in place."""

from typing import cast

import numpy as np

from evodg.runtime.arrays import Floats, Vectors

_CACHED_NUMBERS = 2 * 10**6


class Rows:
    """Vectors of one length, kept next to each other so that one product reads them all."""

    def __init__(self, length: int, expected: int = 0) -> None:
        self.count = 0
        self._length = length
        self._flat: Floats = np.empty(expected * length)

    @property
    def matrix(self) -> Floats:
        """A view of the rows, valid until they are next changed."""
        return self._flat[: self.count * self._length].reshape(self.count, self._length)

    def combine(self, weights: Floats) -> Floats:
        """Sums of the rows, as [kernel, offset, dof], for `weights[kernel, offset]`."""
        sums = weights.shape[0] * weights.shape[1]
        flat = weights.reshape(sums, self.count)
        # BLAS copies a matrix before it multiplies. For a few sums it is quicker to read the cache
        # once for each.
        if sums <= 3 and self.count * self._length <= _CACHED_NUMBERS:
            flat = flat[:, None]
        return (flat @ self.matrix).reshape(*weights.shape[:2], self._length)

    def transform(self, matrix: Floats) -> None:
        """Replace the rows by `matrix` times them."""
        product = np.empty(len(matrix) * self._length)
        np.matmul(matrix, self.matrix, out=product.reshape(len(matrix), self._length))
        self._flat, self.count = product, len(matrix)

    def replace(self, first: int, last: int, rows: Floats | None = None) -> None:
        """Put `rows`, or nothing, in place of the rows from `first` to before `last`."""
        n, added = self._length, 0 if rows is None else len(rows)
        count = self.count + added - (last - first)
        if count * n > len(self._flat):
            self._reserve((count + count // 16) * n)
        # NumPy moves overlapping data without a copy only in one dimension.
        self._flat[(first + added) * n : count * n] = self._flat[last * n : self.count * n]
        self.count = count
        if rows is not None:
            self.matrix[first : first + added] = rows

    def append(self, rows: Floats) -> None:
        self.replace(self.count, self.count, rows)

    def restore(self, saved: Floats | Vectors) -> None:
        """Hold the `saved` rows in place of the present ones."""
        rows = np.asarray(saved)
        if isinstance(saved, Vectors) and saved.is_spare and rows.size:
            # A long history is most of a run's memory, so it is not copied.
            saved.is_spare = False
            self._flat, self.count = cast(Floats, rows.base), len(rows)
        else:
            self.replace(0, self.count, rows)

    def _reserve(self, numbers: int) -> None:
        try:
            self._flat.resize(numbers)  # Grows in place, so the peak of memory does not double.
        except ValueError:  # A view is still alive.
            self._flat = np.resize(self._flat, numbers)
