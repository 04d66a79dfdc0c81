"""Powers of the lag."""

from dataclasses import dataclass

import numpy as np
from scipy.special import gamma, rgamma

from evodg.kernels.base import LagKernel
from evodg.kernels.quadrature import Pieces
from evodg.runtime.arguments import real_number
from evodg.runtime.arrays import Complexes, Floats


class _Power(LagKernel):
    """A multiple of r^(order − 1), whose moments on the diagonal have a closed form."""

    def _moments(self, pieces: Pieces, degree: int, order: float) -> Floats:
        diagonal = pieces.lag == 0
        moments = np.empty((len(diagonal), degree + 1))
        if not diagonal.all():
            moments[~diagonal] = super().moments(pieces.take(~diagonal), degree)
        width, n = pieces.width[diagonal], np.arange(1, degree + 1)
        unit_moments = np.cumprod(np.append(1 / order, (n - order) / (n + order)))
        moments[diagonal] = np.outer(width * self.of_lag(width), unit_moments)
        return moments


@dataclass(frozen=True)
class PowerLaw(_Power):
    """(t − s)^(−a), for a < 1."""

    a: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "a", real_number("The exponent a of PowerLaw", self.a, below=1))

    def of_lag(self, r: Floats) -> Floats:
        return r**-self.a

    def moments(self, pieces: Pieces, degree: int) -> Floats:
        return self._moments(pieces, degree, 1 - self.a)

    def _transform(self, s: Complexes) -> Complexes:
        return np.where(s == 0, np.inf, gamma(1 - self.a) * s ** (self.a - 1))


@dataclass(frozen=True)
class Fractional(_Power):
    """(t − s)^(b − 1) / Γ(b), for b > 0: the fractional integral of order b.

    The Caputo derivative of order α is `Memory(Fractional(1 - α), form, derivative="caputo")`.
    """

    b: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "b", real_number("The order b of Fractional", self.b, above=0))

    def of_lag(self, r: Floats) -> Floats:
        return r ** (self.b - 1) * rgamma(self.b)

    def moments(self, pieces: Pieces, degree: int) -> Floats:
        return self._moments(pieces, degree, self.b)

    def _transform(self, s: Complexes) -> Complexes:
        return np.where(s == 0, np.inf, s**-self.b)
