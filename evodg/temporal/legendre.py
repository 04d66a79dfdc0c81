"""Legendre polynomials and Gauss rules, shifted to the unit interval."""

from functools import cache
from math import comb

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import roots_legendre

from evodg.runtime.arrays import Floats


def legendre(x: ArrayLike, degree: int) -> Floats:
    """P_n(2x − 1) for n = 0 … degree, along a new last axis."""
    y = 2 * np.asarray(x, dtype=float) - 1
    values = np.empty((degree + 1, *y.shape))
    values[0] = 1
    if degree > 0:
        values[1] = y
    for n in range(1, degree):
        values[n + 1] = (2 * n + 1) / (n + 1) * y * values[n] - n / (n + 1) * values[n - 1]
    return values.transpose(*range(1, y.ndim + 1), 0)


@cache
def gauss(points: int) -> tuple[Floats, Floats]:
    """The nodes and weights of the Gauss rule on (0, 1)."""
    nodes, weights = roots_legendre(points)
    return (nodes + 1) / 2, weights / 2


@cache
def projection(degree: int) -> Floats:
    """Takes values at the nodes of `gauss(degree + 1)` to Legendre coefficients."""
    nodes, weights = gauss(degree + 1)
    return (2 * np.arange(degree + 1)[:, None] + 1) * legendre(nodes, degree).T * weights


@cache
def powers_from_end(degree: int) -> Floats:
    """The c[k, n] in P_n(1 − 2u) = Σ_k c[k, n] u^k."""
    orders = range(degree + 1)
    return np.array([[(-1.0) ** k * comb(n, k) * comb(n + k, k) for n in orders] for k in orders])


def lobatto(points: int) -> Floats:
    """Chebyshev's extreme points on [0, 1], in increasing order."""
    return np.sin(np.linspace(0, np.pi / 2, points)) ** 2
