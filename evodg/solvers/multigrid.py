"""The preconditioner for steps far above the mesh's own time scale: algebraic multigrid."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from evodg.runtime.arrays import Floats
from evodg.solvers.cycles import cycle
from evodg.solvers.layout import Layout
from evodg.solvers.lifetime import Lifetime
from evodg.solvers.refinement import NotConverged
from evodg.solvers.subdomain import Sparse, Subdomain, index_set, with_diagonal

# Of two fields in a first-order system, multigrid takes the one that comes first here.
_SOBOLEV_SPACES = ("H1", "HCurl", "L2", "HDiv")


class Multigrid:
    """Multigrid on the main fields, once the others are eliminated with a diagonal mass matrix.

    A complex matrix A + iB is treated with two solves for A + |B|, the PRESB preconditioner of
    Axelsson and others: its eigenvalues lie in [1/2, 1] if A and |B| are semi-definite.
    """

    def __init__(
        self, subdomain: Subdomain, matrix: Sparse, like: PETSc.Vec, lifetime: Lifetime
    ) -> None:
        layout = subdomain.layout
        self._layout = layout
        self._imaginary = None
        if np.iscomplexobj(matrix):
            trace = layout.total(matrix.diagonal()[subdomain.owned].imag.sum())
            self._sign = 1.0 if trace >= 0 else -1.0
            imaginary = self._sign * matrix.imag
            matrix = with_diagonal(matrix.real + imaginary)
            imaginary.eliminate_zeros()
            self._imaginary = lifetime.keep(subdomain.distribute(imaginary))
        whole = self._whole = lifetime.keep(subdomain.distribute(matrix))
        self._factor, self._product = map(lifetime.keep, whole.createVecs())

        main = _main_fields(layout)
        others = ~np.isin(layout.field, main)
        diagonal = matrix.diagonal()[subdomain.owned]
        if layout.largest(others & (diagonal == 0)):
            raise NotConverged("multigrid cannot eliminate a field that has no mass term")
        self._lumped = others / np.where(others, diagonal, 1.0)
        self._eliminates = len(main) < len(layout.spaces)
        self._cycles = [self._cycle(subdomain, whole, field, others, lifetime) for field in main]

    def _cycle(
        self,
        subdomain: Subdomain,
        whole: PETSc.Mat,
        field: int,
        others: np.ndarray,
        lifetime: Lifetime,
    ) -> Callable[[Floats, Floats], None]:
        """A function that puts the field's part of a solution into its second argument."""
        layout = subdomain.layout
        space, dofs = layout.spaces[field], np.arange(layout.count)
        if len(layout.spaces) > 1:
            space, in_parent = space.collapse()
            count = space.dofmap.index_map.size_local * space.dofmap.index_map_bs
            dofs = np.ravel(in_parent)[:count].astype(np.intp)
        with Lifetime() as scratch:
            own = scratch.keep(index_set(layout.first + dofs, layout.comm))
            own.setBlockSize(space.dofmap.index_map_bs)
            reduced = lifetime.keep(whole.createSubMatrix(own, own))
            if self._eliminates:
                rest = scratch.keep(index_set(layout.first + np.flatnonzero(others), layout.comm))
                back = scratch.keep(whole.createSubMatrix(own, rest))
                forth = scratch.keep(whole.createSubMatrix(rest, own))
                lumped = scratch.keep(forth.createVecLeft())
                lumped.array[:] = self._lumped[others]
                forth.diagonalScale(lumped)
                reduced.axpy(-1.0, scratch.keep(back.matMult(forth)))
            # Multigrid knows the smooth modes of the original unknowns, not of the scaled ones.
            rows, columns = _unscaling(subdomain, dofs)
            solution, rhs = map(lifetime.keep, reduced.createVecs())
            rhs.array[:], solution.array[:] = rows, columns
            reduced.diagonalScale(rhs, solution)
        inverse = cycle(reduced, space, lifetime)

        def solve(values: Floats, result: Floats) -> None:
            rhs.array[:] = rows * values[dofs]
            inverse.apply(rhs, solution)
            result[dofs] = columns * solution.array

        return solve

    def _times(self, matrix: PETSc.Mat, values: Floats) -> Floats:
        self._factor.array[:] = values
        matrix.mult(self._factor, self._product)
        return self._product.array

    def _solve(self, rhs: Floats) -> Floats:
        result, reduced = np.zeros(len(rhs)), rhs
        if self._eliminates:
            reduced = rhs - self._times(self._whole, self._lumped * rhs)
        for solve in self._cycles:
            solve(reduced, result)
        if self._eliminates:
            result += self._lumped * (rhs - self._times(self._whole, result))
        return result

    def apply(self, pc: PETSc.PC, rhs: PETSc.Vec, result: PETSc.Vec) -> None:
        if self._imaginary is None:
            result.array[:] = self._solve(rhs.array_r)
            return
        real, imaginary = rhs.array_r[::2], self._sign * rhs.array_r[1::2]
        total = self._solve(real + imaginary)
        second = self._solve(imaginary - self._times(self._imaginary, total))
        result.array[::2], result.array[1::2] = total - second, self._sign * second


def _main_fields(layout: Layout) -> list[int]:
    names = [space.ufl_element().sobolev_space.name for space in layout.spaces]
    best = next((name for name in _SOBOLEV_SPACES if name in names), names[0])
    return [field for field, name in enumerate(names) if name == best]


def _unscaling(subdomain: Subdomain, dofs: np.ndarray) -> tuple[Floats, Floats]:
    """Row and column factors that undo the equilibration on one field, but for a constant."""
    layout = subdomain.layout
    free = ~layout.constrained[dofs]
    factors = []
    for scales in (subdomain.rows[dofs], subdomain.columns[dofs]):
        total, count = layout.total(np.array([scales.sum(), free.sum()]))
        factors.append(np.where(free, total / max(count, 1) / np.where(free, scales, 1.0), 1.0))
    return factors[0], factors[1]
