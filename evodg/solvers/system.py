"""The linear system of one slab."""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc

from evodg.runtime.arrays import Floats


@dataclass(frozen=True, eq=False)
class StageSystem:
    """Σ_l couplings[l] ⊗ matrices[l] + blockdiag(varying), on the slab (start, end].

    Each coupling is a (q + 1) × (q + 1) array. The matrices are the same objects all run long,
    and know no boundary conditions. `varying` is empty, or has one matrix for each stage, which
    may be refilled in place for the next slab.
    """

    start: float
    end: float
    couplings: tuple[Floats, ...]
    matrices: tuple[PETSc.Mat, ...]
    varying: tuple[PETSc.Mat, ...] = ()

    @property
    def stages(self) -> int:
        return len(self.varying) or len(self.couplings[0])

    @property
    def all_matrices(self) -> tuple[PETSc.Mat, ...]:
        return (*self.matrices, *self.varying)

    @property
    def all_couplings(self) -> Floats:
        """One coupling for each of `all_matrices`, stacked."""
        own_stage = map(np.diag, np.eye(len(self.varying)))
        return np.array([*self.couplings, *own_stage], dtype=float)
