"""Sums of decaying exponentials."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import factorial

from evodg.errors import InputError
from evodg.kernels.base import LagKernel
from evodg.kernels.quadrature import Pieces
from evodg.runtime.arguments import real_number
from evodg.runtime.arrays import Floats
from evodg.temporal.legendre import gauss, legendre, powers_from_end


@dataclass(frozen=True, eq=False, init=False)
class Prony(LagKernel):
    """constant + Σ weights exp(−(t − s) / times)."""

    weights: Floats
    times: Floats
    constant: float

    def __init__(self, weights: ArrayLike, times: ArrayLike, constant: float = 0.0) -> None:
        object.__setattr__(self, "weights", _numbers("weights", weights))
        object.__setattr__(self, "times", _numbers("times", times))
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
        weights, rates = self.exponentials
        widths, which = np.unique(pieces.width, return_inverse=True)
        at_end = weights * np.exp(-np.outer(pieces.lag, rates))
        return np.einsum("pk,pkn->pn", at_end, exponential_moments(widths, rates, degree)[which])


def exponential_moments(widths: Floats, rates: Floats, degree: int) -> Floats:
    """∫ exp(−rate (end − s)) P_n(s) ds over pieces of these widths, as [piece, rate, n]."""
    z = np.outer(widths, rates)
    moments = np.empty((*z.shape, degree + 1))
    slow = z < 50
    points, weights = gauss(32 + degree // 2)
    basis = weights[:, None] * legendre(1 - points, degree)
    moments[slow] = np.exp(-np.outer(z[slow], points)) @ basis
    # The others have died out within the piece, so the integral may run on to infinity.
    k = np.arange(degree + 1)
    moments[~slow] = (factorial(k) * (1 / z[~slow, None]) ** (k + 1)) @ powers_from_end(degree)
    return moments * widths[:, None, None]


def _numbers(name: str, values: Any) -> Floats:
    wanted = f"The {name} of Prony must be a sequence of finite numbers, not {values!r:.80}."
    try:
        numbers = np.atleast_1d(values).astype(float, casting="same_kind")
    except (TypeError, ValueError) as error:
        raise InputError(wanted) from error
    if numbers.ndim != 1 or not np.isfinite(numbers).all():
        raise InputError(wanted)
    numbers.flags.writeable = False
    return numbers
