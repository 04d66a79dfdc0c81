"""Sums of decaying exponentials."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from evodg.errors import InputError
from evodg.kernels.base import LagKernel, finite_numbers
from evodg.kernels.quadrature import Pieces
from evodg.kernels.transforms.forward import exponential_moments
from evodg.kernels.transforms.modes import Modes, moments_of_sum
from evodg.runtime.arguments import real_number
from evodg.runtime.arrays import Complexes, Floats

__all__ = ["Prony", "exponential_moments"]


@dataclass(frozen=True, eq=False, init=False)
class Prony(LagKernel):
    """constant + Σ weights exp(−(t − s) / times)."""

    weights: Floats
    times: Floats
    constant: float

    def __init__(self, weights: ArrayLike, times: ArrayLike, constant: float = 0.0) -> None:
        object.__setattr__(self, "weights", finite_numbers("The weights of Prony", weights))
        object.__setattr__(self, "times", finite_numbers("The times of Prony", times))
        object.__setattr__(self, "constant", real_number("The constant of Prony", constant))
        if len(self.weights) != len(self.times):
            raise InputError(
                f"Prony needs as many weights as times, not {len(self.weights)} weights and "
                f"{len(self.times)} times."
            )
        if (self.times < 1e-300).any():
            raise InputError(f"The times of Prony must be positive, not {self.times.min():g}.")

    @property
    def exponentials(self) -> tuple[Floats, Floats]:
        """The weights and the rates of all terms. The constant has the rate zero."""
        weights, rates = np.append(self.weights, self.constant), np.append(1 / self.times, 0.0)
        return weights[weights != 0], rates[weights != 0]

    def of_lag(self, r: Floats) -> Floats:
        return self.constant + np.exp(-np.divide.outer(r, self.times)) @ self.weights

    def moments(self, pieces: Pieces, degree: int) -> Floats:
        return moments_of_sum(*self.exponentials, pieces, degree)

    def _transform(self, s: Complexes) -> Complexes:
        weights, rates = self.exponentials
        return Modes.collected(weights, -rates).transform(s)
