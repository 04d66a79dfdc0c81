"""Which preconditioner is in use: it is kept while that pays, and replaced when its plan fails."""

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import astuple

import numpy as np

from evodg.errors import SolverError
from evodg.runtime.arrays import Floats, State
from evodg.solvers.choice.plan import METHODS, Plan, Request
from evodg.solvers.choice.plans import plans
from evodg.solvers.choice.renewal import Renewal
from evodg.solvers.choice.structure import Structure, structure_of
from evodg.solvers.iteration import Iteration
from evodg.solvers.lifetime import Lifetime
from evodg.solvers.reduced.iteration import AnyIteration, ReducedIteration
from evodg.solvers.system import NotConverged, Operator, Singular, StageSystem

logger = logging.getLogger(__name__)

# Gives accepted values, within a budget of iterations.
Attempt = Callable[[AnyIteration, int], Floats]

_SHORTER = 4  # Steps so many times shorter than the one that a plan failed on give it a new chance.


class Strategy:
    """Goes down the plans for the systems of `operator`. Collective throughout.

    `method` is the one in use, which "auto" may change on the way.
    """

    def __init__(self, operator: Operator, request: Request, lifetime: Lifetime) -> None:
        self.method, self.factorisations = request.method, 0
        self.iteration: AnyIteration | None = None
        self._operator, self._request = operator, request
        self._factors = lifetime.enter_context(Lifetime())
        self._structure: Structure | None = None
        self._chosen: list[Plan] = []
        self._failures, self._failed_step, self._renewal = 0, 0.0, Renewal()

    @property
    def plan(self) -> Plan | None:
        """That of the preconditioner, if there is one."""
        return self._plans[self._failures] if self.iteration else None

    @property
    def basis_vectors(self) -> int:
        """The most that a reduced basis has held, its test vectors included."""
        return max((plan.basis.most for plan in self._chosen if plan.basis), default=0)

    def reconsider(self, guess: Floats) -> None:
        """Go back to a reduced basis that has waited for a slab like this."""
        if (basis := self._plans[0].basis) and basis.returns(self._operator, guess):
            self._turn_to(0)

    def follow(self, attempt: Attempt, is_drifting: bool) -> Floats:
        """The values of the first plan that gives accepted ones."""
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
                    self._turn_to(0)
                    raise Singular(singular) if singular else error from None
                self._say("gives up its plan on %s: %s", system.name, str(error))
            failed, following = self._plans[self._failures : self._failures + 2]
            if failed.basis and not following.basis:
                failed.basis.retire()
            self._give_up(step)

    def renew(self) -> None:
        """Build a preconditioner for the present system."""
        self._turn_to(self._failures)
        self.follow(lambda *_: np.zeros(0), is_drifting=False)

    def sharpen(self, step: float) -> None:
        """Give up one matrix for all stages, until the steps are far shorter than this one."""
        while self._chosen and self._chosen[self._failures].is_single:
            self._give_up(step)

    def state(self) -> State:
        """What a checkpoint needs to repeat these decisions."""
        if not self.iteration:
            return {}
        built, last = self.iteration.built_for, self._operator.system
        plan = [METHODS.index(self._request.method), self._failures, self._failed_step]
        return {
            "choice": np.array([*plan, built.start, built.end, last.start, last.end]),
            "structure": np.array(self._structure, dtype=float),
            "renewal": np.array(astuple(self._renewal)),
        }

    def restore(self, state: State, system_for: Callable[[float, float], StageSystem]) -> None:
        """Continue from `state`, with the factors that were in use then if they can be had."""
        self._request = self._request._replace(is_resumed=True)
        if "choice" in state and METHODS[int(state["choice"][0])] == self._request.method:
            _, failures, self._failed_step, *slabs = state["choice"].tolist()
            if "structure" in state:
                self._structure = Structure(*map(bool, state["structure"]))
            self._operator.update(system_for(*slabs[:2]))
            self._failures = min(int(failures), len(self._plans) - 1)
            with suppress(SolverError):
                self.iteration = self._build()
            self._operator.update(system_for(*slabs[2:]))
            self._renewal = Renewal(*map(int, state["renewal"]))

    def close(self) -> None:
        self._turn_to(0)

    @property
    def _plans(self) -> list[Plan]:
        """They are chosen for the first system."""
        self._structure = self._structure or structure_of(self._operator)
        self._chosen = self._chosen or plans(self._operator, self._request, self._structure)
        return self._chosen

    def _follow_plan(self, attempt: Attempt, is_drifting: bool) -> Floats:
        self.iteration = self.iteration or self._build()
        plan, renewal = self._plans[self._failures], self._renewal
        # A basis learns what stale factors miss, so that they need not get worse with the drift.
        is_due = renewal.is_due(plan.price, is_drifting and not plan.basis)
        if self.iteration.is_stale and not is_due:
            with suppress(NotConverged):
                budget = min(renewal.fresh + int(plan.price), plan.iterations)
                values = attempt(self.iteration, budget)
                renewal.record(self.iteration.count)
                return values
        if self.iteration.is_stale:
            self.iteration = self._build()
        values = attempt(self.iteration, plan.iterations)
        self._renewal.fresh = 2 if plan.basis else self.iteration.count
        return values

    def _build(self) -> AnyIteration:
        operator, plan = self._operator, self._plans[self._failures]
        if self.iteration is None:
            self._say("for %d unknowns in space: %s", operator.layout.size, plan.description)
        self._turn_to(self._failures)  # The old factors go first, to make room.
        self.method, self._renewal = plan.method, Renewal()
        iteration = (ReducedIteration if plan.basis else Iteration)(operator, plan, self._factors)
        self.factorisations += 1
        return iteration

    def _give_up(self, step: float) -> None:
        self._turn_to(self._failures + 1)
        self._failed_step = step

    def _turn_to(self, plan: int) -> None:
        self._factors.close()
        self.iteration, self._failures = None, plan

    def _say(self, message: str, *arguments: object) -> None:
        if self._operator.layout.comm.rank == 0:
            logger.info("Slab solver " + message, *arguments)
