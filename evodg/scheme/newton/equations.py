"""The equations of a slab in which the nonlinear forms are collocated.

M0 U_j becomes m(U_j), and B U_j becomes b(U_j), at each stage j.
"""

import logging
from collections.abc import Callable
from contextlib import suppress
from dataclasses import astuple
from functools import partial

import numpy as np

from evodg.errors import SolverError
from evodg.runtime.arrays import Floats, State, nest, unnest
from evodg.runtime.parallel import anywhere
from evodg.runtime.stats import Stopwatch
from evodg.scheme.equations import Nonlinear, SlabEquations, Term, Trial
from evodg.scheme.memory import MemoryTerms
from evodg.scheme.newton.acceptance import ROUNDING
from evodg.scheme.newton.branch import follow, is_doubtful, is_unstable
from evodg.scheme.newton.guess import tamed
from evodg.scheme.newton.iteration import MOST_SLACK, Diverged, Newton
from evodg.scheme.newton.residual import Iterate, Jacobians, Point, Residual
from evodg.scheme.newton.simplified import Simplified, Tally
from evodg.solvers.conditioning import Inside
from evodg.solvers.solver import SlabSolver
from evodg.solvers.system import StageSystem
from evodg.spatial.assembly import Assembly
from evodg.temporal.interval import Interval

logger = logging.getLogger(__name__)

_OUTSET = 1e-3  # This far into the first slab stands for the start, where data may be singular.


class NonlinearEquations(SlabEquations):
    """Solves each slab by Newton's method. All its methods are collective."""

    def __init__(
        self,
        assembly: Assembly,
        memory: MemoryTerms,
        solver: SlabSolver,
        stopwatch: Stopwatch,
        start: float,
        is_adaptive: bool,
    ) -> None:
        super().__init__(assembly, memory, solver, stopwatch)
        self._start, self._is_adaptive, self._has_warned = start, is_adaptive, False
        self._jacobians = Jacobians(assembly, stopwatch)
        self._newton = Newton(solver, self._jacobians)
        self._simplified = Simplified(solver, self._newton)

    @property
    def iterations(self) -> int:
        return self._newton.iterations

    @property
    def jacobians(self) -> int:
        return self._jacobians.count

    def solve(
        self, interval: Interval, before: Floats, guess: Floats, is_solution: bool = True
    ) -> Trial:
        assembly, newton = self._assembly, self._newton
        trial = self._set_up(interval, before, guess.copy())
        if "M0" in assembly.nonlinear:
            with self._stopwatch("assembly"):
                carried = assembly.nonlinear["M0"](before[None])[0]
            trial.rhs[:] += np.outer(interval.rule.lift / interval.length, carried)
        slab = self._present(interval), trial.system, trial.rhs, before, trial.stages
        margin = _OUTSET * interval.length if interval.start == self._start else -interval.margin
        residual = Residual(assembly, self._stopwatch, interval, *slab, interval.start + margin)
        with np.errstate(all="ignore"):
            try:
                root, is_linearised = self._root(residual, guess)
            except Diverged as error:
                raise Diverged(_advice(interval, error)) from None
            self._simplified.record(residual, root)
            system, rhs = newton.linearised(residual, root)
        sizes = residual.sizes(root.vectors)
        nonlinear = Nonlinear(root.vectors, sizes + newton.noise, root.residual)
        trial = trial._replace(system=system, rhs=rhs, stages=root.values, nonlinear=nonlinear)
        if is_solution:
            # What is the forms' own rounding is sampled with its signs, and must not count twice.
            rhs = rhs - root.residual * (np.abs(root.residual) <= ROUNDING * newton.noise)
            inside = Inside(sizes, partial(residual.rounding, root))
            self._watch(trial._replace(rhs=rhs), inside, is_linearised)
        return trial

    def response(self, trial: Trial, change: Floats) -> Floats:
        solver, size = self._solver, self._newton.scales.layout.largest(change)
        with self._newton.noting_factors():
            if not (solver.tol and solver.strategy.plan and 0 < size < np.inf):
                return super().response(trial, change)
            # With an old preconditioner, more than the first digits would cost as much as the slab.
            with self._stopwatch("solve"):
                guess = solver.correction(trial.system, change)
                return solver.solve(trial.system, change, guess, False, slack=MOST_SLACK)

    def defect(self, trial: Trial) -> Floats:
        defect, interval = super().defect(trial), trial.interval
        at_start, t = interval.rule.at_start, np.array([interval.start + interval.margin])
        for name, vectors in trial.nonlinear.vectors.items() if trial.nonlinear else ():
            if name in ("M1", "A", "F"):
                form = self._assembly.nonlinear[name]
                with self._stopwatch("assembly"):
                    vector = form((at_start @ trial.stages)[None], t)[0]
                    # U(a+) may undershoot, to where a root or a logarithm has no value.
                    if anywhere(self._assembly.comm, not np.isfinite(vector).all()):
                        vector = np.where(np.isfinite(vector), vector, form(trial.stages[:1], t)[0])
                defect -= vector - at_start @ vectors
        return defect

    def state(self) -> State:
        newton = self._newton
        return super().state() | {
            "newton/counts": np.array([newton.iterations, self._jacobians.count, newton.keeps]),
            "newton/gain": np.array(newton.gain),
            "newton/simplified": np.array(astuple(self._simplified.tally)),
            **nest("newton/point", self._jacobians.point.state()),
            **nest("newton/factored_at", newton.factored_at.state()),
        }

    def restore(self, state: State, between: Callable[[float, float], Interval]) -> None:
        newton, jacobians = self._newton, self._jacobians
        factored_at, latest = (
            Point(**unnest(f"newton/{n}", state)) for n in ("factored_at", "point")
        )
        points = [factored_at, latest]

        def system_for(start: float, end: float) -> StageSystem:
            """First that of the solver's preconditioner, and then the latest."""
            interval = between(start, end)
            jacobians.renew(*points.pop(0))
            return jacobians.system(self._present(interval), self.system(interval))

        self._solver.restore(state, system_for)
        newton.factored_at = factored_at
        jacobians.renew(*latest)
        newton.iterations, jacobians.count, keeps = map(int, state["newton/counts"])
        newton.keeps, newton.gain = bool(keeps), float(state["newton/gain"])
        self._simplified.tally = Tally(*map(float, state.get("newton/simplified", ())))

    def _present(self, interval: Interval) -> dict[str, Term]:
        """The terms that this problem has, and always M1."""
        names = {"M1", *self._assembly.linear, *self._assembly.nonlinear}
        return {term.name: term for term in self.terms(interval) if term.name in names}

    def _root(self, residual: Residual, guess: Floats) -> tuple[Iterate, bool]:
        """The accepted iterate, and whether the Jacobians in use are near those at it."""
        newton = self._newton
        guess = tamed(newton.scales.layout, residual, guess)
        near, is_accepted = self._simplified(residual, guess)
        if near is None or not is_accepted:
            return self._by_newton(residual, near.values if near else guess), True
        if is_doubtful(newton, residual, near, is_far=True):
            self._solver.strategy.sharpen(residual.interval.length)
            return self._followed(residual), True
        is_close = self._solver.conditioning.is_close
        if self._is_adaptive or is_close:  # The estimates of the errors need the slope.
            self._jacobians.renew_at_middle(near.values, residual.interval.data_times)
        return near, is_close

    def _by_newton(self, residual: Residual, guess: Floats) -> Iterate:
        """By full steps from `guess`, by damped ones from U(a−), or along ever longer slabs."""
        newton, failure = self._newton, SolverError()
        self._solver.strategy.sharpen(residual.interval.length)
        starts = guess, np.tile(residual.before, (len(guess), 1))
        for start, is_damped in zip(starts, (False, True), strict=True):
            try:
                root = newton(residual, start, is_damped, is_last=is_damped and residual.is_static)
            except SolverError as error:
                failure = error
                continue
            return self._followed(residual) if is_doubtful(newton, residual, root) else root
        # Adaptive steps have a cheaper cure, which is a shorter step.
        if not (self._is_adaptive or residual.is_static):
            with suppress(SolverError):
                return self._followed(residual)
        raise failure

    def _followed(self, residual: Residual) -> Iterate:
        """Even that root may be unstable: stiff decay is damped, and so is very fast growth."""
        root, interval = follow(self._newton, residual), residual.interval
        if not (self._is_adaptive or self._has_warned):
            self._has_warned = is_unstable(self._newton, residual, root)
            if self._has_warned and self._assembly.comm.rank == 0:
                logger.warning(
                    "The step from t = %g to %g is too long for an instability, such as buckling, "
                    "and has ended in a state that the least disturbance would leave. Take shorter "
                    "steps, or Adaptive(T, tol).",
                    *(interval.start, interval.end),
                )
        return root

    def _watch(self, trial: Trial, inside: Inside, is_linearised: bool) -> None:
        """Let the solver estimate what rounding does to the accepted stages.

        Unless they are linearised, the system of the preconditioner stands for the slab's.
        """
        slab = (trial.system, trial.rhs) if is_linearised else None
        past = [
            (matrix, history) for matrix, history in trial.past if matrix in trial.system.matrices
        ]
        with self._stopwatch("solve"), self._newton.noting_factors():
            try:
                self._solver.watch(trial.stages, past, inside, slab)
            except SolverError:  # Its preconditioner is too old to tell.
                self._solver.solve(trial.system, trial.rhs, trial.stages, past=past)


def _advice(interval: Interval, error: Diverged) -> str:
    return (
        f"Newton's method found no solution of the step from t = {interval.start:.14g} to "
        f"{interval.end:.14g}: {error}. Take shorter steps, or Adaptive(T, tol). If these fail at "
        "the same time, the solution blows up there, or leaves the values for which the forms are "
        "defined: guard a root or a logarithm, as in ufl.max_value(U, 0) ** 1.5, and start each "
        "field from an initial value that they allow. A body that buckles needs an imperfection."
    )
