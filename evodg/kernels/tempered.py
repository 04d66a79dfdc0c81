"""A power law that fades exponentially."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gamma

from evodg.kernels.base import LagKernel
from evodg.runtime.arguments import real_number
from evodg.runtime.arrays import Complexes, Floats


@dataclass(frozen=True)
class TemperedPowerLaw(LagKernel):
    """r^(−a) exp(−r/τ), for a < 1."""

    a: float
    tau: float

    def __post_init__(self) -> None:
        a = real_number("The exponent a of TemperedPowerLaw", self.a, below=1)
        object.__setattr__(self, "a", a)
        object.__setattr__(self, "tau", real_number("tau of TemperedPowerLaw", self.tau, above=0))

    def of_lag(self, r: Floats) -> Floats:
        # In two halves, since the power may lift an exponential that alone would underflow.
        half = np.exp(-r / (2 * self.tau))
        return np.where(half == 0, 0.0, r**-self.a * half * half)

    def _transform(self, s: Complexes) -> Complexes:
        return gamma(1 - self.a) * (s + 1 / self.tau) ** (self.a - 1)
