"""Integrals against exp(−s r): of Legendre polynomials, and through them of any kernel."""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import factorial

from evodg.errors import InputError, KernelError
from evodg.kernels.quadrature import Pieces
from evodg.runtime.arrays import Complexes, Floats
from evodg.temporal.legendre import gauss, legendre, powers_from_end

_DEGREE = 18  # resolves a power of the lag over an octave
_TOLERANCE = 1e-11  # just above the noise in moments of that degree
_DAMPING = 1e-13  # of |s|: makes the integral converge on the imaginary axis, as Abel's limit
_LIFETIME = 128  # Re s times the longest lag, with room for a kernel that grows like a power
_STATIC_OCTAVES = 100  # of lags on either side of 1, for s = 0, which has no scale
_MOST_PIECES = 20_000
_BATCH = 64  # values of s that share their pieces


def exponential_moments(widths: Floats, rates: np.ndarray, degree: int) -> np.ndarray:
    """∫ exp(−rate (end − s)) P_n(s) ds over pieces of these widths, as [piece, rate, n].

    The rates may be complex, with Re rate ≥ 0, and a piece may span any number of periods.
    """
    z = np.outer(widths, rates)
    moments = np.empty((*z.shape, degree + 1), dtype=np.result_type(z, float))
    # Below this size, the terms of the closed form would cancel.
    limit = max(50, degree**2 // 2)
    slow = np.abs(z) < limit
    points, weights = gauss(16 * limit // 25 + degree // 2)
    basis = weights[:, None] * legendre(1 - points, degree)
    moments[slow] = np.exp(-np.outer(z[slow], points)) @ basis
    # Integration by parts ends after `degree` steps, and leaves terms at the two ends.
    k, fast = np.arange(degree + 1), z[~slow, None]
    terms, signs = factorial(k) * (1 / fast) ** (k + 1), (-1) ** k
    near, far = terms @ powers_from_end(degree), (signs * terms) @ powers_from_end(degree)
    moments[~slow] = near - np.exp(-fast) * signs * far
    return moments * widths[:, None, None]


def transform_by_moments(moments: Callable[[Pieces, int], Floats], s: Complexes) -> Complexes:
    """∫ k(r) exp(−s r) dr for a vector s, from the moments of the convolution kernel k."""
    if not (np.isfinite(s) & (s.real >= 0)).all():
        raise InputError(
            "The transform of a Convolution is an integral, and needs finite s with Re s >= 0."
        )
    transform, order = np.empty_like(s), np.argsort(np.abs(s))
    for start in range(0, len(s), _BATCH):
        batch = order[start : start + _BATCH]
        transform[batch] = _integral(moments, s[batch])
    return transform


def _integral(moments: Callable[[Pieces, int], Floats], s: Complexes) -> Complexes:
    """Parseval's sum on each piece. It is halved until the kernel or exp(−s r) is resolved."""
    rates = np.maximum(s.real, _DAMPING * np.abs(s)) + 1j * s.imag
    moving = rates[rates != 0]
    reach = [*(1 / np.abs(moving)), *(_LIFETIME / moving.real)]
    if len(moving) < len(s):
        reach += [2.0**-_STATIC_OCTAVES, 2.0**_STATIC_OCTAVES]
    # At powers of two the phase s r is exact, however large it is.
    ends = 2.0 ** np.arange(math.floor(math.log2(min(reach))), math.ceil(math.log2(max(reach))) + 1)
    lag = np.append(0.0, ends[:-1])
    width = ends - lag
    total, size, last = np.zeros_like(s), np.zeros(len(s)), np.zeros_like(s)
    while len(lag):
        if len(lag) > _MOST_PIECES:
            raise KernelError(
                "The kernel oscillates for too long to be transformed. Take s with a larger real "
                "part, or give the kernel as Poles."
            )
        own = moments(Pieces(lag + width, width, lag, width), _DEGREE)
        coefficients = own * (2 * np.arange(_DEGREE + 1) + 1) / width[:, None]
        waves = exponential_moments(width, rates, _DEGREE)
        waves *= np.exp(-np.outer(lag, rates))[..., None]
        shares = np.einsum("pn,pkn->pk", coefficients, waves)
        errors = np.abs(coefficients[:, None, -2:]).max(-1) * np.abs(waves[..., -2:]).max(-1)
        done = (errors <= _TOLERANCE * (size + np.abs(shares).sum(axis=0))).all(axis=1)
        total += shares[done].sum(axis=0)
        size += np.abs(shares[done]).sum(axis=0)
        last += shares[done & (2 * lag >= ends[-1])].sum(axis=0)
        half = width[~done] / 2
        lag, width = np.r_[lag[~done], lag[~done] + half], np.r_[half, half]
    for point in s[np.abs(last) > _TOLERANCE * size][:1]:
        raise KernelError(
            f"The kernel's transform does not converge at s = {point:g}. Take a larger real part."
        )
    return total
