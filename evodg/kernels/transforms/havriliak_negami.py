"""The Havriliak–Negami kernel, by inverting its transform."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.special import expm1, log1p, rgamma

from evodg.errors import InputError
from evodg.kernels.base import LagKernel
from evodg.kernels.diagonal import Core
from evodg.kernels.transforms.contour import UNSPLIT, Octaves, contour_points
from evodg.runtime.arguments import real_number
from evodg.runtime.arrays import Complexes, Floats

_REACH = 500  # octaves of r/τ on either side of 1. Beyond them the kernel is a plain power


@dataclass(frozen=True)
class HavriliakNegami(LagKernel):
    """The kernel with Laplace transform 1 / (1 + (τ s)^α)^β, for 0 < α ≤ 1 and 0 < αβ ≤ 1.

    β = 1 is the Cole–Cole kernel, and α = 1 that of Cole and Davidson.
    """

    alpha: float
    beta: float
    tau: float

    def __post_init__(self) -> None:
        for name, most in ("alpha", 1), ("beta", math.inf), ("tau", math.inf):
            given = getattr(self, name)
            number = real_number(f"{name} of HavriliakNegami", given, above=0, at_most=most)
            object.__setattr__(self, name, number)
        if self.alpha * self.beta > 1:
            raise InputError(
                "HavriliakNegami needs alpha * beta <= 1, or the medium would create energy, "
                f"not alpha = {self.alpha:g} with beta = {self.beta:g}."
            )

    @property
    def _tolerance(self) -> float:
        return super()._tolerance if self.alpha == 1 else UNSPLIT

    def of_lag(self, r: Floats) -> Floats:
        alpha, beta, x = self.alpha, self.beta, r / self.tau
        early = x ** (alpha * beta - 1) * rgamma(alpha * beta)
        if alpha == 1:
            return early * np.exp(-x) / self.tau
        late = -beta * x ** (-alpha - 1) * rgamma(-alpha)
        values = _tables(alpha, beta)[0].values(x)
        return np.where(np.isnan(values), np.where(x < 1, early, late), values) / self.tau

    def _core(self, widths: Floats) -> Core:
        cut, mass, order = _tables(self.alpha, self.beta)[1].core(widths / self.tau)
        return Core(cut * self.tau, mass, order)

    def _transform(self, s: Complexes) -> Complexes:
        return (1 + (self.tau * s) ** self.alpha) ** -self.beta


@lru_cache(maxsize=16)
def _tables(alpha: float, beta: float) -> tuple[Octaves, Octaves]:
    """For τ = 1: a table for the values, and one for the integral."""
    starts = 2.0 ** np.arange(-_REACH, _REACH)
    logarithm = -beta * log1p(contour_points(starts) ** alpha)
    transform = np.exp(logarithm)
    # A constant adds nothing at r > 0. Without the 1, the tail keeps its relative accuracy.
    late = np.abs(transform[:, :1]) > 0.5
    return Octaves(starts, np.where(late, expm1(logarithm), transform)), Octaves(starts, transform)
