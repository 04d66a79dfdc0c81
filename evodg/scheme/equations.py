"""The equations of a slab (a, b], with each row divided by its Radau weight:

(Ω⁻¹D ⊗ M0 + I ⊗ (M1 + A) + Σ J ⊗ B) U = F(t_i) − Σ B H_i + Ω⁻¹φ(a) ⊗ M0 U(a−)
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from evodg.errors import SolverError
from evodg.runtime.arrays import Floats, State
from evodg.runtime.parallel import anywhere
from evodg.runtime.stats import Stopwatch
from evodg.scheme.memory import MemoryTerms
from evodg.solvers.conditioning import Products
from evodg.solvers.solver import SlabSolver
from evodg.solvers.system import StageSystem
from evodg.spatial.assembly import Assembly
from evodg.spatial.matrices import Multiplier
from evodg.temporal.interval import Interval


class Term(NamedTuple):
    """How a form acts on the stages. `order` is 1 under a derivative, and −1 for plain memory."""

    name: str
    coupling: Floats
    order: int


class Nonlinear(NamedTuple):
    """What a nonlinear slab has beyond its linearisation. Arrays are [stage, dof]."""

    vectors: dict[str, Floats]  # each nonlinear form at the stages
    sizes: Floats  # of their terms in each row, before they cancel
    residual: Floats


class Trial(NamedTuple):
    """A solved slab that is not yet part of the past.

    If it is nonlinear, `system` is a Jacobian, and `rhs` is what leaves the true residual.
    """

    interval: Interval
    before: Floats  # U(a−)
    system: StageSystem
    loads: Floats
    past: Products  # each memory term's matrix, and the history that it multiplies
    rhs: Floats
    stages: Floats
    nonlinear: Nonlinear | None = None


class SlabEquations:
    """Sets up and solves slabs without changing the history. All its methods are collective."""

    def __init__(
        self, assembly: Assembly, memory: MemoryTerms, solver: SlabSolver, stopwatch: Stopwatch
    ) -> None:
        self._assembly = assembly
        self._memory = memory
        self._solver = solver
        self._stopwatch = stopwatch

    @property
    def iterations(self) -> int:
        """Those of Newton's method."""
        return 0

    @property
    def jacobians(self) -> int:
        return 0

    def terms(self, interval: Interval) -> list[Term]:
        """Those of all forms that a problem may have."""
        rule, memory = interval.rule, self._assembly.problem.memory
        terms = [Term("M0", rule.derivative / interval.length, 1)]
        terms += [Term(name, np.eye(rule.degree + 1), 0) for name in ("M1", "A", "F")]
        with self._stopwatch("history"):
            couplings = self._memory.couplings(interval)
        for index, (term, coupling) in enumerate(zip(memory, couplings, strict=True)):
            terms.append(Term(f"memory[{index}]", coupling, 1 if term.derivative else -1))
        return terms

    def system(self, interval: Interval) -> StageSystem:
        """The left-hand side, as far as it is linear."""
        assembly = self._assembly
        couplings = {term.name: term.coupling for term in self.terms(interval)}
        with self._stopwatch("assembly"):
            times = interval.data_times if assembly.is_varying else ()
            varying = tuple(assembly.varying(t, stage) for stage, t in enumerate(times))
        fixed = tuple(couplings[name] for name in assembly.linear), tuple(assembly.linear.values())
        return StageSystem(interval.start, interval.end, *fixed, varying, assembly.mass is not None)

    def solve(
        self, interval: Interval, before: Floats, guess: Floats, is_solution: bool = True
    ) -> Trial:
        """The slab that follows U(a−) = `before`. Overwrites `guess`.

        Without `is_solution` the slab is a mere probe, from which the solver learns nothing.
        """
        trial = self._set_up(interval, before, guess)
        with self._stopwatch("solve"):
            stages = self._solver.solve(trial.system, trial.rhs, guess, is_solution, trial.past)
            self._check_finite(stages, interval)
        return trial._replace(stages=stages)

    def residual(self, trial: Trial) -> Floats:
        """F − (∂t M0 + M1 + A + T_K) U at the stages, also in the constrained rows."""
        if trial.nonlinear:
            return trial.nonlinear.residual
        # A later trial may have refilled the matrices that vary.
        system = self.system(trial.interval) if self._assembly.is_varying else trial.system
        return trial.rhs - product(system, trial.stages, self._assembly.multiply)

    def response(self, trial: Trial, change: Floats) -> Floats:
        """How the stages of the latest trial answer a change of its right-hand side."""
        zero = np.zeros_like(change)
        if not anywhere(self._assembly.comm, change.any()):
            return zero
        with self._stopwatch("solve"):
            self._check_finite(change, trial.interval)
            stages = self._solver.solve(
                trial.system, change, zero, is_solution=False, is_estimate=True
            )
            self._check_finite(stages, trial.interval)
        return stages

    def response_to_defect(self, trial: Trial) -> Floats:
        """The error from the `defect`, applied as an impulse that lasts until the first stage."""
        rule = trial.interval.rule
        return self.response(trial, np.outer(rule.nodes[0] * rule.lift, self.defect(trial)))

    def defect(self, trial: Trial) -> Floats:
        """How far load, coefficients and memory are, at a+, from their stages' polynomials."""
        assembly, interval, stages = self._assembly, trial.interval, trial.stages
        rule, t = interval.rule, interval.start + interval.margin
        defect = np.zeros(assembly.size)
        with self._stopwatch("assembly"):
            if assembly.is_load_varying:
                defect += assembly.load(np.array([t]))[0] - rule.at_start @ trial.loads
            if assembly.has_time:
                defect -= assembly.multiply(assembly.varying(t, -1), rule.at_start @ stages)
                at_stages = zip(rule.at_start, trial.system.varying, stages, strict=False)
                for share, matrix, stage in at_stages:
                    defect += share * assembly.multiply(matrix, stage)
        with self._stopwatch("history"):
            self._memory.subtract_defect(interval, stages, defect)
        return defect

    def state(self) -> State:
        """This rank's part of what a checkpoint needs to repeat the solver's decisions."""
        return self._solver.state()

    def restore(self, state: State, between: Callable[[float, float], Interval]) -> None:
        """Continue from `state`. `between` gives an interval as it was solved."""
        if state:
            self._solver.restore(state, lambda start, end: self.system(between(start, end)))

    def _set_up(self, interval: Interval, before: Floats, guess: Floats) -> Trial:
        """The linear part of the slab, with the boundary values put into `guess` as its stages."""
        assembly, system = self._assembly, self.system(interval)
        with self._stopwatch("assembly"):
            assembly.impose(interval.data_times, guess)
            loads = assembly.load(interval.data_times)
            rhs = loads.copy()
            if assembly.mass is not None:
                carried = assembly.multiply(assembly.mass, before)
                rhs += np.outer(interval.rule.lift / interval.length, carried)
        with self._stopwatch("history"):
            self._memory.subtract_past(interval, rhs)
            past = self._memory.products
        self._check_finite(rhs, interval)
        return Trial(interval, before, system, loads, past, rhs, guess)

    def _check_finite(self, values: Floats, interval: Interval) -> None:
        if anywhere(self._assembly.comm, not np.isfinite(values).all()):
            raise SolverError(
                f"The solution is no longer finite in the step to t = {interval.end:g}. Check the "
                "signs of M1, A and the memory: evodg.check(problem, times) tests them."
            )


def product(system: StageSystem, values: Floats, multiply: Multiplier) -> Floats:
    """`system` times stage values, also in the constrained rows. Collective."""
    total, stages = np.zeros_like(values), len(values)
    for coupling, matrix in zip(system.couplings, system.matrices, strict=True):
        total += coupling @ multiply(matrix, values)
    for index, coupling in enumerate(system.all_couplings[len(system.couplings) :]):
        stage = index % stages
        total += np.outer(coupling[:, stage], multiply(system.varying[index], values[stage]))
    return total
