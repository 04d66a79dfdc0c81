"""PETSc's flexible GMRES on stage values. It only proposes corrections, and accepts none."""

import math
import weakref
from collections.abc import Callable
from types import SimpleNamespace

import numpy as np
from petsc4py import PETSc

from evodg.runtime.arrays import Floats
from evodg.solvers.lifetime import Lifetime
from evodg.solvers.preconditioners.scaling import Product
from evodg.solvers.system import Operator
from evodg.spatial.matrices import Multiplier

_RESTART = 30  # It holds twice as many vectors.
_TRIAL = 0.2  # This share of its budget shows whether the rest can reach the goal.
_REASONS = PETSc.KSP.ConvergedReason


class Fgmres:
    """Minimises the length of `rows` times the residual. Collective throughout."""

    def __init__(
        self, operator: Operator, precondition: Product, rows: Floats, lifetime: Lifetime
    ) -> None:
        self._layout, self._rows, self._first_norm = operator.layout, rows, 1.0
        self._operator, self._precondition = operator, precondition
        # Python could not collect an abandoned run to which PETSc's objects refer back.
        comm, keep, this = self._layout.comm, lifetime.keep, weakref.proxy(self)

        def shell(action: Product) -> Callable[..., None]:
            def apply(_: object, source: PETSc.Vec, image: PETSc.Vec) -> None:
                image.array_w[:] = action(source.array_r.reshape(rows.shape)).ravel()

            return apply

        product = SimpleNamespace(mult=shell(lambda values: rows * this._operator(values)))
        inverse = SimpleNamespace(apply=shell(lambda scaled: this._precondition(scaled / rows)))
        matrix = keep(PETSc.Mat().createPython(2 * [(rows.size, PETSc.DECIDE)], product, comm))
        self._vectors = keep(Multiplier(comm, rows.size))
        self._ksp = ksp = keep(PETSc.KSP().create(comm))
        ksp.setPC(keep(PETSc.PC().createPython(inverse, comm)))
        ksp.setOperators(matrix.setUp())
        ksp.setType("fgmres")
        ksp.setGMRESRestart(_RESTART)
        ksp.setConvergenceTest(lambda *state: this._test(*state))

    def __call__(self, rhs: Floats, accuracy: float, budget: int) -> tuple[Floats, int, bool]:
        """The solution, its iterations, and whether they fell short of the relative `accuracy`."""
        size = self._layout.largest(self._rows * rhs)
        if not 0 < size < math.inf:
            return np.zeros_like(rhs), 0, size > 0
        self._ksp.setTolerances(rtol=accuracy, max_it=max(budget, 1))
        try:
            solution = self._vectors.apply(self._ksp.solve, self._rows * rhs / size)
        except PETSc.Error as error:  # It wraps what a callback raises, such as Ctrl-C.
            raise (error.__cause__ or error.__context__ or error) from None
        is_short = self._ksp.getConvergedReason() == _REASONS.DIVERGED_MAX_IT
        return size * solution.reshape(rhs.shape), self._ksp.getIterationNumber(), is_short

    def _test(self, ksp: PETSc.KSP, count: int, norm: float) -> int:
        self._first_norm = self._first_norm if count else norm
        gained, share = norm / self._first_norm, count / ksp.max_it
        if gained <= ksp.rtol:
            return _REASONS.CONVERGED_RTOL
        # GMRES may speed up, so half the pace that the budget calls for will do.
        is_slow = share >= _TRIAL and not gained <= ksp.rtol ** (share / 2)
        return _REASONS.DIVERGED_MAX_IT if is_slow else _REASONS.ITERATING
