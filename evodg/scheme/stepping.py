"""The march through time, one slab after another."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from evodg.errors import SolverError
from evodg.history.fast import MIN_TOL
from evodg.problem.derived import Wanted, refuse_values_in_equation
from evodg.problem.problem import Problem
from evodg.runtime.arrays import Floats, State, Vectors, nest, unnest
from evodg.runtime.stats import Stats, Stopwatch, Unmet
from evodg.scheme.derived.record import Record
from evodg.scheme.derived.resolution import Resolution
from evodg.scheme.equations import SlabEquations, Trial
from evodg.scheme.estimate import ErrorEstimator
from evodg.scheme.memories import Memories
from evodg.scheme.memory.pitfalls import warn_of_idle_initial
from evodg.scheme.newton import Diverged, NonlinearEquations
from evodg.scheme.resonances import warn_of_resonances
from evodg.scheme.settings import Settings
from evodg.scheme.slab import Slab
from evodg.solvers.choice.plan import Request
from evodg.solvers.solver import SlabSolver
from evodg.spatial.assembly import Assembly
from evodg.spatial.fields import global_size
from evodg.temporal.adaptive import Adaptive, AdaptiveSteps
from evodg.temporal.grids import FixedSteps
from evodg.temporal.interval import Interval
from evodg.temporal.radau import radau

Steps = FixedSteps | AdaptiveSteps

_FOR_REACTIONS = 0.1  # A reaction collects the residual of all rows, so it needs a digit more.


def steps_for(problem: Problem, times: Any, settings: Settings) -> Steps:
    """What hands out the intervals that `times` stands for."""
    if isinstance(times, Adaptive):
        times.atol_of(problem.names)  # A wrong name is refused before anything is assembled.
        return AdaptiveSteps(times, settings.q, settings.rho)
    return FixedSteps(times, settings.q, settings.rho)


class Stepper:
    """The state of a run. `history` is "direct" or "fast". All its methods are collective."""

    def __init__(
        self,
        problem: Problem,
        steps: Steps,
        settings: Settings,
        history: str,
        stopwatch: Stopwatch,
        wanted: Wanted,
    ) -> None:
        refuse_values_in_equation(problem)
        self.problem, self.steps, self.settings = problem, steps, settings
        self.history = history if problem.memory or wanted.terms else "none"
        self.stopwatch = stopwatch
        self._tol = settings.tol
        self._tolerable = 0.0  # Rounding below the tolerance of adaptive steps is not worth a word.
        if isinstance(steps, AdaptiveSteps):
            self._tolerable = steps.request.tol
            self._tol = max(min(self._tol, 1e-3 * steps.request.tol), MIN_TOL)

        self.assembly = Assembly(problem)
        self._memories = Memories(
            self.assembly, steps, wanted.terms, history, settings.q, self._tol, self._tolerable
        )
        self._memory, self.beginning = self._memories.terms, self._memories.beginning
        self.initial = self.beginning.initial
        is_drifting = steps.is_uneven or not all(m.kernel.is_convolution for m in problem.memory)
        outlook = is_drifting, self.assembly.is_load_moving
        tol = self._tol * (_FOR_REACTIONS if wanted.reactions else 1)
        request = Request(settings.solver, settings.petsc_options, tol, *outlook)
        self._solver = SlabSolver(problem.space, self.assembly.boundary.constrained, request)
        needs = self.assembly, self._memory, self._solver, stopwatch
        self._equations = (
            NonlinearEquations(*needs, steps.start, is_adaptive=isinstance(steps, AdaptiveSteps))
            if self.assembly.nonlinear
            else SlabEquations(*needs)
        )
        parts = self.assembly, self._memory, self._equations, self._memories.values
        self.record = Record(*parts, wanted, isinstance(steps, AdaptiveSteps))
        self._estimator: ErrorEstimator | None = None
        self._resolution: Resolution | None = None
        if isinstance(steps, AdaptiveSteps):
            self._estimator = ErrorEstimator(self.assembly, self._equations, steps, self.initial)
            if wanted.terms or wanted.reactions:
                self._resolution = Resolution(*parts, self.record, steps)

        self.grid = [steps.start]
        self.lengths: list[float] = []
        self.last: Slab | None = None
        self._rejected = 0
        self._resumed_at: float | None = None
        self.record.begin()
        self.assembly.show(self.initial)

    @property
    def latest(self) -> Floats:
        """U at the time that the run has reached."""
        return self.last.stages[-1] if self.last else self.initial

    def march(self) -> Iterator[Slab]:
        """Solve and yield the slabs that remain."""
        if isinstance(self.steps, FixedSteps):
            warn_of_resonances(self.assembly, self.steps.grid, self.settings.q, self.settings.rho)
        while self.grid[-1] < self.steps.end:
            self.assembly.check_unchanged()
            index, now = len(self.lengths), self.grid[-1]
            interval = self.steps.propose(index, now, self.lengths[-1] if self.last else 0.0)
            if (trial := self._attempt(interval)) is None:
                self._rejected += 1
                continue

            with self.stopwatch("history"):
                self.record.add(index, trial)
                self._memories.accept(interval, trial.stages)
            self.grid.append(interval.end)
            self.lengths.append(interval.length)
            self.last = self.slab(index, trial.stages)
            if index == 0:
                warn_of_idle_initial(self.assembly, self._memory, self.initial, self.last)
            self.problem.set_time(interval.end)
            self.assembly.show(self.latest)
            yield self.last
        self.record.finish()

    def warn(self) -> None:
        """Tell what the user must know of the slabs so far. Does not communicate."""
        self._solver.conditioning.warn(self.problem.names, max(self._solver.tol, self._tolerable))
        if self.problem.comm.rank:
            return
        if self._estimator:
            self._estimator.warn(self.grid, self.lengths)
        if self._resolution:
            self._resolution.warn()

    def interval(self, index: int) -> Interval:
        """That of slab number `index` of the past."""
        length = self.lengths[index]
        rule = radau(self.settings.q, self.settings.rho * length)
        return Interval(self.grid[index], self.grid[index + 1], length, rule)

    def slab(self, index: int, stages: Floats) -> Slab:
        """Slab number `index` of the past, with these stage values."""
        space, derived = self.problem.space, self.record[index]
        return Slab(index, self.interval(index), stages, space=space, derived=derived)

    def stats(self) -> Stats:
        return Stats(
            unknowns=global_size(self.problem.space),
            steps=len(self.lengths),
            rejected_steps=self._rejected,
            resumed_at=self._resumed_at,
            history=self.history,
            history_methods=self._memory.methods,
            history_vectors=self._memories.most_vectors,
            solver=self._solver.strategy.method,
            factorisations=self._solver.strategy.factorisations,
            iterations=self._solver.iterations,
            basis_vectors=self._solver.strategy.basis_vectors,
            seconds=self.stopwatch.seconds(),
            unmet=self._unmet(),
            newton_iterations=self._equations.iterations,
            jacobians=self._equations.jacobians,
        )

    def state(self) -> State:
        """This rank's part of what `restore` needs."""
        state: State = {
            "grid": np.array(self.grid),
            "lengths": np.array(self.lengths),
            "stages": Vectors(self.last.stages if self.last else []),
            "rejected": np.array(self._rejected),
            "most_vectors": np.array(self._memories.most_vectors),
        }
        parts = {"history": self._memory, "steps": self.steps, "solver": self._equations}
        for name, part in parts.items():
            state |= nest(name, part.state())
        if self._estimator:
            state |= nest("estimator", self._estimator.state())
        if self._resolution:
            state |= nest("resolution", self._resolution.state())
        return state | nest("derived", self.record.state())

    def make_room(self) -> None:
        """Free the history of the problem's past, which `restore` is about to replace."""
        if self.problem.past:
            self._memories.forget()

    def restore(self, state: State) -> None:
        """Continue from `state`, which must come from the same problem and past grid."""
        self.grid, self.lengths = state["grid"].tolist(), state["lengths"].tolist()
        self.record.restore(unnest("derived", state), len(self.lengths))
        self.last = self.slab(len(self.lengths) - 1, state["stages"])
        self._rejected = int(state["rejected"])
        self._memories.most_vectors = int(state["most_vectors"])
        self._resumed_at = self.grid[-1]
        if self.steps.count == len(self.lengths):
            self.steps.end = self.grid[-1]  # The two may differ by rounding.
        self._memory.restore(unnest("history", state))
        self.steps.restore(unnest("steps", state))
        if self._estimator:
            self._estimator.restore(unnest("estimator", state), self.lengths, self.last.stages)
        if self._resolution:
            self._resolution.restore(unnest("resolution", state), self.lengths, self.last.derived)
        self._equations.restore(unnest("solver", state), self._between)
        self.problem.set_time(self.grid[-1])

    def close(self) -> None:
        """Free the PETSc objects."""
        self._solver.close()
        self.assembly.close()

    def _guess(self, interval: Interval) -> Floats:
        if self.last:
            return self.last.extrapolate(interval)
        return np.tile(self.initial, (self.settings.q + 1, 1))

    def _attempt(self, interval: Interval) -> Trial | None:
        """The solved slab, or None if the step control rejects it."""
        steps, estimator, guess = self.steps, self._estimator, self._guess(interval)
        if estimator is None or isinstance(steps, FixedSteps):
            return self._equations.solve(interval, self.latest, guess)
        try:
            trial = self._equations.solve(interval, self.latest, guess)
            share = self._resolution.judge(trial) if self._resolution else 0.0
            estimate = estimator.estimate(trial)
        except SolverError as error:
            if steps.retries(interval, isinstance(error, Diverged)):
                return None
            raise
        verdict = estimate.verdict._replace(share=max(share, estimate.verdict.share))
        if not steps.accepts(interval, verdict):
            return None
        estimator.accept(interval, estimate)
        if self._resolution:
            self._resolution.accept(interval)
        return trial

    def _unmet(self) -> tuple[Unmet, ...]:
        return self._estimator.unmet(self.grid, self.lengths) if self._estimator else ()

    def _between(self, start: float, end: float) -> Interval:
        """The interval as it was solved: that of the grid, or that of a rejected trial."""
        index = self.grid.index(start)
        if self.grid[index + 1 : index + 2] == [end]:
            return self.interval(index)
        return Interval.between(start, end, self.settings.q, self.settings.rho)
