"""Solve the stage system of each slab."""

import logging
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from dolfinx import fem

from evodg.errors import InputError, SolverError
from evodg.runtime.arguments import one_of
from evodg.runtime.arrays import Floats, Mask, State
from evodg.solvers import dense
from evodg.solvers.block import checked_options
from evodg.solvers.keeper import Counts, Keeper
from evodg.solvers.layout import Layout
from evodg.solvers.lifetime import Lifetime
from evodg.solvers.plans import Plan, plans
from evodg.solvers.scaling import Singular
from evodg.solvers.system import StageSystem

logger = logging.getLogger(__name__)

METHODS = ("auto", "block", "decoupled", "iterative")

# Up to this many unknowns in space, sweeps are so cheap that they go on to rounding.
_SMALL = 5_000


class SlabSolver:
    """Solves stage systems on `space`, whose `constrained` owned dofs keep their given values.

    `method` is the one in use, which "auto" may change on the way. `iterations` counts Krylov
    iterations where there are any, and solves with the factors otherwise.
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
        one_of("solver", method, METHODS)
        self._options = checked_options(petsc_options)
        if self._options and method not in ("auto", "block"):
            raise InputError(
                f"petsc_options apply to the block system, so they exclude solver={method!r}. "
                "Leave out one of the two."
            )
        self.method = self._requested = "block" if self._options else method
        self._lifetime, self._counts = Lifetime(), Counts()
        self._layout = Layout(space, constrained, self._lifetime)
        # The errors of many slabs add up, so each gets a hundredth of the tolerance.
        self._target = min(max(tol / 100, 1e-15), 1e-8)
        if self._layout.size <= _SMALL and method != "iterative" and not self._options:
            self._target = 1e-15
        self._plans: list[Plan] = []
        self._failures = 0
        self._failed_step = 0.0
        self._keeper: Keeper | None = None
        self._dense: dense.DenseSolver | None = None
        self._last_couplings: Floats = np.zeros(0)

    @property
    def factorisations(self) -> int:
        return self._counts.factorisations

    @property
    def iterations(self) -> int:
        return self._counts.iterations

    def solve(self, system: StageSystem, rhs: Floats, guess: Floats) -> Floats:
        """The stage values, which equal `guess` at the constrained dofs. Collective."""
        layout, couplings = self._layout, system.all_couplings
        changed = bool(system.varying) or not np.array_equal(couplings, self._last_couplings)
        if changed and not np.isfinite(couplings).all():
            raise SolverError(f"The system of {_slab(system)} has values that are not finite.")
        self._last_couplings = couplings
        is_tiny = layout.comm.size == 1 and system.stages * layout.size <= dense.MAX_ROWS
        try:
            if is_tiny and self._requested == "auto":
                return self._solve_densely(system, rhs, guess, changed)
            with np.errstate(over="ignore", invalid="ignore"):
                return self._solve_by_plans(system, rhs, guess, changed)
        except SolverError as error:
            self._give_up(failures=0)
            raise SolverError(self._advice(system, error)) from None

    def _solve_densely(
        self, system: StageSystem, rhs: Floats, guess: Floats, changed: bool
    ) -> Floats:
        if self._dense is None:
            self._dense, self.method = dense.DenseSolver(self._layout, system), "block"
            self._say("for %d unknowns in space: one dense matrix", self._layout.size)
            changed = True
        if changed:
            self._dense.factorise(system)
            self._counts.factorisations += 1
        self._counts.iterations += 1
        return self._dense.solve(rhs, guess)

    def _solve_by_plans(
        self, system: StageSystem, rhs: Floats, guess: Floats, changed: bool
    ) -> Floats:
        """Go down the plans until one succeeds. Much shorter steps give the first a new chance."""
        step = system.end - system.start
        if self._failures and step < self._failed_step / 4:
            self._give_up(failures=0)
        singular = ""
        while True:
            try:
                if self._keeper is None:
                    self._keeper = self._adopt_plan(system.stages)
                    self._keeper.build(system)
                return self._keeper.solve(system, rhs, guess, changed)
            except SolverError as error:
                singular = str(error) if isinstance(error, Singular) else singular
                if self._failures + 1 == len(self._plans):
                    raise Singular(singular) if singular else error from None
                self._say("gives up its plan on %s: %s", _slab(system), str(error))
            self._give_up(self._failures + 1)
            self._failed_step = step

    def _adopt_plan(self, stages: int) -> Keeper:
        self._plans = self._plans or plans(self._layout, stages, self._requested, self._options)
        self._failures = min(self._failures, len(self._plans) - 1)
        plan = self._plans[self._failures]
        self.method = plan.method
        self._say("for %d unknowns in space: %s", self._layout.size, plan.description)
        # GMRES leaves rough errors of no fixed sign, which add up far more slowly.
        is_costly = plan.method == "iterative" and self._layout.size > _SMALL
        target = min(10 * self._target, 1e-8) if is_costly else self._target
        return Keeper(self._layout, plan, target, self._counts)

    def _give_up(self, failures: int) -> None:
        if self._keeper:
            self._keeper.close()
        self._keeper, self._dense, self._failures = None, None, failures

    def _advice(self, system: StageSystem, error: SolverError) -> str:
        if isinstance(error, Singular):
            return (
                f"The system of {_slab(system)} is singular: {error}. Check that M0 or M1 acts on "
                "every field in every region, and that no boundary condition is missing."
            )
        if self._options:
            cure = "Change petsc_options, or leave them out"
        elif self.method == "iterative":
            cure = "Take shorter steps, or solver='decoupled' if its factors fit in memory"
        elif self.method == "decoupled":
            cure = "Take shorter steps, or try solver='block' or 'iterative'"
        else:
            cure = "Take shorter steps or a lower q, or try solver='iterative'"
        return (
            f"The {self.method} solver did not converge on {_slab(system)}: {error}. {cure}. "
            "The system may also be singular."
        )

    def _say(self, message: str, *arguments: object) -> None:
        if self._layout.comm.rank == 0:
            logger.info("Slab solver " + message, *arguments)

    def state(self) -> State:
        """This rank's part of what a checkpoint needs to repeat the solver's decisions."""
        state = {"counts": np.array([self.factorisations, self.iterations])}
        if self._keeper:
            state |= self._keeper.state() | {
                "plan": np.array([METHODS.index(self._requested), self._failures]),
                "failed_step": np.array(self._failed_step),
                "last_couplings": self._last_couplings,
            }
        return state

    def restore(self, state: State, system_for: Callable[[float, float], StageSystem]) -> None:
        """Continue from `state`, with the factors that were in use then. Collective."""
        if "plan" in state and METHODS[int(state["plan"][0])] == self._requested:
            self._give_up(int(state["plan"][1]))
            self._failed_step = float(state["failed_step"])
            self._last_couplings = state["last_couplings"]
            self._keeper = self._adopt_plan(self._last_couplings.shape[1])
            self._keeper.restore(state, system_for)
        self._counts.factorisations, self._counts.iterations = map(int, state["counts"])

    def close(self) -> None:
        """Free the factors and the PETSc objects. Collective."""
        self._give_up(failures=0)
        self._lifetime.close()


def _slab(system: StageSystem) -> str:
    return f"the slab from t = {system.start:g} to {system.end:g}"
