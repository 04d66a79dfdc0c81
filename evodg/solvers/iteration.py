"""Iterative refinement with a preconditioner, accelerated by PETSc's flexible GMRES."""

import math
from collections.abc import Callable
from types import SimpleNamespace

import numpy as np
from petsc4py import PETSc

from evodg.runtime.arrays import Floats
from evodg.runtime.parallel import reduced
from evodg.solvers.acceptance import EPSILON, Sensitivity, measure
from evodg.solvers.lifetime import Lifetime
from evodg.solvers.plans import Plan
from evodg.solvers.preconditioners.scaling import Equilibration
from evodg.solvers.system import NotConverged, Operator, Singular
from evodg.spatial.matrices import Multiplier

_RESTART = 30  # Flexible GMRES holds twice as many vectors.
_CORRECTIONS = 12  # One or two are usual. Rows that are very small take some more.
_AIM = 0.3  # A correction aims at this share of the allowed residual, so as not to fall short.
_ACCURACY = (1e-13, 1e-2)  # The most and the least that one correction lowers the residual by.
_QUICK = 0.01  # A correction that lowers the excess by less than this factor is a slow one.
_COLLAPSE = 1e-3  # A field that one correction shrinks by this factor may well be zero.
# Noise has about N^(-1/2) of its length in each mode, and the first solve must reach them all.
_PROBES = ((1e-5, 1e-3), (1e-2, 1e-1))  # The accuracy to ask for, and the true one to expect.
_SINGULAR = 1e11  # Failure with such a growth of noise is the matrix's fault, not the method's.
_REASONS = PETSc.KSP.ConvergedReason


class Iteration:
    """The preconditioner of `plan`, built for the present system of `operator` and tried on noise.

    It can go on to later systems, at the cost of more iterations. Collective throughout.
    """

    def __init__(self, operator: Operator, plan: Plan, lifetime: Lifetime) -> None:
        layout = operator.layout
        self.built_for, self._version = operator.system, operator.version
        self._operator, self._layout, self._plan = operator, layout, plan
        scales = Equilibration(operator)
        self._rows = scales.rows / scales.stages[:, None]
        self._precondition = plan.build(scales, lifetime)
        self.count = self._budget = 0  # Applications of the preconditioner, and their limit.
        self._ksp, self._lifetime = None, lifetime

        self._budget = plan.iterations
        response, is_solved = self.response(1 / self._rows)
        if not is_solved and layout.largest(response / scales.columns) > _SINGULAR:
            raise Singular("rounding alone decides its solution")
        if not is_solved:
            raise NotConverged("it does not solve for a random right-hand side")
        self._sensitivity = Sensitivity(self._rows, layout.sizes(response))

    @property
    def is_stale(self) -> bool:
        return self._version != self._operator.version

    @property
    def sensitivity(self) -> Sensitivity | None:
        """That of the present system, if it is the one that was tried."""
        return None if self.is_stale else self._sensitivity

    def refine(self, rhs: Floats, values: Floats, tol: float, budget: int) -> None:
        """Correct `values` in place until they are accepted, in at most `budget` iterations."""
        operator, layout = self._operator, self._layout
        self.count, self._budget, tol = 0, budget, tol * self._plan.share
        # Factors for this very system need no GMRES, for as long as they gain digits quickly.
        is_plain = self._plan.is_direct and not self.is_stale
        if is_plain:
            residual, excess = rhs - operator(values), math.inf
        else:
            residual, excess = measure(operator, rhs, values, tol, self.sensitivity)
        for _ in range(_CORRECTIONS):
            sizes, before = layout.sizes(values), excess
            accuracy = float(np.clip(_AIM / max(excess, 1), *_ACCURACY))
            self.count += is_plain
            values += self._precondition(residual) if is_plain else self._solve(residual, accuracy)
            # No correction makes a field exactly zero, and nothing else is accepted for it.
            collapsed = layout.sizes(values) < _COLLAPSE * sizes
            if collapsed.any():
                values[:, collapsed[layout.fields.component] & layout.free] = 0.0
            residual, excess = measure(operator, rhs, values, tol, self.sensitivity)
            if excess <= 1:
                return
            if self.count >= self._budget or not math.isfinite(excess):
                break
            if excess > _QUICK * before:  # The rounding of large rows may distract from small ones.
                is_plain = False
                residual[np.abs(residual) <= EPSILON * operator.gross(values)] = 0.0
        raise NotConverged(f"the residual stays {excess:.1e} times as large as is allowed")

    def response(self, residual: Floats) -> tuple[Floats, bool]:
        """About the largest error that a residual of this size can hide, and whether that is sure.

        The answer to random signs is richest in the weakest modes. Its own signs then excite these.
        """
        pattern, response = self._layout.noise(len(residual)), np.zeros_like(residual)
        for accuracy, expected in _PROBES:
            self.count, rhs = 0, residual * pattern * self._layout.free
            answer = self._solve(rhs, accuracy)
            response, pattern = np.maximum(response, np.abs(answer)), np.sign(answer)
            if not self._length(rhs - self._operator(answer)) <= expected * self._length(rhs):
                return response, False
        return response, True

    def _length(self, residual: Floats) -> float:
        scaled = self._rows * residual
        return math.sqrt(reduced(self._layout.comm, np.vdot(scaled, scaled)))

    def _solve(self, rhs: Floats, accuracy: float) -> Floats:
        size = self._layout.largest(self._rows * rhs)
        if not 0 < size < math.inf:
            return np.zeros_like(rhs)
        ksp = self._ksp = self._ksp or self._fgmres()
        ksp.setTolerances(rtol=accuracy, max_it=max(self._budget - self.count, 1))
        solution = self._vectors.apply(ksp.solve, self._rows * rhs / size)
        self.count += ksp.getIterationNumber()
        return size * solution.reshape(rhs.shape)

    def _fgmres(self) -> PETSc.KSP:
        """GMRES for the equilibrated rows. It only proposes, so its own norm can do no harm."""
        rows, comm, keep = self._rows, self._layout.comm, self._lifetime.keep

        def shell(action: Callable[[Floats], Floats]) -> Callable[..., None]:
            def apply(_: object, source: PETSc.Vec, image: PETSc.Vec) -> None:
                image.array_w[:] = action(source.array_r.reshape(rows.shape)).ravel()

            return apply

        self._vectors = keep(Multiplier(comm, rows.size))
        product = SimpleNamespace(mult=shell(lambda values: rows * self._operator(values)))
        inverse = SimpleNamespace(apply=shell(lambda residual: self._precondition(residual / rows)))
        matrix = keep(PETSc.Mat().createPython(2 * [(rows.size, PETSc.DECIDE)], product, comm))
        ksp = keep(PETSc.KSP().create(comm))
        ksp.setPC(keep(PETSc.PC().createPython(inverse, comm)))
        ksp.setOperators(matrix.setUp())
        ksp.setType("fgmres")
        ksp.setGMRESRestart(_RESTART)
        ksp.setConvergenceTest(self._test)
        return ksp

    def _test(self, ksp: PETSc.KSP, count: int, norm: float) -> int:
        """Stop at the goal, or once a fifth of the budget shows that the rest will not reach it."""
        if count == 0:
            self._first_norm = norm
        gained, share = norm / self._first_norm, count / ksp.max_it
        if gained <= ksp.rtol:
            return _REASONS.CONVERGED_RTOL
        if share >= 0.2 and not gained <= ksp.rtol ** (share / 2):
            self.count = self._budget
            return _REASONS.DIVERGED_MAX_IT
        return _REASONS.ITERATING
