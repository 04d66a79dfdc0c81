"""The preconditioner for steps far above the mesh's own time scale: algebraic multigrid."""

from collections.abc import Callable

import numpy as np

from evodg.runtime import compat
from evodg.runtime.arrays import Floats, Indices, Mask
from evodg.runtime.parallel import anywhere, reduced
from evodg.solvers.layout import Layout, index_set
from evodg.solvers.lifetime import Lifetime
from evodg.solvers.preconditioners.cycles import cycle
from evodg.solvers.preconditioners.scaling import STORED_ZERO, Equilibration
from evodg.solvers.system import NotConverged
from evodg.spatial.fields import owned_size
from evodg.spatial.matrices import Sparse, distributed

# Of two fields in a first-order system, multigrid takes the one that comes first here.
_SOBOLEV_SPACES = ("H1", "HCurl", "L2", "HDiv")


class Multigrid:
    """Multigrid on the main fields, once the others are eliminated with a diagonal mass matrix.

    A complex matrix A + iB is treated with two solves for A + |B|, the PRESB preconditioner of
    Axelsson and others: its eigenvalues lie in [1/2, 1] if A and |B| are semi-definite.
    """

    def __init__(self, scales: Equilibration, matrix: Sparse, lifetime: Lifetime) -> None:
        self._layout = layout = scales.layout
        self._imaginary = None
        if np.iscomplexobj(matrix):
            trace = reduced(layout.comm, matrix.diagonal(layout.first).imag.sum())
            self._sign = 1.0 if trace >= 0 else -1.0
            imaginary = self._sign * matrix.imag
            matrix = matrix.real + imaginary
            self._imaginary = lifetime.keep(distributed(imaginary, layout.comm))
        self._whole = lifetime.keep(distributed(matrix, layout.comm))

        names = [compat.sobolev_space(space.ufl_element()) for space in layout.fields.spaces]
        best = next((name for name in _SOBOLEV_SPACES if name in names), names[0])
        main = [field for field, name in enumerate(names) if name == best]
        others, diagonal = ~np.isin(layout.fields.innermost, main), matrix.diagonal(layout.first)
        if anywhere(layout.comm, np.any(others & (diagonal == STORED_ZERO))):
            raise NotConverged("multigrid cannot eliminate a field that has no mass term")
        self._lumped = others / np.where(others, diagonal, 1.0)
        self._eliminates = len(main) < len(names)
        self._cycles = [self._cycle(scales, field, others, lifetime) for field in main]

    def _cycle(
        self, scales: Equilibration, field: int, others: Mask, lifetime: Lifetime
    ) -> Callable[[Floats, Floats], None]:
        """A function that puts the field's part of a solution into its second argument."""
        layout, whole = self._layout, self._whole
        space, dofs = layout.fields.spaces[field], np.arange(layout.count)
        if len(layout.fields.spaces) > 1:
            space, in_parent = space.collapse()
            dofs = np.ravel(in_parent)[: owned_size(space)].astype(np.intp)
        with Lifetime() as scratch:
            own = scratch.keep(index_set(layout.first + dofs, layout.comm))
            own.setBlockSize(space.dofmap.index_map_bs)
            matrix = lifetime.keep(whole.createSubMatrix(own, own))
            if self._eliminates:
                rest = scratch.keep(index_set(layout.first + np.flatnonzero(others), layout.comm))
                back = scratch.keep(whole.createSubMatrix(own, rest))
                forth = scratch.keep(whole.createSubMatrix(rest, own))
                lumped = scratch.keep(forth.createVecLeft())
                lumped.array[:] = self._lumped[others]
                forth.diagonalScale(lumped)
                matrix.axpy(-1.0, scratch.keep(back.matMult(forth)))
        # Multigrid knows the smooth modes of the original unknowns, not of the scaled ones.
        rows, columns = (_unscaling(layout, s, dofs) for s in (scales.rows, scales.columns))
        solution, rhs = map(lifetime.keep, matrix.createVecs())
        rhs.array[:], solution.array[:] = rows, columns
        matrix.diagonalScale(rhs, solution)
        inverse = cycle(matrix, space, layout.free[dofs], lifetime)

        def solve(values: Floats, result: Floats) -> None:
            rhs.array[:] = rows * values[dofs]
            inverse.apply(rhs, solution)
            result[dofs] = columns * solution.array

        return solve

    def _solve(self, rhs: Floats) -> Floats:
        result, main, multiply = np.zeros(len(rhs)), rhs, self._layout.multiply
        if self._eliminates:
            main = rhs - multiply(self._whole, self._lumped * rhs)
        for solve in self._cycles:
            solve(main, result)
        if self._eliminates:
            result += self._lumped * (rhs - multiply(self._whole, result))
        return result

    def __call__(self, rhs: Floats) -> Floats:
        if self._imaginary is None:
            return self._solve(rhs)
        real, imaginary = rhs[::2], self._sign * rhs[1::2]
        total = self._solve(real + imaginary)
        second = self._solve(imaginary - self._layout.multiply(self._imaginary, total))
        return np.column_stack([total - second, self._sign * second]).ravel()


def _unscaling(layout: Layout, scales: Floats, dofs: Indices) -> Floats:
    """Factors that undo the `scales` on one field, but for a constant."""
    free, own = layout.free[dofs], scales[dofs]
    total, count = reduced(layout.comm, [own[free].sum(), free.sum()])
    return np.where(free, total / max(count, 1) / own, 1.0)
