"""The poles of a transform off the real axis, which a contour around that axis would miss."""

import warnings

import numpy as np
from scipy import interpolate

from evodg.kernels.transforms.contour import Transform
from evodg.runtime.arrays import Complexes

_SPAN = 300  # the search reaches this factor below and above its scale
_SAMPLES = 500
_RAY = 1.55  # arg s of the samples: close to the poles, but where every transform is analytic
_WIDEST_ANGLE = 2.6  # arg s beyond which a pole does not disturb the contour
_CIRCLE = np.exp(2j * np.pi * (np.arange(64) + 0.5) / 64)
_RADII = 0.1 * 0.25 ** np.arange(9)  # relative to |pole|; the largest that isolates it is best
_SIMPLE = 1e-9  # the largest share of higher terms in the Laurent series of a simple pole


def poles_near(f: Transform, scale: float) -> tuple[Complexes, Complexes]:
    """The residues and the simple poles of f in the upper half-plane, with |s| around `scale`.

    A rational approximation (AAA) proposes them. Cauchy's integral confirms and sharpens each.
    """
    z = np.geomspace(1 / _SPAN, _SPAN, _SAMPLES) * np.exp(1j * _RAY)
    values = f(scale * z)
    found: list[tuple[complex, complex]] = []
    if np.isfinite(values).all() and values.any():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # a rough proposal will do
            rational = interpolate.AAA(z, values / np.abs(values).max(), rtol=1e-12, clean_up=False)
            guesses = rational.poles()
        for guess in scale * guesses[(guesses.imag > 0) & (np.angle(guesses) < _WIDEST_ANGLE)]:
            term = _simple_pole(f, guess)
            if term and not any(abs(term[1] - pole) < _SIMPLE * abs(pole) for _, pole in found):
                found.append(term)
    residues, poles = np.array(found, dtype=complex).reshape(-1, 2).T
    return residues, poles


def _simple_pole(f: Transform, guess: complex) -> tuple[complex, complex] | None:
    """The residue and the pole, if a small circle around `guess` holds just one."""
    for radius in abs(guess) * _RADII[np.angle(guess) / 2 > _RADII]:
        centre = guess
        for _ in range(2):
            values = f(centre + radius * _CIRCLE)
            laurent = np.vander(_CIRCLE, 5, increasing=True)[:, 1:].T @ values / len(_CIRCLE)
            # Rounding must not pass for a residue.
            if not abs(laurent[0]) > max(1e-12 * np.abs(values).max(), 2 * abs(laurent[1])):
                break
            centre += radius * laurent[1] / laurent[0]
        else:
            if np.abs(laurent[1:]).max() < _SIMPLE * abs(laurent[0]) + 1e-14 * np.abs(values).max():
                return radius * laurent[0], centre
    return None
