"""Regions, materials and units."""

import math
from typing import NamedTuple

import numpy as np

# Of the coordinates x in the unit cube. Dirichlet data act at x[0] = 0, and the wall is at 1.
# The odd bounds miss the midpoints of cells, where rounding would decide.
REGIONS = {
    "nowhere": lambda x: x[0] < 0,
    "everywhere": lambda x: x[0] > 0,
    "near": lambda x: x[0] < 0.3401,
    "far": lambda x: x[0] > 0.6001,
    "anchored": lambda x: (x[0] < 0.4501) & (x[1] < 0.7001),
    "floating": lambda x: (abs(x[0] - 0.6) < 0.2001) & (abs(x[1] - 0.55) < 0.2501),
}


class Medium(NamedTuple):
    """The material without units. Arrays have a value for each cell."""

    contrast: np.ndarray  # 1 outside the inclusion
    inertia: np.ndarray  # 0 where M0 vanishes, and 1 elsewhere
    rate: float  # a diffusivity, or the like
    bulk: float  # λ / μ


class Units(NamedTuple):
    """The sizes of the box, of the run, and of each field and each equation."""

    length: float
    time: float
    fields: tuple[float, ...]
    equations: tuple[float, ...]


def log_uniform(random, low, high):
    """A number of three digits, so that a description states it exactly."""
    return float(f"{math.exp(random.uniform(math.log(low), math.log(high))):.3g}")


def si(length, time, fields, power):
    """Units in which each field times its equation is the same `power` per volume."""
    return Units(length, time, fields, tuple(power / field for field in fields))


def draw_units(random, kind, physical):
    """Units of this kind, for a family whose SI units are `physical`."""
    if kind == "SI":
        return physical

    def draw(decades):
        return log_uniform(random, 10.0**-decades, 10.0**decades) if kind == "extreme" else 1.0

    fields, equations = (tuple(draw(15) for _ in physical.fields) for _ in range(2))
    return Units(draw(8), draw(12), fields, equations)
