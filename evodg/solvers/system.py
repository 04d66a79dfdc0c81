"""The linear system of one slab, and its action on stage values."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from evodg.errors import SolverError
from evodg.runtime.arrays import Floats
from evodg.runtime.parallel import anywhere, from_root
from evodg.solvers.layout import Layout
from evodg.solvers.lifetime import Lifetime
from evodg.spatial.matrices import distributed, local_rows


class NotConverged(SolverError):
    """A method that does not solve this system in the iterations that it is allowed."""


class Singular(SolverError):
    """A matrix that is singular to working precision."""


@dataclass(frozen=True, eq=False)
class StageSystem:
    """Σ couplings ⊗ matrices + Σ (carriers ⊗ I) blockdiag(varying), on the slab (start, end].

    Each coupling is a (q + 1) × (q + 1) array. The matrices are the same objects all run long,
    and know no boundary conditions. For each of the `carriers`, which are couplings too, `varying`
    has one matrix for each stage in turn. These may be refilled in place for the next solve.
    """

    start: float
    end: float
    couplings: tuple[Floats, ...]
    matrices: tuple[PETSc.Mat, ...]
    varying: tuple[PETSc.Mat, ...] = ()
    has_inertia: bool = False  # Whether the first term is a derivative, which carries errors on.
    carriers: tuple[Floats, ...] = ()  # By default, the identity.

    @property
    def name(self) -> str:
        return f"the slab from t = {self.start:g} to {self.end:g}"

    @property
    def all_couplings(self) -> list[Floats]:
        """One for each of the `matrices`, and then for each of the `varying` ones."""
        carriers = self.carriers or [np.eye(len(self.varying))]
        return [*self.couplings, *(c * own for c in carriers for own in np.eye(len(c)))]


class Magnitude(NamedTuple):
    """|M| entry by entry, and its row sums over the columns of each component."""

    matrix: PETSc.Mat
    row_sums: Floats


class Operator:
    """K = Σ_l couplings[l] ⊗ matrices[l] for one system after another. Collective throughout.

    `version` changes whenever K may have. `strength[c, i]` is the sum of |K| in a row of the
    unknown i, over the columns of the component c. `acting` has infinity for its zeros.
    `by_stage` has these sums for each stage, and `faintest` their least: a penalty may be switched.
    """

    system: StageSystem
    weights: Floats  # The size of each coupling.
    spread: float  # The largest ratio of a coupling's row sums to its weight.
    strength: Floats
    by_stage: Floats
    faintest: Floats

    def __init__(self, layout: Layout, lifetime: Lifetime) -> None:
        self.layout, self.version = layout, 0
        self.couplings: Floats = np.zeros(0)
        self.magnitudes: list[Magnitude] = []
        self._lifetime, self._slab = lifetime, lifetime.enter_context(Lifetime())
        self._fillings: list[tuple[int, int]] = []

    @property
    def stages(self) -> int:
        return self.couplings.shape[1]

    @property
    def matrices(self) -> tuple[PETSc.Mat, ...]:
        return (*self.system.matrices, *self.system.varying)

    def update(self, system: StageSystem) -> None:
        """Stand for `system`, with the couplings of rank 0, so that all ranks decide alike."""
        couplings = from_root(self.layout.comm, system.all_couplings)
        if not np.isfinite(couplings).all():
            raise SolverError("it has values that are not finite")
        self.system = system
        before, self._fillings = self._fillings, [(m.id, m.stateGet()) for m in system.varying]
        if anywhere(self.layout.comm, before != self._fillings) or not self.magnitudes:
            self._slab.close()
            fixed = self.magnitudes[: len(system.matrices)]
            fixed = fixed or [self._magnitude(matrix, self._lifetime) for matrix in system.matrices]
            distinct = {matrix.id: matrix for matrix in system.varying}  # Stages may share one.
            own = {key: self._magnitude(matrix, self._slab) for key, matrix in distinct.items()}
            self.magnitudes = fixed + [own[matrix.id] for matrix in system.varying]
        elif np.array_equal(couplings, self.couplings):
            return
        self.couplings, self.version = couplings, self.version + 1
        # Unlike its rows, the diagonal of a coupling stays moderate at large ρτ.
        self.weights = np.abs(np.diagonal(couplings, axis1=1, axis2=2)).mean(axis=1)
        rows = np.abs(couplings).sum(axis=2)
        sums = rows.max(axis=1)
        self.spread = np.divide(sums, self.weights, where=self.weights > 0, out=sums * 0).max()
        terms = zip(self.weights, self.magnitudes, strict=True)
        self.strength = sum(weight * magnitude.row_sums for weight, magnitude in terms)
        self.by_stage = np.tensordot(rows, [m.row_sums for m in self.magnitudes], axes=(0, 0))
        self.faintest = np.minimum(self.by_stage.min(axis=0), self.strength)
        self.acting = np.where(self.strength > 0, self.strength, np.inf)

    def __call__(self, values: Floats) -> Floats:
        """K times `values`, with zeros in the constrained rows."""
        multiply, system = self.layout.multiply, self.system
        products = multiply.each(system.matrices, values)
        couplings = self.couplings[: len(products)].transpose(1, 0, 2).reshape(self.stages, -1)
        product = couplings @ products.reshape(couplings.shape[1], self.layout.count)
        for first in range(0, len(system.varying), self.stages):
            own = zip(system.varying[first:], values, strict=False)
            carrier = self.couplings[len(system.matrices) + first :][: self.stages].sum(axis=0)
            product += carrier @ [multiply(matrix, stage).copy() for matrix, stage in own]
        product[:, self.layout.held] = 0.0
        return product

    def gross(self, values: Floats) -> Floats:
        """What each row adds up before it cancels: |K| times |values|, at their largest stage."""
        sizes, multiply = np.abs(values), self.layout.multiply
        factors = [sizes.max(axis=0)] * len(self.system.matrices) + [*sizes] * len(self.couplings)
        terms = [multiply(m.matrix, factors[i]).copy() for i, m in enumerate(self.magnitudes)]
        return np.abs(self.couplings).sum(axis=2).T @ terms

    def _magnitude(self, matrix: PETSc.Mat, lifetime: Lifetime) -> Magnitude:
        layout = self.layout
        magnitude = lifetime.keep(distributed(abs(local_rows(matrix)), layout.comm))
        sums = [layout.multiply(magnitude, columns).copy() for columns in layout.components]
        return Magnitude(magnitude, np.array(sums))
