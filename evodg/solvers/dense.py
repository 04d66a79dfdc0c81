"""Stage systems of a few unknowns on one rank, for which sparse matrices are mere overhead."""

import numpy as np
from scipy.linalg import lapack

from evodg.runtime.arrays import Floats
from evodg.solvers.layout import Layout
from evodg.solvers.scaling import Singular, equilibrate, is_regular, stage_scales
from evodg.solvers.subdomain import local_rows
from evodg.solvers.system import StageSystem

MAX_ROWS = 256


class DenseSolver:
    """LAPACK's LU of the whole stage system, with one step of refinement."""

    def __init__(self, layout: Layout, system: StageSystem) -> None:
        self._layout = layout
        self._constant = [local_rows(matrix).toarray() for matrix in system.matrices]
        self._free = np.flatnonzero(~np.tile(layout.constrained, system.stages))
        self._noise = layout.noise(len(self._free))

    def factorise(self, system: StageSystem) -> None:
        if not self._free.size:
            return
        terms = np.array(self._constant + [local_rows(m).toarray() for m in system.varying])
        couplings, free = system.all_couplings, self._free
        size = system.stages * self._layout.count
        self._equations = np.einsum("lij,lmn->imjn", couplings, terms).reshape(size, size)[free]

        scales = stage_scales(couplings)[:, None]
        sizes = np.abs(couplings * scales.T / scales).sum(axis=2).max(axis=1)
        magnitude = np.einsum("l,lmn->mn", sizes, np.abs(terms))
        rows, columns = equilibrate(magnitude.diagonal(), magnitude.dot, magnitude.T.dot)
        self._rows, self._columns = (rows / scales).ravel()[free], (columns * scales).ravel()[free]
        matrix = self._rows[:, None] * self._equations[:, free] * self._columns
        self._factors, self._pivots, zero_pivot = lapack.dgetrf(matrix)
        largest = self._layout.largest
        if zero_pivot or not is_regular(matrix.dot, self._substitute, self._noise, largest):
            raise Singular("its factors give no correct digits")

    def _substitute(self, rhs: Floats) -> Floats:
        return lapack.dgetrs(self._factors, self._pivots, rhs)[0]

    def solve(self, rhs: Floats, guess: Floats) -> Floats:
        values, loads = guess.flatten(), rhs.ravel()[self._free]
        values[self._free] = 0.0
        for _ in range(2 if self._free.size else 0):
            residual = loads - self._equations @ values
            values[self._free] += self._columns * self._substitute(self._rows * residual)
        return values.reshape(rhs.shape)
