"""The equations, without units: the weight of each block of a space in each operator."""

from collections.abc import Callable
from typing import NamedTuple

from differential import spaces
from differential.coefficients import Units, si


class Equation(NamedTuple):
    """`passive` has the symmetric blocks, to which memory or a switch may add without gain."""

    M0: dict
    A: dict
    passive: dict
    elastic: dict | None = None  # acts on the time integral of the field


class Family(NamedTuple):
    equation: Callable
    space: Callable
    degrees: dict[int, tuple[int, ...]]  # by dimension
    si: Units
    from_rest: bool = False  # A pulse would break a constraint, or M0 would not see it.
    clamped: bool = False  # Held on a second side, since a thin cantilever is nearly singular.


SKEW = {"derivative": 1, "adjoint": 1}


def diffusion(m):
    stiffness = {"stiffness": m.rate * m.contrast}
    return Equation({"mass": m.inertia}, stiffness, stiffness | {"mass": 1})


def transport(m):
    """The contrast is in the capacity."""
    A = {"stiffness": m.rate, "drift": min(1, 10 * m.rate)}
    return Equation({"mass": m.inertia * m.contrast}, A, {"stiffness": m.rate, "mass": m.contrast})


def wave(m):
    """Where the first field has no inertia it is damped, and the equation is parabolic."""
    M0 = {"mass": m.inertia, "flux mass": 1 / m.contrast}
    return Equation(M0, SKEW | {"mass": 1 - m.inertia}, M0 | {"mass": 1})


def darcy(m):
    resistance = {"flux mass": 1 / (m.rate * m.contrast)}
    return Equation({"mass": m.inertia}, SKEW | resistance, resistance | {"mass": 1})


def creep(m):
    shear = {"shear": m.contrast}
    return Equation({}, shear | {"bulk": m.bulk * m.contrast}, shear)


def vibration(m):
    """For the velocity."""
    shear = {"shear": m.rate * m.contrast}
    elastic = shear | {"bulk": m.bulk * shear["shear"]}
    return Equation({"mass": m.inertia}, {}, shear | {"mass": 1}, elastic)


def stokes(m):
    shear = {"shear": m.rate * m.contrast}
    return Equation({"mass": m.inertia}, shear | {"pressure": 1, "dilation": 1}, shear)


def biot(m):
    """The contrast is in the permeability."""
    passive = {"shear": 1, "seepage": m.rate * m.contrast}
    return Equation({"dilation": 1, "storage": 0.1 * m.inertia}, passive | {"pressure": 1}, passive)


def total_pressure(m):
    """Biot's equations in three fields, with the contrast in the skeleton."""
    compliance = 1 / (m.bulk * m.contrast)
    M0 = {"storage": 0.1 * m.inertia + compliance, "squeezing": compliance}
    passive = {"shear": m.contrast, "seepage": m.rate}
    A = {"pressure": 1, "dilation": 1, "compliance": compliance, "swelling": compliance}
    return Equation(M0, A | passive, passive)


ANY = {1: (1, 2), 2: (1, 2), 3: (1,)}
SOLID = {2: (2,), 3: (1, 2)}
STABLE = {2: (2,), 3: (2,)}

COPPER = si(0.01, 1.0, (100.0,), 3.4e10)
SOLUTE = si(1e-4, 10.0, (1e-3,), 1e-7)
WATER = si(0.15, 1e-4, (1e5, 0.067), 4.4e4)
LIGHT = si(3e-6, 1e-14, (1e6, 2.65e3), 8.9e14)
AQUIFER = si(1e3, 1e7, (1e6, 1e-7), 1e-4)
CONCRETE = si(10.0, 1e9, (1e-3,), 1e2)
STEEL = si(1.0, 3e-4, (0.1,), 2.6e5)
MANTLE = si(1e6, 1e15, (1e-9, 1e6), 1e-9)
CLAY = Units(10.0, 1e8, (1e-2, 1e4), (1e3, 1e-11))
ROCK = Units(100.0, 1e6, (1e-2, 1e6, 1e6), (1e4, 1e-4, 1e-10))

FAMILIES = {
    "diffusion": Family(diffusion, spaces.scalar, ANY | {3: (1, 2)}, COPPER),
    "transport": Family(transport, spaces.scalar, ANY, SOLUTE),
    "grad-wave": Family(wave, spaces.grad, ANY, WATER),
    "div-wave": Family(wave, spaces.div, ANY, WATER),
    "curl-wave": Family(wave, spaces.curl, {2: (1, 2), 3: (1,)}, LIGHT),
    "darcy": Family(darcy, spaces.div, ANY, AQUIFER, from_rest=True),
    "creep": Family(creep, spaces.solid, SOLID, CONCRETE, from_rest=True, clamped=True),
    "vibration": Family(vibration, spaces.solid, SOLID, STEEL, clamped=True),
    "stokes": Family(stokes, spaces.taylor_hood, STABLE, MANTLE, from_rest=True, clamped=True),
    "biot": Family(biot, spaces.taylor_hood, STABLE, CLAY, from_rest=True, clamped=True),
    "nested-biot": Family(total_pressure, spaces.nested, STABLE, ROCK, True, True),
}
