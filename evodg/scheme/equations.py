"""The equations of a slab (a, b], with each row divided by its Radau weight:

(Ω⁻¹D ⊗ M0 + I ⊗ (M1 + A) + Σ J ⊗ B) U = F(t_i) − Σ B H_i + Ω⁻¹φ(a) ⊗ M0 U(a−)
"""

from typing import NamedTuple

import numpy as np

from evodg.errors import SolverError
from evodg.runtime.arrays import Floats
from evodg.runtime.parallel import anywhere
from evodg.runtime.stats import Stopwatch
from evodg.scheme.memory import MemoryTerms
from evodg.solvers.conditioning import Products
from evodg.solvers.solver import SlabSolver
from evodg.solvers.system import StageSystem
from evodg.spatial.assembly import Assembly
from evodg.temporal.interval import Interval


class Trial(NamedTuple):
    """A solved slab that is not yet part of the past."""

    interval: Interval
    before: Floats  # U(a−)
    system: StageSystem
    loads: Floats
    past: Products  # each memory term's matrix, and the history that it multiplies
    rhs: Floats
    stages: Floats


class SlabEquations:
    """Sets up and solves slabs without changing the history. All its methods are collective."""

    def __init__(
        self, assembly: Assembly, memory: MemoryTerms, solver: SlabSolver, stopwatch: Stopwatch
    ) -> None:
        self._assembly = assembly
        self._memory = memory
        self._solver = solver
        self._stopwatch = stopwatch

    def system(self, interval: Interval) -> StageSystem:
        """The left-hand side."""
        assembly, rule = self._assembly, interval.rule
        with self._stopwatch("history"):
            terms = list(zip(self._memory.couplings(interval), assembly.memory, strict=True))
        if assembly.steady is not None:
            terms.insert(0, (np.eye(rule.degree + 1), assembly.steady))
        if assembly.mass is not None:
            terms.insert(0, (rule.derivative / interval.length, assembly.mass))
        with self._stopwatch("assembly"):
            times = interval.data_times if assembly.is_varying else ()
            varying = tuple(assembly.varying(t, stage) for stage, t in enumerate(times))
        couplings, matrices = tuple(c for c, _ in terms), tuple(m for _, m in terms)
        has_inertia = assembly.mass is not None
        return StageSystem(interval.start, interval.end, couplings, matrices, varying, has_inertia)

    def solve(
        self, interval: Interval, before: Floats, guess: Floats, is_solution: bool = True
    ) -> Trial:
        """The slab that follows U(a−) = `before`. Overwrites `guess`.

        Without `is_solution` the slab is a mere probe, from which the solver learns nothing.
        """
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
        with self._stopwatch("solve"):
            self._check_finite(rhs, interval)
            stages = self._solver.solve(system, rhs, guess, is_solution, past)
            self._check_finite(stages, interval)
        return Trial(interval, before, system, loads, past, rhs, stages)

    def response(self, trial: Trial, change: Floats) -> Floats:
        """How the stages of the latest trial answer a change of its right-hand side."""
        zero = np.zeros_like(change)
        if not anywhere(self._assembly.comm, change.any()):
            return zero
        with self._stopwatch("solve"):
            self._check_finite(change, trial.interval)
            stages = self._solver.solve(trial.system, change, zero, is_solution=False)
            self._check_finite(stages, trial.interval)
        return stages

    def response_to_defect(self, trial: Trial) -> Floats:
        """The error from what load, coefficients and memory do before the first stage.

        The scheme takes them for polynomials through the stages. What they differ from these by
        at a+ is applied as an impulse that lasts until the first stage.
        """
        assembly, interval, stages = self._assembly, trial.interval, trial.stages
        rule, t = interval.rule, interval.start + interval.margin
        defect = np.zeros(assembly.size)
        with self._stopwatch("assembly"):
            if assembly.is_load_varying:
                defect += assembly.load(np.array([t]))[0] - rule.at_start @ trial.loads
            if assembly.is_varying:
                defect -= assembly.multiply(assembly.varying(t, -1), rule.at_start @ stages)
                at_stages = zip(rule.at_start, trial.system.varying, stages, strict=True)
                for share, matrix, stage in at_stages:
                    defect += share * assembly.multiply(matrix, stage)
        with self._stopwatch("history"):
            self._memory.subtract_defect(interval, stages, defect)
        return self.response(trial, np.outer(rule.nodes[0] * rule.lift, defect))

    def _check_finite(self, values: Floats, interval: Interval) -> None:
        if anywhere(self._assembly.comm, not np.isfinite(values).all()):
            raise SolverError(
                f"The solution is no longer finite in the step to t = {interval.end:g}. Check the "
                "signs of M1, A and the memory: evodg.check(problem, times) tests them."
            )
