"""All stages in one matrix: the reference, and the place for users' own options."""

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy.linalg import lapack

from evodg.errors import InputError
from evodg.runtime.arrays import Floats
from evodg.runtime.parallel import anywhere
from evodg.solvers.layout import index_set
from evodg.solvers.lifetime import Lifetime
from evodg.solvers.preconditioners.factors import MUMPS, factorise
from evodg.solvers.preconditioners.scaling import Equilibration
from evodg.solvers.system import Singular
from evodg.spatial.matrices import Multiplier, distributed

logger = logging.getLogger(__name__)

_INNER_ACCURACY = 1e-8  # Of the user's Krylov method, by default: two solves then reach rounding.


class Block:
    """A KSP for the equilibrated system, in which the stages of each unknown are adjacent.

    `unconfirmed` names the options that have yet to be checked for use, once in a run.
    """

    def __init__(
        self,
        options: Mapping[str, Any],
        unconfirmed: list[str],
        scales: Equilibration,
        lifetime: Lifetime,
    ) -> None:
        self._layout = layout = scales.layout
        stages = len(scales.stages)
        self._rows = layout.free * scales.rows / scales.stages[:, None]
        self._columns = layout.free * scales.columns * scales.stages[:, None]
        self._vectors = lifetime.keep(Multiplier(layout.comm, stages * layout.count))
        matrix = distributed(scales.combination(scales.couplings), layout.comm, stages)
        self._ksp = ksp = lifetime.keep(PETSc.KSP().create(layout.comm))
        ksp.setOperators(lifetime.keep(matrix))
        is_direct = options.get("pc_type", "lu") in ("lu", "cholesky")
        defaults = MUMPS | {"ksp_type": "preonly"} if is_direct else {"ksp_rtol": _INNER_ACCURACY}
        try:
            lifetime.configure(ksp, {**defaults, **options})
            preconditioner = lifetime.keep(ksp.getPC())
            if preconditioner.getType() == "fieldsplit":
                for field in range(len(layout.fields.spaces)):
                    own = np.flatnonzero(np.repeat(layout.fields.innermost, stages) == field)
                    rows = lifetime.keep(index_set(stages * layout.first + own, layout.comm))
                    preconditioner.setFieldSplitIS((str(field), rows))
            if is_direct:
                factorise(preconditioner, matrix, layout.comm)
            if unconfirmed:  # Only after a solve has PETSc read all that it will.
                self(layout.noise(stages))
                self._warn_of_unused(unconfirmed)
        except PETSc.Error as error:
            if not options:
                raise
            lines = [line.split("] ", 1)[-1] for line in str(error).splitlines()]
            cause = " ".join(line for line in lines if "() at " not in line)
            raise InputError(f"PETSc cannot use petsc_options={options}: {cause}") from None

    def __call__(self, residual: Floats) -> Floats:
        scaled = (self._rows * residual).T
        size = self._layout.largest(scaled) or 1.0  # No absolute tolerance may end the solve early.
        solution = self._vectors.apply(self._ksp.solve, scaled / size)
        return size * self._columns * solution.reshape(scaled.shape).T

    def _warn_of_unused(self, names: list[str]) -> None:
        database, prefix, comm = PETSc.Options(), self._ksp.getOptionsPrefix(), self._layout.comm
        if hasattr(database, "used"):
            unused = [name for name in names if not anywhere(comm, database.used(prefix + name))]
            if unused and comm.rank == 0:
                logger.warning("PETSc has not used these petsc_options: %s", ", ".join(unused))
        names.clear()


class Dense:
    """LAPACK's LU of a few unknowns on one rank."""

    def __init__(self, scales: Equilibration, lifetime: Lifetime) -> None:
        free, stages = scales.layout.free, scales.stages[:, None]
        self._rows, self._columns = free * scales.rows / stages, free * scales.columns * stages
        # Without an array to fill, some builds of petsc4py warn under NumPy 2.5.
        own = np.arange(free.size, dtype=PETSc.IntType)
        terms = [m.getValues(own, own, np.empty(2 * free.shape)) for m in scales.operator.matrices]
        size = self._rows.size
        matrix = np.einsum("lij,lmn->imjn", scales.operator.couplings, terms).reshape(size, size)
        matrix *= np.outer(self._rows, self._columns)
        matrix[np.diag_indices(size)] += self._rows.ravel() == 0
        *self._factors, zero_pivot = lapack.dgetrf(matrix)
        if zero_pivot:
            raise Singular("a pivot is zero")

    def __call__(self, residual: Floats) -> Floats:
        solution = lapack.dgetrs(*self._factors, (self._rows * residual).ravel())[0]
        return self._columns * solution.reshape(residual.shape)
