"""The stage system, solved by back substitution in the Schur basis of its main coupling."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from evodg.runtime.arrays import Floats
from evodg.solvers.layout import Layout
from evodg.solvers.lifetime import Lifetime
from evodg.solvers.schur import StageBasis, as_numbers
from evodg.solvers.subdomain import Sparse, Subdomain
from evodg.solvers.system import StageSystem


class SpatialSolver(Protocol):
    """Solves with one real or complex matrix of the size of the space."""

    is_iterative: bool
    iterations: int

    def __call__(self, rhs: np.ndarray, accuracy: float) -> np.ndarray: ...


SpatialMethod = Callable[[Subdomain, Sparse, Lifetime], SpatialSolver]


class DecoupledInverse:
    """Exact for couplings that commute. Of the others it neglects what lies below the blocks.

    Matrices that vary from stage to stage are replaced by their mean.
    """

    def __init__(
        self, layout: Layout, method: SpatialMethod, system: StageSystem, lifetime: Lifetime
    ) -> None:
        couplings = system.all_couplings
        couplings[len(system.couplings) :] = np.eye(system.stages) / system.stages
        with Lifetime() as scratch:
            subdomain = Subdomain(layout, system.all_matrices, couplings, scratch)
            basis = StageBasis.of(subdomain.couplings[subdomain.main_term.number])
            forms = basis.transform(subdomain.couplings)
            self._solvers = [
                method(
                    subdomain, subdomain.combination(as_numbers(forms[:, block, block])), lifetime
                )
                for block in basis.blocks
            ]
        self.norms, self.main_term = subdomain.norms, subdomain.main_term
        self.is_iterative = self._solvers[0].is_iterative
        self._layout, self._blocks = layout, basis.blocks
        self._rows, self._columns = subdomain.rows, subdomain.columns
        self._to_basis = basis.inverse / subdomain.stage_scales
        self._from_basis = subdomain.stage_scales[:, None] * basis.vectors
        self._ties = [
            (form, matrix)
            for form, coupling, matrix in zip(forms, couplings, system.all_matrices, strict=True)
            if not np.array_equal(coupling, coupling[0, 0] * np.eye(system.stages))
        ]

    @property
    def krylov_iterations(self) -> int:
        return sum(solver.iterations for solver in self._solvers)

    def __call__(self, residual: Floats, accuracy: float) -> Floats:
        values = self._to_basis @ residual
        for block, solver in zip(self._blocks[::-1], self._solvers[::-1], strict=True):
            rhs = values[block] * self._rows
            if len(rhs) == 1:
                values[block] = solver(rhs[0], accuracy)
            else:
                pair = solver(rhs[0] + 1j * rhs[1], accuracy)
                values[block] = pair.real, pair.imag
            values[block] *= self._columns
            if block.start:
                for form, matrix in self._ties:
                    products = self._layout.product(matrix, values[block])
                    values[: block.start] -= form[: block.start, block] @ products
        return self._from_basis @ values
