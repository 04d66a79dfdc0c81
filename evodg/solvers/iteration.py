"""Iterative refinement with a preconditioner, until the values are accepted."""

import math
from functools import partial

import numpy as np

from evodg.runtime.arrays import Floats
from evodg.runtime.parallel import anywhere, reduced
from evodg.solvers.acceptance import EPSILON, Sensitivity, measure
from evodg.solvers.choice.plan import Plan
from evodg.solvers.gmres import Fgmres
from evodg.solvers.lifetime import Lifetime
from evodg.solvers.preconditioners.scaling import Equilibration, reciprocal
from evodg.solvers.system import NotConverged, Operator, Singular

_CORRECTIONS = 12  # One or two are usual. Rows that are very small take some more.
_AIM = 0.3  # A correction aims at this share of the allowed residual, so as not to fall short.
_FINEST = 1e-13  # Rounding keeps one correction from lowering the residual by more.
_ROUGHEST = 1e-2  # Each gains this at least, also on an error that lies hidden under rounding.
_QUICK = 0.01  # A correction that lowers the excess by less than this factor is a slow one.
_NOISE = 2.5 * EPSILON  # Above a row's rounding, and safely below what is accepted.
_COLLAPSE = 1e-6  # A field that one correction shrinks by this factor may well be zero.
_POLISH = 1e-10  # A residual that may hide a larger error gets one correction more.
# Noise has about N^(-1/2) of its length in each mode, and the first solve must reach them all.
_PROBES = ((1e-5, 1e-3), (1e-2, 1e-1))  # The accuracy to ask for, and the true one to expect.
_ACCEPTED = 16  # The rule of acceptance allows so many times the error of rounding one number.
_SINGULAR = 1e11  # Failure with such a growth of noise is the matrix's fault, not the method's.


class Iteration:
    """The preconditioner of `plan`, built for the present system of `operator` and tried on noise.

    It can go on to later systems, at the cost of more iterations. Collective throughout.
    """

    roughness = 1.0  # The slack for mere estimates.
    errors = 0.0  # What it leaves beyond the share of rounding.

    def __init__(self, operator: Operator, plan: Plan, lifetime: Lifetime) -> None:
        layout = operator.layout
        self.built_for, self._version = operator.system, operator.version
        self._operator, self._layout, self._plan = operator, layout, plan
        scales = Equilibration(operator)
        self.rows, self.columns = scales.rows / scales.stages[:, None], scales.columns
        if operator.system.varying:  # One set of scales would hide the stages without a penalty.
            weaker = operator.strength.sum(axis=0) * reciprocal(operator.by_stage.sum(axis=1))
            self.rows *= np.sqrt(np.maximum(weaker, 1))
        self.precondition = plan.build(scales, lifetime)
        self.gmres = Fgmres(operator, self.precondition, self.rows, lifetime)
        self.count = 0  # The applications of the preconditioner in the latest `refine`.
        self.needs_guess = not plan.is_direct  # Exact factors save its residual by doing without.

        response, is_solved = self.response(1 / self.rows)
        is_singular = layout.largest(response / scales.columns) > _SINGULAR
        if is_singular and not is_solved:
            # A tiny diagonal block misleads the scales, and the response shows the true ones.
            gross = operator.gross(response / layout.largest(response / scales.columns))
            self.rows[:] = np.where(gross > 0, reciprocal(gross), self.rows)
            response, is_solved = self.response(1 / self.rows)
        if is_singular and not is_solved:
            raise Singular("rounding alone decides its solution")
        if not is_solved:
            raise NotConverged("it does not solve for a random right-hand side")
        self._sensitivity = Sensitivity(self.rows, layout.sizes(response))

    @property
    def is_stale(self) -> bool:
        return self._version != self._operator.version

    @property
    def sensitivity(self) -> Sensitivity | None:
        """That of the present system, if it is the one that was tried."""
        return None if self.is_stale else self._sensitivity

    @property
    def vouches(self) -> float:
        """A residual above so many roundings was shown to be harmless. 0 if nothing was shown."""
        return 0 if self.is_stale else _ACCEPTED

    def refine(self, rhs: Floats, values: Floats, tol: float, budget: int, slack: float) -> None:
        """Correct `values` in place until their excess is `slack`, within `budget` iterations."""
        operator, layout = self._operator, self._layout
        self.count = 0
        # Factors for this very system need no GMRES, for as long as they gain digits quickly.
        is_plain = self._plan.is_direct and not self.is_stale
        check = partial(measure, operator, rhs, tol=tol * self._plan.share, known=self.sensitivity)
        residual, excess = (rhs, math.inf) if is_plain else check(values)
        has_guess = anywhere(layout.comm, values.any())
        if is_plain and has_guess:
            residual = rhs - operator(values)
        for _ in range(_CORRECTIONS):
            sizes, before = layout.sizes(values) if has_guess else np.zeros(1), excess
            accuracy = 0 if is_plain else np.clip(_AIM / max(excess / slack, 1), _FINEST, _ROUGHEST)
            is_hopeless = self._correct(values, residual, accuracy, budget)
            # No correction makes a field exactly zero, and nothing else is accepted for it.
            if has_guess and (collapsed := layout.sizes(values) < _COLLAPSE * sizes).any():
                values[:, collapsed[layout.fields.component] & layout.free] = 0.0
            (residual, excess), has_guess = check(values), True
            if excess <= slack or is_hopeless or self.count >= budget:
                break
            if excess > _QUICK * before:  # The rounding of large rows may distract from small ones.
                is_plain = False
                residual[np.abs(residual) <= _NOISE * operator.gross(values)] = 0.0
        self.needs_guess |= self.count > 1
        if excess > slack:
            raise NotConverged(f"the residual stays {excess:.1e} times as large as is allowed")
        # Under the rounding of an ill-conditioned system, an error of the iteration may lie hidden.
        if (
            self.count > 1 >= slack
            and (self.bound(residual) > max(_POLISH, tol) * layout.sizes(values)).any()
        ):
            polished = values.copy()
            self._correct(polished, residual, _ROUGHEST, self.count + budget)
            values[:] = polished if check(polished)[1] <= 1 else values

    def _correct(self, values: Floats, residual: Floats, accuracy: float, budget: int) -> bool:
        """Add one correction, by GMRES if it has an `accuracy`. Says whether that fell short."""
        if accuracy:
            correction, count, is_short = self.gmres(residual, accuracy, budget - self.count)
        else:
            correction, count, is_short = self.precondition(residual), 1, False
        values += correction
        self.count += count
        return is_short

    def bound(self, residual: Floats) -> Floats:
        """How far a residual of this size can move each component, in the system that was tried."""
        rows, gains = self._sensitivity
        return gains * self._layout.largest(rows * residual * self._layout.free)

    def response(self, residual: Floats) -> tuple[Floats, bool]:
        """About the largest error that a residual of this size can hide, and whether that is sure.

        The answer to random signs is richest in the weakest modes. Its own signs then excite these.
        """
        pattern, response = self._layout.noise(len(residual)), np.zeros_like(residual)
        for accuracy, expected in _PROBES:
            rhs = residual * pattern * self._layout.free
            answer = self.solve(rhs, accuracy)
            response, pattern = np.maximum(response, np.abs(answer)), np.sign(answer)
            if not self._length(rhs - self._operator(answer)) <= expected * self._length(rhs):
                return response, False
        return response, True

    def solve(self, rhs: Floats, accuracy: float = _ROUGHEST) -> Floats:
        """A rough solution that nothing has accepted, for estimates."""
        return self.gmres(rhs, accuracy, self._plan.iterations)[0]

    def _length(self, residual: Floats) -> float:
        scaled = self.rows * residual
        return math.sqrt(reduced(self._layout.comm, np.vdot(scaled, scaled)))
