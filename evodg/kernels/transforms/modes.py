"""Sums of real and complex exponentials, by the poles and the residues of their transform."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from evodg.kernels.quadrature import Pieces
from evodg.kernels.transforms.forward import exponential_moments
from evodg.runtime.arrays import Complexes, Floats


class Modes(NamedTuple):
    """Re Σ residues exp(poles r). The poles are distinct, with Im ≥ 0: one for each pair.

    A real pole has a real residue. Near critical damping a pair lies close to the real axis and
    has a large imaginary residue, so real and imaginary parts must each keep their own digits.
    """

    residues: Complexes
    poles: Complexes

    @classmethod
    def collected(cls, residues: ArrayLike, poles: ArrayLike) -> "Modes":
        """The modes of any such sum: terms with equal or conjugate poles become one."""
        c, p = np.asarray(residues, dtype=complex), np.asarray(poles, dtype=complex)
        distinct, which = np.unique(p.real + 1j * np.abs(p.imag), return_inverse=True)
        sums = np.zeros_like(distinct)
        np.add.at(sums, which, c.real + 1j * np.sign(p.imag) * c.imag)
        return cls(sums[sums != 0], distinct[sums != 0])

    def values(self, lags: Floats) -> Floats:
        return (np.exp(np.multiply.outer(lags, self.poles)) @ self.residues).real

    def moments(self, pieces: Pieces, degree: int) -> Floats:
        return moments_of_sum(self.residues, -self.poles, pieces, degree).real

    def transform(self, s: Complexes) -> Complexes:
        total = np.zeros_like(s)
        for c, p in zip(self.residues, self.poles, strict=True):
            if p.imag:
                total += (c.real * (s - p.real) - c.imag * p.imag) / (s - p) / (s - p.conjugate())
            else:
                total += np.where(s == p, c.real * np.inf, c / (s - p))
        return total


def moments_of_sum(
    weights: np.ndarray, rates: np.ndarray, pieces: Pieces, degree: int
) -> np.ndarray:
    """The moments of Σ weights exp(−rates r), real or complex, in closed form."""
    widths, which = np.unique(pieces.width, return_inverse=True)
    at_end = weights * np.exp(-np.outer(pieces.lag, rates))
    return np.einsum("pk,pkn->pn", at_end, exponential_moments(widths, rates, degree)[which])
