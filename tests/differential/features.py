"""Kernels with echoes, delays, cut-offs and switches, as narrow as the steps of a grid."""

from typing import NamedTuple

import numpy as np
from differential.coefficients import log_uniform
from differential.memory import KERNELS, PLAIN_ONLY

from evodg.kernels import Convolution, Kernel, Lorentz, Poles


def _box(x):
    return 1.0 * ((x > 0) & (x < 1))


def _bell(x):
    return np.exp(-((4 * x - 2) ** 2))


# Of x, which is 0 where the feature begins and 1 a step or so later.
PROFILES = {
    "box": _box,
    "bell": _bell,
    "tent": lambda x: np.maximum(1 - np.abs(2 * x - 1), 0),
    "delay": lambda x: 1.0 * (x > 0),
    "cut-off": lambda x: 1.0 * (x < 0),
    "ramp": lambda x: np.clip(x, 0, 1),
}
NARROW = ("box", "bell", "tent")
# What a feature of two variables lies along, and a factor that keeps it from being a convolution.
COURSES = {
    "echo": lambda t, s: (t - s, 1 + s / 2),
    "drifting": lambda t, s: (t - s + 0.03 * np.sin(5 * t), 1),
    "imprint": lambda t, s: (s, np.exp(s - t)),
    "switch": lambda t, s: (t, np.sqrt(np.abs(s - 0.2))),
    "passing": lambda t, s: (t - s, np.maximum(0.1 - np.abs(s - 0.2), 0) * 10),
}
# The narrowest features that the manual promises to find, against the span.
NARROWEST = {"lag": 1e-5} | dict.fromkeys(COURSES, 2e-4)

# Damping ratios: none, light, just either side of critical, and heavy.
DAMPINGS = (0.0, 1e-3, 0.03, 0.3, 1 - 1e-9, 1.0, 1 + 1e-4, 5.0)


class Line(NamedTuple):
    """A resonance, with its angular frequency in units of 1 / T."""

    given_as: str
    omega: float
    damping: float

    def kernel(self, T):
        """Its integral is of the order of T / ω, like that of a kernel of size one."""
        omega, decay = self.omega / T, self.damping * self.omega / T
        if self.given_as == "Lorentz":
            return Lorentz(omega, 2 * decay) / omega
        if self.given_as == "Poles":
            return Poles([1], [complex(-decay, omega)])
        return Convolution(lambda r: np.exp(-decay * r) * np.cos(omega * r))


class Term(NamedTuple):
    """A smooth kernel of the generator, or none, with a feature on it. Times are shares of T."""

    kind: str | None
    exponent: float
    time: float
    derivative: str | None
    region: str
    block: int
    strength: float
    profile: str | None
    course: str
    place: float
    width: float
    height: float
    lines: tuple[Line, ...] = ()

    def kernel(self, T, start=0.0):
        return sum((line.kernel(T) for line in self.lines), self._without_lines(T, start) or 0)

    def _without_lines(self, T, start):
        smooth = self.kind and KERNELS[self.kind](self.exponent, self.time * T, T)
        if self.kind and start and not smooth.is_convolution:
            smooth = Kernel(lambda t, s, f=smooth: f(t - start, s - start))
        if self.profile is None:
            return smooth

        def feature(x):
            return self.height * PROFILES[self.profile]((x - self.place) / self.width)

        def along_course(t, s):
            x, factor = COURSES[self.course]((t - start) / T, (s - start) / T)
            return factor * feature(x)

        rough = Kernel(along_course)
        if self.course == "lag":
            rough = Convolution(lambda r: feature(r / T))
        return rough + (smooth or 0)

    def __str__(self):
        feature = self.profile and f"{self.course}-{self.profile}@{self.place:.3f}+{self.width:.0e}"
        lines = (f"{line.given_as}({line.omega:.3g},{line.damping:.10g})" for line in self.lines)
        return "/".join(filter(None, (self.kind, feature, *lines, self.derivative)))


def draw_term(random, times):
    """The feature is weak enough to amplify nothing, and often begins at a point of the grid."""
    profile = random.choice([None, None, *PROFILES])
    kind = random.choice(list(KERNELS) + [None] * 5 * bool(profile))
    derivative = random.choice([None, None, "caputo", "riemann-liouville"])
    derivative = None if kind in PLAIN_ONLY else derivative
    course = random.choice(["lag"] * len(COURSES) + list(COURSES))
    place = random.uniform(0.05, 0.7)
    m = np.searchsorted(times, place) - 1
    # A convolution's feature may be as narrow as any step; others as the step where they lie.
    step = random.choice(list(np.diff(times))) if course == "lag" else times[m + 1] - times[m]
    width = max(step, NARROWEST[course]) * random.choice([1.001, 1.5, 3])
    is_impulse = profile in NARROW and not derivative
    return Term(
        kind=kind,
        exponent=round(random.uniform(0.1, 0.9), 2),
        time=log_uniform(random, 0.01, 3),
        derivative=derivative,
        region=random.choice(["everywhere", "far"]),
        block=random.randrange(2),
        strength=log_uniform(random, 0.1, 1),
        profile=profile,
        course=course,
        place=random.choice([place, times[m] if times[m] > 0.01 else place]),
        width=width,
        height=log_uniform(random, 1e-6, 0.3) / (width if is_impulse else 1),
    )


def with_lines(random, term, fastest):
    """Every other term gains resonances up to the frequency `fastest`, or gives way to them."""
    lines = []
    for _ in range(random.choice([0, 0, 1, 2])):
        given_as = random.choice(["Lorentz", "Poles", "Convolution"])
        # Quadrature must follow each period of a user's function.
        omega = log_uniform(random, 1, min(fastest, 300) if given_as == "Convolution" else fastest)
        lines.append(Line(given_as, omega, random.choice(DAMPINGS)))
    if lines and random.random() < 0.6:
        term = term._replace(profile=None, kind=random.choice([None, term.kind]))
    return term._replace(lines=tuple(lines))
