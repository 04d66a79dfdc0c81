"""Point sources and pins on all ranks, as JSON for test_sources.py."""

import json

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.special import k0
from small_problems import Scalar

import evodg
from evodg import Dirichlet, PointSource, Problem, Signal

comm = MPI.COMM_WORLD
SOURCES = {"in a cell": (0.52, 0.47, 0.56), "on a facet": (0.5, 0.47, 0.56), "vertex": (0.5,) * 3}


def green(dim, r, kappa):
    """Of κ² − Δ."""
    if dim == 2:
        return k0(kappa * r) / (2 * np.pi)
    return np.exp(-kappa * r) / (2 * kappa if dim == 1 else 4 * np.pi * r)


def errors(dim, cells):
    """For each source, the largest relative error at some points. The boundary values are exact."""
    make = mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube
    V = fem.functionspace(make[dim - 1](comm, *[cells] * dim), ("P", 2))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    form = (4 * u * v + ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx
    receivers, found = np.random.default_rng(0).uniform(0.05, 0.25, (12, dim)), []
    for point in SOURCES.values():

        def exact(x, point=point):
            return green(dim, np.linalg.norm(x[:dim].T - point[:dim], axis=1) + 1e-300, 2)

        source, probes = PointSource(V, point[:dim], 1), evodg.Probes(points=receivers)
        problem = Problem(M1=form, sources=source, bcs=Dirichlet(V, value=exact))
        evodg.solve(problem, [0, 1], q=0, probes=probes, tol=1e-13)
        values = np.array([probes[column][-1] for column in probes.columns[1:]])
        found.append(abs(values / exact(receivers.T) - 1).max())
    return found


def pinned():
    """Which unknowns are held, with a vertex that all ranks may share."""
    square = mesh.create_unit_square(comm, 4, 4)
    V = fem.functionspace(square, ("DG", 1))
    mass = ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.dx
    pins = Dirichlet(V, value=lambda x: 1 + x[0], points=[(0.5, 0.5), (0.75, 0.25)])
    probes = evodg.Probes(points=[(0.5, 0.5), (0.4, 0.45), (0.55, 0.6), (0.7, 0.22)])
    evodg.solve(Problem(M1=mass, bcs=pins), [0, 1], q=0, probes=probes)
    return [probes[column][-1] for column in probes.columns[1:]]


def messages():
    """What each rank is told of a fault that only the last one has."""
    rod, is_last = Scalar(6, comm), comm.rank == comm.size - 1
    V, g = rod.space, Signal(rod.time, lambda t: np.nan if is_last and t > 0.5 else t)
    faults = [
        {"F": g * rod.p * ufl.dx},
        {"M1": g * rod.u * rod.p * ufl.dx},
        {"bcs": Dirichlet(V, value=g)},
        {"sources": PointSource(V, 0.1, g)},
        {"sources": [PointSource(V, 2, 1)] * is_last},
        {"bcs": Dirichlet(V, points=[] if is_last else [0])},
    ]
    for fault in faults:
        message = None
        try:
            evodg.solve(Problem(M0=rod.mass(), **fault), [0, 0.5, 1])
        except evodg.EvodgError as error:
            message = str(error)
        yield comm.allgather(message)


sizes = {1: (8, 16), 2: (8, 16), 3: (4, 8)}
report = {
    "errors": [[errors(dim, cells) for cells in sizes[dim]] for dim in sizes],
    "pinned": pinned(),
    "messages": list(messages()),
}
if comm.rank == 0:
    print(json.dumps(report))
