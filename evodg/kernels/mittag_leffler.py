"""The relaxation E_α(−(r/τ)^α), and its negative derivative, the Cole–Cole kernel.

Both are mixtures of exponentials. With y = log(r/τ), and u the logarithm of a rate times τ,

    E_α(−(r/τ)^α) = ∫ W(u) G(u + y) du,      r k(r) = ∫ W'(u) G(u + y) du,

where G(v) = exp(v − e^v) and W'(u) = sin(απ) / (2π (cosh(αu) + cos(απ))). The integrands are
positive, so quadrature keeps its relative accuracy where the power series cancels. It is run
once for each α, to fill a table of polynomials in y.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial, chebyshev, legendre
from scipy.interpolate import PPoly

from evodg.errors import KernelError
from evodg.kernels.base import LagKernel
from evodg.runtime.arguments import real_number
from evodg.runtime.arrays import Complexes, Floats

_DEGREE = 13
_TABLE_TOLERANCE = 3e-14
_LARGEST_LOG_RATIO = 1500.0  # of any two doubles
# Panels that resolve G. Beyond them the integrands are below rounding, for every α.
_GUMBEL_EDGES = np.r_[-130:-10:8, -10, -6, -3, -1, 0.5, 1.5, 2.25, 3, 3.5, 4, 4.5]

_Integrand = Callable[[float, Floats], Floats]


@dataclass(frozen=True)
class MittagLeffler(LagKernel):
    """E_α(−(r/τ)^α) for 0 < α ≤ 1: the relaxation of a fractional Maxwell element."""

    alpha: float
    tau: float

    def __post_init__(self) -> None:
        _check_parameters(self)

    def of_lag(self, r: Floats) -> Floats:
        if self.alpha == 1:
            return np.exp(-r / self.tau)
        x = r**self.alpha / self.tau**self.alpha
        return _look_up(_relaxation_integrand, self.alpha, r, self.tau) / (1 + x)

    def _transform(self, s: Complexes) -> Complexes:
        z = self.tau * s
        transform = self.tau * z ** (self.alpha - 1) / (1 + z**self.alpha)
        return np.where((s == 0) & (self.alpha < 1), np.inf, transform)


@dataclass(frozen=True)
class ColeCole(LagKernel):
    """The kernel with Laplace transform 1 / (1 + (τ s)^α), for 0 < α ≤ 1. α = 1 is Debye's."""

    alpha: float
    tau: float

    def __post_init__(self) -> None:
        _check_parameters(self)

    def of_lag(self, r: Floats) -> Floats:
        if self.alpha == 1:
            return np.exp(-r / self.tau) / self.tau
        x = r**self.alpha / self.tau**self.alpha
        singularity = r ** (self.alpha - 1) / self.tau**self.alpha
        shape = _look_up(_cole_cole_integrand, self.alpha, r, self.tau)
        return singularity * shape / (1 + x) / (1 + x)

    def _transform(self, s: Complexes) -> Complexes:
        return 1 / (1 + (self.tau * s) ** self.alpha)


def _check_parameters(kernel: MittagLeffler | ColeCole) -> None:
    name = type(kernel).__name__
    alpha = real_number(f"alpha of {name}", kernel.alpha, above=0, at_most=1)
    object.__setattr__(kernel, "alpha", alpha)
    object.__setattr__(kernel, "tau", real_number(f"tau of {name}", kernel.tau, above=0))


def _sine(alpha: float) -> float:
    """sin(απ), with full relative accuracy at both ends."""
    return math.sin(math.pi * min(alpha, 1 - alpha))


def _relaxation_integrand(alpha: float, u: Floats) -> Floats:
    """W(u), the share of the rates below e^u."""
    real_part = np.expm1(-alpha * u) + 2 * math.sin(math.pi * (1 - alpha) / 2) ** 2
    return np.arctan2(_sine(alpha), real_part) / (math.pi * alpha)


def _cole_cole_integrand(alpha: float, u: Floats) -> Floats:
    """W'(u), written so that its peak does not cancel as α nears 1."""
    half_denominator = np.sinh(alpha * u / 2) ** 2 + math.sin(math.pi * (1 - alpha) / 2) ** 2
    return _sine(alpha) / (4 * math.pi * half_denominator)


def _integrate(integrand: _Integrand, alpha: float, y: Floats) -> Floats:
    """∫ integrand(u) G(u + y) du for each y, on Gauss panels graded towards the peak at u = 0."""
    y = y[:, None]
    graded = 8 * 3.0 ** -np.arange(math.ceil(math.log(8 / (1 - alpha), 3)))
    fixed = _GUMBEL_EDGES - y
    around_peak = np.clip(np.r_[-graded, 0, graded], fixed[:, :1], fixed[:, -1:])
    edges = np.sort(np.hstack([fixed, around_peak]))
    nodes, weights = legendre.leggauss(16)
    half_widths = np.diff(edges) / 2
    offsets = half_widths[..., None] * (nodes + 1)
    # u and v are formed apart: each is needed to full accuracy where the other is large.
    u = edges[:, :-1, None] + offsets
    v = (edges[:, :-1] + y)[..., None] + offsets
    return ((integrand(alpha, u) * np.exp(v - np.exp(v))) @ weights * half_widths).sum(axis=1)


def _shape(integrand: _Integrand, alpha: float, y: Floats) -> Floats:
    """The integral without its power laws in x = (r/τ)^α, so that it levels off at both ends."""
    x = np.exp(alpha * y)
    envelope = 1 / (1 + x) if integrand is _relaxation_integrand else x / (1 + x) ** 2
    return _integrate(integrand, alpha, y) / envelope


@lru_cache(maxsize=64)
def _table(integrand: _Integrand, alpha: float) -> PPoly:
    """`_shape` as Chebyshev interpolants on panels that are halved until they converge."""
    reach = min(42 / alpha, _LARGEST_LOG_RATIO)  # the shape is constant where |log x| > 42
    to_powers = np.zeros((_DEGREE + 1, _DEGREE + 1))
    for k in range(_DEGREE + 1):
        to_powers[: k + 1, k] = Chebyshev.basis(k, domain=[0, 1]).convert(kind=Polynomial).coef
    nodes = chebyshev.chebpts1(_DEGREE + 1)
    to_chebyshev = np.linalg.inv(chebyshev.chebvander(nodes, _DEGREE))

    edges, pieces, pending = [-reach], [], [reach, 8.0, 4.0, 0.0, -8.0]
    while pending:
        start, width = edges[-1], pending[-1] - edges[-1]
        values = _shape(integrand, alpha, start + width * (nodes + 1) / 2)
        coefficients = to_chebyshev @ values
        if np.abs(coefficients[-2:]).max() <= _TABLE_TOLERANCE * values.min():
            pieces.append(to_powers @ coefficients / width ** np.arange(_DEGREE + 1))
            edges.append(pending.pop())
        elif width > 1e-3:
            pending.append(start + width / 2)
        else:
            raise KernelError(f"The Mittag-Leffler function of order {alpha!r} does not converge.")
    return PPoly(np.transpose(pieces)[::-1], edges)


def _look_up(integrand: _Integrand, alpha: float, r: Floats, tau: float) -> Floats:
    table = _table(integrand, alpha)
    # r/τ may underflow, and log r − log τ would cancel.
    (mantissa, exponent), (tau_mantissa, tau_exponent) = np.frexp(r), math.frexp(tau)
    y = np.log(mantissa / tau_mantissa) + (exponent - tau_exponent) * math.log(2)
    shape = table(np.clip(y, table.x[0], table.x[-1]))
    # For a small α, even the end of the table is far from the limit r → 0.
    limit = 1.0 if integrand is _relaxation_integrand else 1 / math.gamma(alpha)
    return np.where(r == 0, limit, shape)
