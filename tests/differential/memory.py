"""Memory terms of every kind, all of which take energy out."""

from typing import NamedTuple

import numpy as np
from differential.coefficients import log_uniform

from evodg import kernels


def _ageing(a, tau, T):
    """A relaxation whose clock slows down. The reference needs it smooth, and in any precision."""
    return kernels.Kernel(lambda t, s: ((T + s) / (T + t)) ** (a + min(T / tau, 10)))


def _modulated(a, tau, T):
    return kernels.Kernel(lambda t, s: (1 + t / T) * (1 + s / T) * ((t - s) / T) ** -a)


# For an exponent a in (0, 1), a time tau and the length T of the run. None has a unit.
KERNELS = {
    "prony": lambda a, tau, T: kernels.Prony([1, a, 3], tau * np.array([1, 30, 1e-3]), 0.1),
    "power": lambda a, tau, T: T**a * kernels.PowerLaw(a),
    "fractional": lambda a, tau, T: T**a * kernels.Fractional(1 - a),
    "mittag-leffler": lambda a, tau, T: kernels.MittagLeffler(a, tau),
    "cole-cole": lambda a, tau, T: tau * kernels.ColeCole(a, tau),
    "tempered": lambda a, tau, T: T**a * kernels.TemperedPowerLaw(a, tau),
    "algebraic": lambda a, tau, T: kernels.Convolution(lambda r: (1 + r / tau) ** (-2 * a)),
    "ageing": _ageing,
    "ringing": lambda a, tau, T: kernels.Convolution(
        lambda r: np.exp(-r / tau) * np.cos(20 * a * r / T)
    ),
    "modulated": _modulated,
}
# These are of positive type but not monotone, so that their derivatives could add energy.
PLAIN_ONLY = ("ringing", "modulated")


class Term(NamedTuple):
    """`block` counts through the family's passive blocks."""

    kind: str
    exponent: float
    time: float
    derivative: str | None
    region: str
    block: int
    strength: float

    def kernel(self, T):
        return KERNELS[self.kind](self.exponent, self.time * T, T)

    def __str__(self):
        return "/".join(filter(None, (self.kind, self.derivative, self.region)))


def draw_term(random):
    kind = random.choice(list(KERNELS))
    derivative = random.choice([None, "caputo", "riemann-liouville"])
    return Term(
        kind=kind,
        exponent=round(random.uniform(0.1, 0.9), 2),
        time=log_uniform(random, 0.01, 3),
        derivative=None if kind in PLAIN_ONLY else derivative,
        region=random.choice(["everywhere", "everywhere", "far", "far", "far", "floating"]),
        block=random.randrange(2),
        strength=log_uniform(random, 0.1, 30),
    )
