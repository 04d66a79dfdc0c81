"""The terms of a susceptibility. Each is passive at all frequencies, if its weight is positive."""

import math
from typing import NamedTuple

from evodg.kernels.base import BaseKernel
from evodg.kernels.poles import Lorentz, Poles
from evodg.runtime.arrays import Complexes

# The numbers that each kind of term has beside its weight.
PARAMETERS = {
    "conductivity": (),
    "Debye": ("gamma",),
    "Drude": ("gamma",),
    "Lorentz": ("gamma", "omega"),
}


class Term(NamedTuple):
    """weight / (s² + γ s + ω²), with ω = 0 for Drude; weight / (s + γ); or weight / s."""

    kind: str
    weight: float
    omega: float = 0.0
    gamma: float = 0.0

    @property
    def _is_second_order(self) -> bool:
        return self.kind in ("Drude", "Lorentz")

    def shape(self, s: Complexes) -> Complexes:
        """The transform for the weight 1."""
        return 1 / ((s + self.gamma) * (s if self._is_second_order else 1) + self.omega**2)

    def slopes(self, s: Complexes) -> list[Complexes]:
        """The transform's derivatives by log γ and log ω, as far as it has those."""
        factor = -self.weight * self.shape(s) ** 2
        both = [
            factor * self.gamma * (s if self._is_second_order else 1),
            factor * 2 * self.omega**2,
        ]
        return both[: len(PARAMETERS[self.kind])]

    def in_unit(self, unit: float) -> "Term":
        """The term for s in 1/s, from that for s in multiples of `unit`."""
        weight = self.weight * unit ** (1 + self._is_second_order)
        return Term(self.kind, weight, self.omega * unit, self.gamma * unit)

    def kernel(self) -> BaseKernel:
        if self.kind == "Lorentz":
            return self.weight / self.omega**2 * Lorentz(self.omega, self.gamma)
        if self.kind == "Drude":
            return self.weight / self.gamma * Poles([1, -1], [0, -self.gamma])
        return Poles([self.weight], [-self.gamma])

    def __str__(self) -> str:
        _, weight, omega, gamma = self
        if self.kind == "Lorentz":
            return f"Lorentz: Δε = {weight / omega**2:.6g}, ω = {omega:.6g}, γ = {gamma:.6g}"
        if self.kind == "Drude":
            return f"Drude: ωp = {math.sqrt(weight):.6g}, γ = {gamma:.6g}"
        if self.kind == "Debye":
            return f"Debye: Δε = {weight / gamma:.6g}, τ = {1 / gamma:.6g}"
        return f"Conductivity: σ/ε0 = {weight:.6g}"
