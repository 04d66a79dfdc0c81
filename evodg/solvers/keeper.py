"""Solve slab after slab by one plan, keeping its inverse for as long as that pays."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from evodg.runtime.arrays import Floats, State
from evodg.solvers.layout import Layout
from evodg.solvers.lifetime import Lifetime
from evodg.solvers.plans import Plan
from evodg.solvers.prediction import Predictor
from evodg.solvers.refinement import Inverse, NotConverged, Refined, Refinement, Start
from evodg.solvers.renewal import Ledger, Trend, damping_and_drift
from evodg.solvers.scaling import Singular
from evodg.solvers.system import StageSystem


@dataclass
class Counts:
    """Inverses built, and Krylov iterations or, where there are none, solves with factors."""

    factorisations: int = 0
    iterations: int = 0


class Keeper:
    """Follows `plan` to the relative error `target`. All its methods are collective."""

    _inverse: Inverse
    _built_for: StageSystem

    def __init__(self, layout: Layout, plan: Plan, target: float, counts: Counts) -> None:
        self._layout, self._plan, self._target, self._counts = layout, plan, target, counts
        self._lifetime = Lifetime()
        self._trend, self._ledger = Trend(), Ledger()
        self._rate, self._rate_is_current = 1e-4, False
        self._predictor = Predictor(layout)

    def build(self, system: StageSystem) -> None:
        """Replace the inverse by that of `system`. The old one goes first, to make room."""
        self.close()
        self._inverse, self._built_for = self._plan.build(system, self._lifetime), system
        self._lifetime.callback(delattr, self, "_inverse")
        self._ledger, self._rate_is_current = Ledger(), False
        self._counts.factorisations += 1

    def solve(self, system: StageSystem, rhs: Floats, guess: Floats, changed: bool) -> Floats:
        """The stage values. `changed` says that the system may differ from the last one."""
        if changed:
            self._trend.record(system.all_couplings)
            self._rate_is_current = False
        # Exact factors need no better guess, and a solve without a guess is no step of the run.
        is_exact = self._rate_is_current and self._rate < 1e-10
        predicts = not is_exact and self._layout.largest(guess) > 0
        first = self._predictor.improve(guess) if predicts else guess
        # Norms square the values, which may have decayed or grown by hundreds of decades.
        size = self._layout.largest(np.where(self._layout.constrained, guess, rhs))
        unit = 1.0
        if not 1e-30 < size < 1e30:
            unit = math.ldexp(1.0, min(max(math.frexp(size)[1], -1000), 1000))
            rhs, first = rhs / unit, first / unit
        refined = self._solve(system, rhs, self._start(system, rhs, first), changed)
        values = refined.values if unit == 1 else unit * refined.values
        if refined.rate is not None:
            self._rate, self._rate_is_current = refined.rate, True
        if predicts:
            self._predictor.record(values - guess)
        return values

    def _start(self, system: StageSystem, rhs: Floats, guess: Floats) -> Start:
        """The guess, unless it is worse than none, as it may be after a much shorter slab."""
        layout, norms = self._layout, self._inverse.norms
        one_sweep_will_do = self._rate_is_current and 20 * self._rate <= self._target
        if one_sweep_will_do and not layout.largest(guess[:, layout.constrained]):
            return np.zeros_like(rhs), rhs
        residual = layout.residual(system, rhs, guess)
        size = norms.of_residual(residual).sum()
        if size <= norms.of_residual(rhs).sum():
            return guess, residual
        plain = np.where(layout.constrained, guess, 0.0)
        remainder = layout.residual(system, rhs, plain)
        return (
            (guess, residual) if size <= norms.of_residual(remainder).sum() else (plain, remainder)
        )

    def _solve(self, system: StageSystem, rhs: Floats, start: Start, changed: bool) -> Refined:
        if self._is_stale(system):
            try:
                if self._ledger.calls_for_renewal(self._mismatch(system)[1], self._plan.price):
                    self.build(self._forecast(system) if changed else system)
                if self._is_stale(system):
                    return self._refine(system, rhs, start, changed)
            except (NotConverged, Singular):
                self.build(system)
        return self._refine(system, rhs, start, changed)

    def _is_stale(self, system: StageSystem) -> bool:
        if system.varying:
            return self._built_for is not system
        return not all(map(np.array_equal, self._built_for.couplings, system.couplings))

    def _mismatch(self, system: StageSystem) -> tuple[float, float]:
        main, rest = self._inverse.main_term
        then, now = self._built_for.all_couplings[main], system.all_couplings[main]
        return damping_and_drift(then, now, rest)

    def _forecast(self, system: StageSystem) -> StageSystem:
        growth = self._trend.forecast(self._inverse.main_term.number, self._plan.price)
        if growth is None:
            return system
        pairs = zip(growth, system.couplings, strict=False)
        return replace(system, couplings=tuple(factor * coupling for factor, coupling in pairs))

    def _refine(self, system: StageSystem, rhs: Floats, start: Start, changed: bool) -> Refined:
        stale = self._is_stale(system)
        target, damping, max_sweeps = self._target, 1.0, self._plan.max_sweeps
        if stale:
            damping, drift = self._mismatch(system)
            # Factors for another step leave their error in stiff modes, where it does not add up.
            target *= 10 if drift > 0.005 else 1
            max_sweeps = min(max_sweeps, math.ceil(2 * self._plan.price))
        refine = Refinement(self._layout, self._inverse, target, max_sweeps, damping)
        before = self._inverse.krylov_iterations
        refined = refine(system, rhs, start, self._rate, self._rate_is_current)
        self._counts.iterations += self._inverse.krylov_iterations - before or refined.sweeps
        self._ledger.record(refined.sweeps, stale, changed)
        return refined

    def state(self) -> State:
        """This rank's part of what `restore` needs."""
        ledger, system = self._ledger, self._built_for
        return self._predictor.state() | {
            "slab": np.array([system.start, system.end]),
            "couplings": system.all_couplings,
            "trend": np.array(self._trend.sizes),
            "ledger": np.array([ledger.fewest, ledger.wasted]),
            "rate": np.array([self._rate, self._rate_is_current]),
        }

    def restore(self, state: State, system_for: Callable[[float, float], StageSystem]) -> None:
        """Rebuild the inverse that was in use, and recall how it has served."""
        system = system_for(*map(float, state["slab"]))
        self.build(replace(system, couplings=tuple(state["couplings"][: len(system.couplings)])))
        self._trend, self._ledger = Trend(list(state["trend"])), Ledger(*map(int, state["ledger"]))
        self._rate, self._rate_is_current = float(state["rate"][0]), bool(state["rate"][1])
        self._predictor.restore(state)

    def close(self) -> None:
        self._lifetime.close()
