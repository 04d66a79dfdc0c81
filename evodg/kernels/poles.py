"""Damped oscillations: kernels whose transform is a rational function."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from evodg.errors import InputError
from evodg.kernels.base import LagKernel, finite_numbers
from evodg.kernels.quadrature import Pieces
from evodg.kernels.transforms.modes import Modes
from evodg.runtime.arguments import real_number
from evodg.runtime.arrays import Complexes, Floats

# A positive real part below this share of a pole is zero, as a root finder leaves it.
_ROUNDING = 1e-14
# A double pole is a pair this close to the real axis, relative to its size. As in the complex-step
# derivative, nothing cancels: sin(νr)/ν is r to rounding.
_CRITICAL_OFFSET = 1e-12
# Real poles closer than this lose more by cancellation than by being taken as a double one.
# Either loss is below 1e-10 of the kernel's peak.
_CLOSEST_REAL_POLES = 7e-6
# A little more than the closest real poles cancel at the kernel's peak.
_MOST_CANCELLATION = 3 / _CLOSEST_REAL_POLES


class Rational(LagKernel):
    """A kernel that is the sum of its modes."""

    @property
    @abstractmethod
    def modes(self) -> Modes: ...

    @property
    def exponentials(self) -> tuple[Floats, Floats] | None:
        residues, poles = self.modes
        return None if poles.imag.any() else (residues.real, np.abs(poles))

    def cancels(self, longest: float) -> bool:
        """Whether the modes lose digits to each other at all lags up to `longest`."""
        residues, poles = self.modes
        lags = 1 / np.maximum(np.abs(poles), 1 / longest)
        size = np.abs(self.of_lag(np.append(0.0, lags))).max()
        return bool(np.abs(residues.real).sum() > _MOST_CANCELLATION * size)


@dataclass(frozen=True, eq=False, init=False)
class Poles(Rational):
    """Re Σ residues exp(poles (t − s)), with Re poles ≤ 0.

    One entry stands for a conjugate pair: `Poles([-1j], [-0.1 + 3j])` is exp(−0.1 r) sin(3 r).
    """

    residues: Complexes
    poles: Complexes

    def __init__(self, residues: ArrayLike, poles: ArrayLike) -> None:
        for name, given in ("residues", residues), ("poles", poles):
            object.__setattr__(self, name, finite_numbers(f"The {name} of Poles", given, complex))
        if len(self.residues) != len(self.poles):
            raise InputError(
                f"Poles needs as many residues as poles, not {len(self.residues)} residues and "
                f"{len(self.poles)} poles."
            )
        for pole in self.poles[self.poles.real > _ROUNDING * np.abs(self.poles)][:1]:
            raise InputError(
                f"The pole {pole:g} has a positive real part, so its term would grow. A decay at "
                "the rate γ with the angular frequency ω is the pole −γ + iω."
            )
        undamped = np.where(self.poles.real > 0, 1j * self.poles.imag, self.poles)
        object.__setattr__(self, "poles", finite_numbers("The poles", undamped, complex))

    @cached_property
    def modes(self) -> Modes:
        return Modes.collected(self.residues, self.poles)

    def of_lag(self, r: Floats) -> Floats:
        return self.modes.values(r)

    def moments(self, pieces: Pieces, degree: int) -> Floats:
        return self.modes.moments(pieces, degree)

    def _transform(self, s: Complexes) -> Complexes:
        return self.modes.transform(s)


@dataclass(frozen=True)
class Lorentz(Rational):
    """The kernel with Laplace transform ω² / (s² + γ s + ω²), for ω > 0 and any γ ≥ 0.

    ω is an angular frequency, and γ the full width of the line. γ = 2ω is critical damping.
    """

    omega: float
    gamma: float

    def __post_init__(self) -> None:
        omega = real_number("omega of Lorentz", self.omega, above=0)
        object.__setattr__(self, "omega", omega)
        object.__setattr__(self, "gamma", real_number("gamma of Lorentz", self.gamma, at_least=0))

    @property
    def _overdamped(self) -> bool:
        return self.gamma > 2 * self.omega

    @property
    def _offset(self) -> float:
        """Half the distance between the two poles."""
        decay = self.gamma / 2
        offset = math.sqrt(abs(self.omega - decay)) * math.sqrt(self.omega + decay)
        return max(offset, _CRITICAL_OFFSET * self.omega)

    @cached_property
    def modes(self) -> Modes:
        omega, decay, offset = self.omega, self.gamma / 2, self._offset
        if self._overdamped:
            if offset > _CLOSEST_REAL_POLES * omega:
                residue, fast = omega * (omega / (2 * offset)), decay + offset
                return Modes.collected([residue, -residue], [-omega * (omega / fast), -fast])
            offset = _CRITICAL_OFFSET * omega
        return Modes.collected([-1j * omega * (omega / offset)], [complex(-decay, offset)])

    def of_lag(self, r: Floats) -> Floats:
        omega, decay, offset = self.omega, self.gamma / 2, self._offset
        if self._overdamped:
            shape = -np.expm1(-2 * offset * r) / 2
            decay = omega * (omega / (decay + offset))
        else:
            shape = np.sin(offset * r)
        return omega * (omega / offset) * np.exp(-decay * r) * shape

    def moments(self, pieces: Pieces, degree: int) -> Floats:
        # Two real exponentials cancel at short lags, and quadrature has no period to follow.
        if self._overdamped:
            return super().moments(pieces, degree)
        return self.modes.moments(pieces, degree)

    def _transform(self, s: Complexes) -> Complexes:
        z = s / self.omega
        return np.reciprocal(1 + z * (z + self.gamma / self.omega))
