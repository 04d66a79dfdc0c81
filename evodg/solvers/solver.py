"""Solve the stage system of each slab."""

import math
import sys
from collections.abc import Callable

import numpy as np
from dolfinx import fem

from evodg.errors import SolverError
from evodg.runtime.arrays import Floats, Mask, State
from evodg.solvers.choice.plan import Request
from evodg.solvers.choice.plans import SMALL
from evodg.solvers.conditioning import Conditioning, Inside, Products
from evodg.solvers.iteration import Iteration
from evodg.solvers.layout import Layout
from evodg.solvers.lifetime import Lifetime
from evodg.solvers.prediction import Prediction
from evodg.solvers.reduced.iteration import AnyIteration
from evodg.solvers.strategy import Strategy
from evodg.solvers.system import Operator, Singular, StageSystem

_LOOSEST = 1e-7  # Solves that are rougher than this would disturb an adaptive run's estimate.
_ROUGH = 0.03  # The accuracy of a `correction` by GMRES. Its caller seldom gains more from it.
_MODERATE = 1e30  # Larger and smaller data are rescaled, since norms square them.


class SlabSolver:
    """Solves stage systems on `space`, whose `constrained` owned dofs keep their given values.

    `iterations` counts the applications of its preconditioners. All methods are collective.
    """

    def __init__(self, space: fem.FunctionSpace, constrained: Mask, request: Request) -> None:
        self._request = request._replace(method="block") if request.options else request
        self._lifetime, self._prediction = Lifetime(), Prediction()
        self._layout = Layout(space, constrained, self._lifetime)
        self._operator = Operator(self._layout, self._lifetime)
        self.strategy = Strategy(self._operator, self._request, self._lifetime)
        self.conditioning, self.iterations = Conditioning(self._operator), 0
        is_direct = request.method not in ("iterative", "reduced") and not request.options
        is_cheap = is_direct and self._layout.size <= SMALL
        self.tol = 0.0 if is_cheap else min(request.tol, _LOOSEST)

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
                self.conditioning.observe(iteration, rhs, values, past, unit)
            return unit * values

        try:
            with np.errstate(over="ignore", invalid="ignore"):
                self._operator.update(system)
                if is_solution:
                    self.strategy.reconsider(guess)
                return self.strategy.follow(attempt, version != self._operator.version)
        except SolverError as error:
            kind = Singular if isinstance(error, Singular) else SolverError
            raise kind(self._advice(system, error)) from None

    def renew(self, system: StageSystem) -> None:
        """Build a preconditioner for `system`."""
        self._operator.update(system)
        self.strategy.renew()

    def correction(self, system: StageSystem, residual: Floats) -> Floats:
        """A rough solution that nothing has accepted. Factors give it at once, however old."""
        iteration, plan = self.strategy.iteration, self.strategy.plan
        assert isinstance(iteration, Iteration) and plan
        if plan.is_direct:
            self.iterations += 1
            return iteration.precondition(residual)
        self._operator.update(system)
        rhs = residual * self._layout.free
        solution, count, _ = iteration.gmres(rhs, _ROUGH, plan.iterations)
        self.iterations += count
        return solution

    def watch(
        self,
        values: Floats,
        past: Products,
        inside: Inside,
        slab: tuple[StageSystem, Floats] | None,
    ) -> None:
        """Watch `values`, which the caller has accepted, for rounding.

        `slab` is their system and its right-hand side. Without it the latest system stands for it.
        """
        if iteration := self.strategy.iteration:
            with np.errstate(over="ignore", invalid="ignore"):
                if slab:
                    self._operator.update(slab[0])
                rhs = slab[1] * self._layout.free if slab else self._operator(values)
                self.conditioning.observe(iteration, rhs, values, past, 1.0, inside)

    def new_operator(self) -> Operator:
        """One for the caller's own systems, which is closed with the solver."""
        return Operator(self._layout, self._lifetime)

    def state(self) -> State:
        counts = np.array([self.strategy.factorisations, self.iterations])
        return {"counts": counts, "conditioning": self.conditioning.state} | self.strategy.state()

    def restore(self, state: State, system_for: Callable[[float, float], StageSystem]) -> None:
        self.strategy.restore(state, system_for)
        self.strategy.factorisations, self.iterations = map(int, state["counts"])
        self.conditioning.state[:] = state.get("conditioning", 0.0)

    def close(self) -> None:
        """Free the factors and the PETSc objects."""
        self.strategy.close()
        self._lifetime.close()

    def _advice(self, system: StageSystem, error: SolverError) -> str:
        if isinstance(error, Singular):
            return (
                f"The system of {system.name} is singular, or too ill-conditioned: {error}. "
                "Check that M0 or M1 acts on every field in every region, that no boundary "
                "condition is missing, and that no penalty or contrast is needlessly large."
            )
        cure = {
            "iterative": "Take shorter steps, or solver='decoupled' if its factors fit in memory",
            "decoupled": "Take shorter steps, or try solver='block' or 'iterative'",
            "block": "Take shorter steps or a lower q",
        }.get(self.strategy.method, "")
        return (
            f"The {self.strategy.method} solver did not converge on {system.name}: {error}. "
            f"{'Change petsc_options, or leave them out' if self._request.options else cure}. "
            "The system may also be singular."
        )
