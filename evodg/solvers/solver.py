"""Solve the stage system of each slab."""

import logging
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import astuple
from typing import Any

import numpy as np
from dolfinx import fem

from evodg.errors import SolverError
from evodg.runtime.arrays import Floats, Mask, State
from evodg.solvers.conditioning import UNCERTAIN, Conditioning
from evodg.solvers.iteration import Iteration
from evodg.solvers.layout import Layout
from evodg.solvers.lifetime import Lifetime
from evodg.solvers.plans import Plan, plans
from evodg.solvers.renewal import Renewal
from evodg.solvers.system import NotConverged, Operator, Singular, StageSystem

logger = logging.getLogger(__name__)

METHODS = ("auto", "block", "decoupled", "iterative")

_LOOSEST = 1e-7  # Solves that are rougher than this would disturb an adaptive run's estimate.
_SMALL = 5_000  # Up to this many unknowns, factors are so cheap to apply that they go to rounding.
_SHORTER = 4  # Steps so many times shorter than the one that a plan failed on give it a new chance.
_MODERATE = 1e30  # Larger and smaller data are rescaled, since norms square them.


class SlabSolver:
    """Solves stage systems on `space`, whose `constrained` owned dofs keep their given values.

    `method` is the one in use, which "auto" may change on the way. `iterations` counts the
    applications of its preconditioner. All methods are collective.
    """

    def __init__(
        self,
        space: fem.FunctionSpace,
        constrained: Mask,
        *,
        method: str = "auto",
        petsc_options: Mapping[str, Any] | None = None,
        tol: float = 1e-10,
    ) -> None:
        self._options = petsc_options or {}
        self.method = self._requested = "block" if self._options else method
        self.factorisations = self.iterations = 0
        self._lifetime = Lifetime()
        self._layout = Layout(space, constrained, self._lifetime)
        self._operator = Operator(self._layout, self._lifetime)
        self._factors = self._lifetime.enter_context(Lifetime())
        self._conditioning = Conditioning(self._operator)
        is_cheap = self._layout.size <= _SMALL and method != "iterative" and not self._options
        self._tol = 0.0 if is_cheap else min(tol, _LOOSEST)
        self._plans: list[Plan] = []
        self._failures, self._failed_step = 0, 0.0
        self._iteration: Iteration | None = None
        self._renewal = Renewal()

    def solve(
        self, system: StageSystem, rhs: Floats, guess: Floats, is_solution: bool = True
    ) -> Floats:
        """The stage values, which equal `guess` at the constrained dofs.

        Without `is_solution` they are some other response, of which nothing is to be learnt.
        """
        layout, version = self._layout, self._operator.version
        size = layout.largest(np.where(layout.constrained, guess, rhs))
        unit = 1.0
        if not 1 / _MODERATE < size < _MODERATE:
            unit = math.ldexp(1.0, min(max(math.frexp(size)[1], -1000), 1000))
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                self._operator.update(system)
                values, rhs = guess / unit, rhs * layout.free / unit
                iteration = self._follow_plans(rhs, values, version != self._operator.version)
                if is_solution:
                    self._conditioning.observe(iteration, rhs, values, unit)
                return unit * values
        except SolverError as error:
            self._turn_to(0)
            raise SolverError(self._advice(system, error)) from None

    def _follow_plans(self, rhs: Floats, values: Floats, is_drifting: bool) -> Iteration:
        """Go down the plans until one gives values that are accepted."""
        system, guess = self._operator.system, values.copy()
        step = system.end - system.start
        if self._failures and _SHORTER * step < self._failed_step:
            self._turn_to(0)
        singular = None
        while True:
            try:
                return self._refine(rhs, values, is_drifting)
            except SolverError as error:
                singular = error if isinstance(error, Singular) else singular
                if self._failures + 1 == len(self._plans):
                    raise singular or error from None
                self._say("gives up its plan on %s: %s", _slab(system), str(error))
            self._turn_to(self._failures + 1)
            self._failed_step, values[:] = step, guess

    def _refine(self, rhs: Floats, values: Floats, is_drifting: bool) -> Iteration:
        """Keep the preconditioner for as long as that pays."""
        iteration = self._iteration or self._build()
        plan = self._plans[self._failures]
        if iteration.is_stale and not self._renewal.is_due(plan.price, is_drifting):
            guess = values.copy()
            with suppress(NotConverged):
                budget = min(self._renewal.fresh + plan.price, plan.iterations)
                self._iterate(iteration, rhs, values, int(budget))
                self._renewal.record(iteration.count)
                return iteration
            values[:] = guess
        if iteration.is_stale:
            del iteration  # The old factors go first, to make room.
            iteration = self._build()
        self._iterate(iteration, rhs, values, plan.iterations)
        self._renewal.fresh = iteration.count
        return iteration

    def _iterate(self, iteration: Iteration, rhs: Floats, values: Floats, budget: int) -> None:
        try:
            iteration.refine(rhs, values, self._tol, budget)
        finally:
            self.iterations += iteration.count

    def _build(self) -> Iteration:
        layout, operator = self._layout, self._operator
        self._plans = self._plans or plans(layout, operator.stages, self._requested, self._options)
        self._failures = min(self._failures, len(self._plans) - 1)
        plan = self._plans[self._failures]
        if self._iteration is None:
            self._say("for %d unknowns in space: %s", layout.size, plan.description)
        self._turn_to(self._failures)
        self.method, self._renewal = plan.method, Renewal()
        self._iteration = Iteration(operator, plan, self._factors)
        self.factorisations += 1
        return self._iteration

    def _turn_to(self, plan: int) -> None:
        self._factors.close()
        self._iteration, self._failures = None, plan

    def _advice(self, system: StageSystem, error: SolverError) -> str:
        if not isinstance(error, Singular | NotConverged):
            return f"The system of {_slab(system)} cannot be solved: {error}."
        if isinstance(error, Singular):
            return (
                f"The system of {_slab(system)} is singular, or too ill-conditioned: {error}. "
                "Check that M0 or M1 acts on every field in every region, that no boundary "
                "condition is missing, and that no penalty or contrast is needlessly large."
            )
        cure = {
            "iterative": "Take shorter steps, or solver='decoupled' if its factors fit in memory",
            "decoupled": "Take shorter steps, or try solver='block' or 'iterative'",
            "block": "Take shorter steps or a lower q",
        }[self.method]
        return (
            f"The {self.method} solver did not converge on {_slab(system)}: {error}. "
            f"{'Change petsc_options, or leave them out' if self._options else cure}. "
            "The system may also be singular, or too ill-conditioned."
        )

    def _say(self, message: str, *arguments: object) -> None:
        if self._layout.comm.rank == 0:
            logger.info("Slab solver " + message, *arguments)

    def warn_of_rounding(self, names: Sequence[str]) -> None:
        """Tell of the fields that rounding leaves uncertain. Does not communicate."""
        errors, layout = self._conditioning.errors, self._layout
        if errors.max() > max(UNCERTAIN, 10 * self._tol) and layout.comm.rank == 0:
            logger.warning(
                "The problem is ill-conditioned: rounding may have changed the field %r by up to "
                "%.0e of its largest value. Lower the penalties or contrasts, or avoid extreme "
                "steps and cells.",
                *(names[layout.fields.named[errors.argmax()]], errors.max()),
            )

    def state(self) -> State:
        """This rank's part of what a checkpoint needs to repeat the solver's decisions."""
        state = {"counts": np.array([self.factorisations, self.iterations])}
        if self._iteration:
            slabs = self._iteration.built_for, self._operator.system
            state |= {
                "choice": np.array([METHODS.index(self._requested), self._failures]),
                "failed_step": np.array(self._failed_step),
                "slabs": np.array([(slab.start, slab.end) for slab in slabs]),
                "renewal": np.array(astuple(self._renewal)),
            }
        return state

    def restore(self, state: State, system_for: Callable[[float, float], StageSystem]) -> None:
        """Continue from `state`, with the factors that were in use then."""
        if "choice" in state and METHODS[int(state["choice"][0])] == self._requested:
            self._failures, self._failed_step = int(state["choice"][1]), float(state["failed_step"])
            built_for, last = state["slabs"].tolist()
            self._operator.update(system_for(*built_for))
            self._build()
            if last != built_for:
                self._operator.update(system_for(*last))
            self._renewal = Renewal(*map(int, state["renewal"]))
        self.factorisations, self.iterations = map(int, state["counts"])

    def close(self) -> None:
        """Free the factors and the PETSc objects."""
        self._turn_to(0)
        self._lifetime.close()


def _slab(system: StageSystem) -> str:
    return f"the slab from t = {system.start:g} to {system.end:g}"
