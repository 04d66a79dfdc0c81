"""One real matrix Σ c M that stands for all stages, with its factors or its multigrid."""

import copy
from dataclasses import replace

import numpy as np

from evodg.runtime.arrays import Floats
from evodg.runtime.parallel import from_root, reduced
from evodg.solvers.choice.plan import Plan
from evodg.solvers.iteration import Iteration
from evodg.solvers.lifetime import Lifetime
from evodg.solvers.system import Operator

_INNER = 0.1  # The accuracy to which multigrid solves.
_TINY = float(np.finfo(float).tiny)


class RealMatrix:
    """Each c is the typical eigenvalue of its coupling. Collective throughout.

    Steps grow and moduli relax, so in the factors all terms but the steady one are weaker by the
    plan's `lead`. They then serve for longer.
    """

    def __init__(self, operator: Operator, plan: Plan, lifetime: Lifetime) -> None:
        self._system, self._single, self._plan = operator, copy.copy(operator), plan
        self._first, self.is_direct = self.weights, plan.is_direct
        is_steady = (operator.couplings == np.eye(operator.stages)).all(axis=(1, 2))
        self._built = self._first / np.where(is_steady, 1.0, plan.lead)
        self._weigh(self._built)
        self.iteration = Iteration(self._single, plan, lifetime)
        self.follow()

    @property
    def weights(self) -> Floats:
        """The c of the present system."""
        couplings = self._system.couplings
        typical = np.exp(np.linalg.slogdet(couplings)[1] / self._system.stages)
        signs = np.sign(np.trace(couplings, axis1=1, axis2=2))
        return from_root(self._system.layout.comm, signs * typical)

    @property
    def drift(self) -> float:
        """By what factor the terms have changed against each other since it was built."""
        return _loss(self._first, now := self.weights) * _loss(now, self._first)

    @property
    def loss(self) -> float:
        """The most that a term is weaker than in the factors."""
        return _loss(self._built, self.weights)

    def follow(self) -> None:
        """Stand for the present system, with the same factors."""
        self._weigh(self.weights)

    def precondition(self, rhs: Floats) -> Floats:
        return self.iteration.precondition(rhs[None])[0]

    def solve(self, rhs: Floats) -> tuple[Floats, int]:
        """A rough solution, and the applications of the preconditioner that it took."""
        if self.is_direct:
            return self.precondition(rhs), 1
        solution, count, _ = self.iteration.gmres(rhs[None], _INNER, self._plan.iterations)
        return solution[0], max(count, 1)

    def shortfall(self, rhs: Floats, solution: Floats, test: Floats) -> float:
        """By what factor such a `solution` is too small, by its quotient in the present matrix."""
        image = self._single(solution[None])[0]
        wanted, got = np.abs(reduced(self._single.layout.comm, [test @ rhs, test @ image]))
        return float(wanted / max(got, _TINY))

    def _weigh(self, weights: Floats) -> None:
        self._single.update(replace(self._system.system, couplings=tuple(weights[:, None, None])))


def _loss(then: Floats, now: Floats) -> float:
    return float(np.max(np.abs(then) / np.maximum(np.abs(now), _TINY)))
