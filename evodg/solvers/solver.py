"""Solve the stage system of each slab."""

import logging
import math
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import astuple

import numpy as np
from dolfinx import fem

from evodg.errors import SolverError
from evodg.runtime.arrays import Floats, Mask, State
from evodg.solvers.choice.plan import Plan, Request
from evodg.solvers.choice.plans import SMALL, plans
from evodg.solvers.choice.renewal import Renewal
from evodg.solvers.choice.structure import Structure, structure_of
from evodg.solvers.conditioning import Conditioning, Products
from evodg.solvers.iteration import Iteration
from evodg.solvers.layout import Layout
from evodg.solvers.lifetime import Lifetime
from evodg.solvers.prediction import Prediction
from evodg.solvers.reduced.iteration import AnyIteration, ReducedIteration
from evodg.solvers.system import NotConverged, Operator, Singular, StageSystem

logger = logging.getLogger(__name__)

METHODS = ("auto", "block", "decoupled", "iterative", "reduced")

# Gives accepted values, within a budget of iterations.
Attempt = Callable[[AnyIteration, int], Floats]

_LOOSEST = 1e-7  # Solves that are rougher than this would disturb an adaptive run's estimate.
_UNCERTAIN = 1e-8  # The user is told of rounding errors above this, and above `tol`.
_SWAMPED = 0.03  # A field with larger errors may be nothing but rounding.
_SHORTER = 4  # Steps so many times shorter than the one that a plan failed on give it a new chance.
_ROUGH = 0.03  # The accuracy of a `correction` by GMRES. Its caller seldom gains more from it.
_MODERATE = 1e30  # Larger and smaller data are rescaled, since norms square them.


class SlabSolver:
    """Solves stage systems on `space`, whose `constrained` owned dofs keep their given values.

    `method` is the one in use, which "auto" may change on the way. `iterations` counts the
    applications of its preconditioner. All methods are collective.
    """

    def __init__(self, space: fem.FunctionSpace, constrained: Mask, request: Request) -> None:
        self._request = request._replace(method="block") if request.options else request
        self.method = self._request.method
        self.factorisations = self.iterations = 0
        self._lifetime = Lifetime()
        self._layout = Layout(space, constrained, self._lifetime)
        self._operator = Operator(self._layout, self._lifetime)
        self._factors = self._lifetime.enter_context(Lifetime())
        self._conditioning = Conditioning(self._operator)
        is_direct = request.method not in ("iterative", "reduced") and not request.options
        is_cheap = is_direct and self._layout.size <= SMALL
        self.tol = 0.0 if is_cheap else min(request.tol, _LOOSEST)
        self._structure: Structure | None = None
        self._chosen: list[Plan] = []
        self._failures, self._failed_step = 0, 0.0
        self._iteration: AnyIteration | None = None
        self._renewal, self._prediction = Renewal(), Prediction()

    @property
    def basis_vectors(self) -> int:
        """The most that a reduced basis has held, its test vectors included."""
        return max((plan.basis.most for plan in self._chosen if plan.basis), default=0)

    @property
    def _plans(self) -> list[Plan]:
        """They are chosen for the first system."""
        self._structure = self._structure or structure_of(self._operator)
        self._chosen = self._chosen or plans(self._operator, self._request, self._structure)
        return self._chosen

    def solve(
        self,
        system: StageSystem,
        rhs: Floats,
        guess: Floats,
        is_solution: bool = True,
        past: Products = (),
        slack: float = 1.0,
        is_estimate: bool = False,
    ) -> Floats:
        """The stage values, which equal `guess` at the constrained dofs.

        Unless they are a mere probe, they are watched for rounding, also for that of the products
        of the `past` that went into `rhs`. A step of Newton's method may leave `slack` times the
        residual that is allowed, and an estimate needs only its first digits.
        """
        layout, version = self._layout, self._operator.version
        size = layout.largest(np.where(layout.constrained, guess, rhs))
        unit = 1.0
        if size and not 1 / _MODERATE < size < _MODERATE:
            unit = math.ldexp(1.0, math.frexp(max(size, sys.float_info.min))[1] - 1)
        rhs = rhs * layout.free / unit

        def attempt(iteration: AnyIteration, budget: int) -> Floats:
            values = guess / unit
            is_predicted = is_solution and unit == 1 and layout.size > SMALL
            if is_predicted and iteration.needs_guess:
                self._prediction.improve(values, iteration.columns)
            elif is_predicted and not iteration.is_stale:
                values *= layout.constrained
            try:
                rough = iteration.roughness if is_estimate else slack
                iteration.refine(rhs, values, self.tol, budget, rough)
            finally:
                self.iterations += iteration.count
            if is_predicted and iteration.needs_guess:
                self._prediction.record(values - guess)
            if is_solution:
                self._conditioning.observe(iteration, rhs, values, past, unit)
            return unit * values

        try:
            with np.errstate(over="ignore", invalid="ignore"):
                self._operator.update(system)
                basis = self._plans[0].basis if is_solution else None
                if basis and basis.returns(self._operator, guess):
                    self._turn_to(0)
                return self._follow_plans(attempt, is_drifting=version != self._operator.version)
        except SolverError as error:
            self._turn_to(0)
            raise SolverError(self._advice(system, error)) from None

    @property
    def plan(self) -> Plan | None:
        """That of the preconditioner, if there is one."""
        return self._plans[self._failures] if self._iteration else None

    def renew(self, system: StageSystem) -> None:
        """Build a preconditioner for `system`."""
        self._turn_to(self._failures)
        self._operator.update(system)
        try:
            self._follow_plans(lambda *_: np.zeros(0), is_drifting=False)
        except SolverError:
            self._turn_to(0)
            raise

    def sharpen(self, step: float) -> None:
        """Give up one matrix for all stages, until the steps are far shorter than this one."""
        while self._structure and self._plans[self._failures].is_single:
            self._turn_to(self._failures + 1)
            self._failed_step = step

    def correction(self, system: StageSystem, residual: Floats) -> Floats:
        """A rough solution that nothing has accepted. Factors give it at once, however old."""
        assert isinstance(iteration := self._iteration, Iteration) and self.plan
        if self.plan.is_direct:
            self.iterations += 1
            return iteration.precondition(residual)
        self._operator.update(system)
        rhs = residual * self._layout.free
        solution, count, _ = iteration.gmres(rhs, _ROUGH, self.plan.iterations)
        self.iterations += count
        return solution

    def watch(
        self, values: Floats, past: Products, slab: tuple[StageSystem, Floats] | None = None
    ) -> None:
        """Watch `values`, which the caller has accepted, for rounding.

        `slab` is their system and its right-hand side. By default the latest system stands for it.
        """
        if self._iteration:
            with np.errstate(over="ignore", invalid="ignore"):
                if slab:
                    self._operator.update(slab[0])
                rhs = slab[1] * self._layout.free if slab else self._operator(values)
                self._conditioning.observe(self._iteration, rhs, values, past, unit=1)

    def new_operator(self) -> Operator:
        """One for the caller's own systems, which is closed with the solver."""
        return Operator(self._layout, self._lifetime)

    def _follow_plans(self, attempt: Attempt, is_drifting: bool) -> Floats:
        """Go down the plans until one gives values that are accepted."""
        system, singular = self._operator.system, ""
        step = system.end - system.start
        if self._failures and _SHORTER * step < self._failed_step:
            self._turn_to(0)
        while True:
            try:
                return self._follow_plan(attempt, is_drifting)
            except SolverError as error:
                singular = str(error) if isinstance(error, Singular) else singular
                if self._failures + 1 >= len(self._plans):
                    raise Singular(singular) if singular else error from None
                self._say("gives up its plan on %s: %s", _slab(system), str(error))
            failed, following = self._plans[self._failures : self._failures + 2]
            if failed.basis and not following.basis:
                failed.basis.retire()
            self._turn_to(self._failures + 1)
            self._failed_step = step

    def _follow_plan(self, attempt: Attempt, is_drifting: bool) -> Floats:
        """Keep the preconditioner for as long as that pays."""
        self._iteration = self._iteration or self._build()
        plan, renewal = self._plans[self._failures], self._renewal
        # A basis learns what stale factors miss, so that they need not get worse with the drift.
        is_due = renewal.is_due(plan.price, is_drifting and not plan.basis)
        if self._iteration.is_stale and not is_due:
            with suppress(NotConverged):
                budget = min(renewal.fresh + int(plan.price), plan.iterations)
                values = attempt(self._iteration, budget)
                renewal.record(self._iteration.count)
                return values
        if self._iteration.is_stale:
            self._iteration = self._build()
        values = attempt(self._iteration, plan.iterations)
        self._renewal.fresh = 2 if plan.basis else self._iteration.count
        return values

    def _build(self) -> AnyIteration:
        layout, operator = self._layout, self._operator
        self._failures = min(self._failures, len(self._plans) - 1)
        plan = self._plans[self._failures]
        if self._iteration is None:
            self._say("for %d unknowns in space: %s", layout.size, plan.description)
        self._turn_to(self._failures)  # The old factors go first, to make room.
        self.method, self._renewal = plan.method, Renewal()
        iteration = (ReducedIteration if plan.basis else Iteration)(operator, plan, self._factors)
        self.factorisations += 1
        return iteration

    def _turn_to(self, plan: int) -> None:
        self._factors.close()
        self._iteration, self._failures = None, plan

    def _advice(self, system: StageSystem, error: SolverError) -> str:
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
        }.get(self.method, "")
        return (
            f"The {self.method} solver did not converge on {_slab(system)}: {error}. "
            f"{'Change petsc_options, or leave them out' if self._request.options else cure}. "
            "The system may also be singular."
        )

    def _say(self, message: str, *arguments: object) -> None:
        if self._layout.comm.rank == 0:
            logger.info("Slab solver " + message, *arguments)

    def warn_of_rounding(self, names: Sequence[str], tolerable: float = 0.0) -> None:
        """Tell of a field that rounding may have changed by more. Does not communicate."""
        errors, layout = self._conditioning.errors, self._layout
        if errors.max() > max(_UNCERTAIN, self.tol, tolerable) and layout.comm.rank == 0:
            logger.warning(
                "The problem is ill-conditioned: rounding may have changed the field %r by about "
                "%.0e of its largest value. Lower the penalties or contrasts, or avoid extreme "
                "steps and cells.%s",
                *(names[layout.fields.named[errors.argmax()]], errors.max()),
                " If that field should be zero, all is well." * int(errors.max() > _SWAMPED),
            )

    def state(self) -> State:
        """This rank's part of what a checkpoint needs to repeat the solver's decisions."""
        counts = np.array([self.factorisations, self.iterations])
        state = {"counts": counts, "conditioning": self._conditioning.state}
        if self._iteration:
            built, last = self._iteration.built_for, self._operator.system
            plan = [METHODS.index(self._request.method), self._failures, self._failed_step]
            state["choice"] = np.array([*plan, built.start, built.end, last.start, last.end])
            state["structure"] = np.array(self._structure, dtype=float)
            state["renewal"] = np.array(astuple(self._renewal))
        return state

    def restore(self, state: State, system_for: Callable[[float, float], StageSystem]) -> None:
        """Continue from `state`, with the factors that were in use then if they can be had."""
        if "choice" in state and METHODS[int(state["choice"][0])] == self._request.method:
            _, failures, self._failed_step, *slabs = state["choice"].tolist()
            self._failures = int(failures)
            if "structure" in state:
                self._structure = Structure(*map(bool, state["structure"]))
            self._operator.update(system_for(*slabs[:2]))
            with suppress(SolverError):
                self._iteration = self._build()
            self._operator.update(system_for(*slabs[2:]))
            self._renewal = Renewal(*map(int, state["renewal"]))
        self.factorisations, self.iterations = map(int, state["counts"])
        self._conditioning.state[:] = state.get("conditioning", 0.0)

    def close(self) -> None:
        """Free the factors and the PETSc objects."""
        self._turn_to(0)
        self._lifetime.close()


def _slab(system: StageSystem) -> str:
    return f"the slab from t = {system.start:g} to {system.end:g}"
