"""The jobs that users bring: each is a problem, its times, and the degree in time."""

from collections.abc import Callable
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from ufl import curl, dev, div, dx, grad, inner, sym

import evodg
from evodg import kernels

# The shear modulus falls from 1 to 1/40 over eight decades, in equal ratios.
LEVELS = 40.0 ** -np.linspace(0, 1, 10)
SHEAR = kernels.Prony(-np.diff(LEVELS), 10.0 ** np.arange(-4, 5), constant=LEVELS[-1])
ZENER = kernels.Prony([0.2], [0.05], constant=0.8)


class Job(NamedTuple):
    problem: evodg.Problem
    times: np.ndarray
    q: int
    static: ufl.Form | None = None  # the matrix of its problem in space
    walls: Callable = lambda x: np.full(x.shape[1], True)


def clamp(x):
    return np.isclose(x[0], 0)


def creep(cells, bulk=2.0, mixed=False, steps=31, lengths=(4.0, 1.0, 1.0)):
    """A cantilever under a constant load at its end, on P2 or on Taylor-Hood elements."""
    domain = mesh.create_box(MPI.COMM_WORLD, [np.zeros(3), np.array(lengths)], cells)
    parts = [element("P", "tetrahedron", 2, shape=(3,)), element("P", "tetrahedron", 1)]
    space = fem.functionspace(domain, mixed_element(parts) if mixed else parts[0])
    bulk = fem.Constant(domain, bulk)
    if mixed:
        (u, p), (w, r) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
        elastic = -(p * div(w) + div(u) * r + p * r / bulk) * dx
    else:
        u, w = ufl.TrialFunction(space), ufl.TestFunction(space)
        elastic = bulk * div(u) * div(w) * dx
    shear = 2 * inner(dev(sym(grad(u))), dev(sym(grad(w)))) * dx
    tip = mesh.locate_entities_boundary(domain, 2, lambda x: np.isclose(x[0], lengths[0]))
    ds = ufl.Measure("ds", domain, subdomain_data=mesh.meshtags(domain, 2, tip, 1))
    problem = evodg.Problem(
        A=elastic,
        memory=[evodg.Memory(SHEAR, shear, derivative="riemann-liouville")],
        F=-1e-4 * w[2] * ds(1),
        bcs=[evodg.Dirichlet(space.sub(0) if mixed else space, clamp)],
    )
    return Job(problem, np.append(0, np.logspace(-5, 5, steps)), 2, elastic + shear, clamp)


def subdiffusion(cells):
    """A fractional equation of order 1/2 on the unit square, from a smooth bump."""
    domain = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells)
    space = fem.functionspace(domain, ("P", 2))
    u, w = ufl.TrialFunction(space), ufl.TestFunction(space)
    mass, stiffness = u * w * dx, inner(grad(u), grad(w)) * dx
    problem = evodg.Problem(
        A=stiffness,
        memory=[evodg.Memory(kernels.Fractional(0.5), mass, derivative="caputo")],
        bcs=[evodg.Dirichlet(space)],
        initial=lambda x: 16 * x[0] * (1 - x[0]) * x[1] * (1 - x[1]),
    )
    return Job(problem, evodg.graded(1, 48, 8), 4, mass + stiffness)


def zener_wave(cells, steps=25, q=4):
    """The velocity of a pulse in a Zener solid, on spectral elements whose mass is diagonal."""
    domain = mesh.create_unit_square(MPI.COMM_WORLD, cells, cells, mesh.CellType.quadrilateral)
    space = fem.functionspace(domain, ("Q", 4))
    v, w = ufl.TrialFunction(space), ufl.TestFunction(space)
    lumped = dx(metadata={"quadrature_rule": "GLL", "quadrature_degree": 7})
    problem = evodg.Problem(
        M0=v * w * lumped,
        memory=[evodg.Memory(ZENER, inner(grad(v), grad(w)) * lumped)],
        initial=lambda x: np.exp(-((x[0] - 0.45) ** 2 + (x[1] - 0.4) ** 2) / 0.05**2),
    )
    return Job(problem, np.linspace(0, 1, steps + 1), q)


def eddy_currents(cells, degree=1):
    """An alternating current in a conductor with a power-law memory, between perfect walls."""
    domain = mesh.create_unit_cube(MPI.COMM_WORLD, cells, cells, cells)
    space = fem.functionspace(domain, ("N1curl", degree))
    E, w = ufl.TrialFunction(space), ufl.TestFunction(space)
    t, x = fem.Constant(domain, 0.0), ufl.SpatialCoordinate(domain)
    current = ufl.as_vector([0.5 - x[1], x[0] - 0.5, x[0] * x[2]])
    problem = evodg.Problem(
        M0=inner(E, w) * dx,
        A=inner(curl(E), curl(w)) * dx,
        memory=[evodg.Memory(kernels.PowerLaw(0.5), inner(E, w) * dx)],
        F=ufl.sin(6 * t) * inner(current, w) * dx,
        time=t,
        bcs=[evodg.Dirichlet(space)],
    )
    return Job(problem, np.linspace(0, 1, 11), 2)
