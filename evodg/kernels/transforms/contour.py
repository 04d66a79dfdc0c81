"""The inverse Laplace transform of f, as a table of one polynomial for each octave of lags.

Bromwich's line is bent into the hyperbola s = (1 + sin(iu − a)) / r₀, which serves the lags from
r₀ to 2 r₀, and the integral is taken by the midpoint rule in u. The bend is slight, so f need
be analytic only for |arg s| < π/2 + 2a, and rounding in f is hardly amplified. The error is about
1e-15 |f(1/r)| / r.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.polynomial import chebyshev

from evodg.errors import KernelError
from evodg.kernels.diagonal import Core
from evodg.runtime.arrays import Complexes, Floats

Transform = Callable[[Complexes], Complexes]

# The tolerance of quadrature for such a table. Panels of an octave resolve it, and splitting them
# would only chase its rounding where the kernel has decayed.
UNSPLIT = 1.0

_BEND = 0.3  # the angle a
_STEP = 0.045  # the rule's error is about exp(−2πa / step)
_NODES = 128  # exp(s r) is below 1e-19 at the last
_DEGREE = 24  # resolves on an octave what is analytic for |arg r| < 2a
_CORE = 2.0**-44  # of a piece's width: the lags whose integral comes from f / s
_WIDEST_CORE = 1e-8  # the same, where f overflows before that


@cache
def _rule() -> tuple[Complexes, np.ndarray]:
    """Points z, and the map from f(z / r₀) to the Chebyshev coefficients of r₀ k(r)."""
    u = _STEP * (np.arange(_NODES) + 0.5)
    z, weights = 1 + np.sin(1j * u - _BEND), _STEP / np.pi * np.cos(1j * u - _BEND)
    x = chebyshev.chebpts1(_DEGREE + 1)
    values = weights * np.exp(np.outer((3 + x) / 2, z))
    return z, np.linalg.solve(chebyshev.chebvander(x, _DEGREE), values).T


def contour_points(starts: Floats) -> Complexes:
    """Where f is needed for the octaves that begin at these lags, as [octave, node]."""
    return _rule()[0] / starts[:, None]


class Octaves:
    """A kernel k and its integral from 0, on the octaves that begin at `starts`.

    `samples` are its transform at `contour_points(starts)`. Other lags give NaN.
    """

    def __init__(self, starts: Floats, samples: Complexes) -> None:
        z, to_coefficients = _rule()
        self.starts = starts
        with np.errstate(all="ignore"):
            # Of r₀ k(r), which is of the size of f, and so does not overflow.
            self.coefficients = (samples @ to_coefficients).real.T
            self._integrals = (samples / z @ to_coefficients).real.T

    def values(self, r: Floats) -> Floats:
        scaled, start = self._look_up(self.coefficients, r)
        return scaled / start

    def integral(self, r: Floats) -> Floats:
        return self._look_up(self._integrals, r)[0]

    def _look_up(self, coefficients: Floats, r: Floats) -> tuple[Floats, Floats]:
        mantissa, exponent = np.frexp(r)
        octave = np.clip(exponent - np.frexp(self.starts[0])[1], 0, len(self.starts) - 1)
        start = self.starts[octave]
        values = chebyshev.chebval(4 * mantissa - 3, coefficients[:, octave], tensor=False)
        return np.where((start <= r) & (r < 2 * start), values, np.nan), start

    def core(self, widths: Floats) -> Core:
        """The innermost lags of pieces on the diagonal.

        Their mass is exact, even for 1 / (r log² r), which no extrapolation of values can sum.
        """
        cuts = np.maximum(_CORE * widths, self.starts[0])
        for width in widths[cuts > _WIDEST_CORE * widths][:1]:
            raise KernelError(
                f"A step of {width:g} needs the kernel at shorter lags than {self.starts[0]:g}, "
                "where its transform is out of range. Write that so that it stays finite for "
                "large s, or take other units."
            )
        mass = self.integral(cuts)
        with np.errstate(all="ignore"):
            order = self.values(cuts) * cuts / mass
        return Core(cuts, mass, np.where(order > 0, order, 1.0))
