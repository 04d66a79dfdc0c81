"""A plate of two materials swings between supports. Prints what must not depend on the ranks."""

import json
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner, sym

import evodg
from evodg import Dirichlet, Memory, Reaction, kernels

plate = mesh.create_unit_square(MPI.COMM_WORLD, 4, 3)
V = fem.functionspace(plate, ("P", 2, (2,)))
v, w, U = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
t, x = fem.Constant(plate, 0.0), ufl.SpatialCoordinate(plate)
DENSITY, modulus = 3.0, ufl.conditional(x[0] < 0.5, 1.0, 10.0)
mass = inner(v, w) * dx
solid = Memory(kernels.Prony([1], [0.3], 1), modulus * inner(sym(grad(v)), grad(w)) * dx)
drag = Memory(kernels.Kernel(lambda t, s: (1 + s) * np.exp(s - t)), mass, "inside")
bcs = [
    Dirichlet(V, lambda x: np.isclose(x[0], 0)),
    Dirichlet(V.sub(1), lambda x: np.isclose(x[1], 0), 0.1 * t),  # It shares a corner.
    Dirichlet(V.sub(0), points=[(1, 1)]),
]
problem = evodg.Problem(
    M0=DENSITY * mass,
    M1=t * inner(v, w) * dx,
    memory=[solid, drag],
    F=ufl.cos(t) * w[1] * dx,
    sources=[evodg.PointSource(V, (0.02, 0.4), ufl.as_vector([t, 2]))],
    bcs=bcs,
    time=t,
    unknown=U,
    past=evodg.Past([-1, 0], ufl.as_vector([x[0] * (1 - x[0]), 0 * t]), initial=0),
)
stress = modulus * sym(grad(solid.value))
forces = {name: Reaction(bc) for name, bc in zip(("wall", "floor", "pin"), bcs, strict=True)}
integrals = {f"drag{i}": (t * U[i] + drag.value[i]) * dx for i in range(2)}
integrals |= {f"momentum{i}": DENSITY * U[i] * dx for i in range(2)}

# At the stages of q = 2, where Radau's weights integrate the rate of the momentum exactly.
root, grid = np.sqrt(6), np.linspace(0, 1, 5)
nodes, weights = np.array([4 - root, 4 + root, 10]) / 10, np.array([16 - root, 16 + root, 4]) / 36
times = np.append(0, grid[:-1, None] + nodes / 4)
fields = {"stress": stress}
probes = evodg.Probes(
    None, [(0.5, 1 / 3), (0.9, 0.2)], forces | integrals, times=times, fields=fields
)
output = evodg.Output(Path(sys.argv[1]), times=[0.6], fields=fields)
solution = evodg.solve(problem, grid, q=2, probes=probes, output=output)

applied = probes["wall"] + np.c_[probes["pin"] + times, probes["floor"] + np.cos(times) + 2]
applied -= np.c_[probes["drag0"], probes["drag1"]]
impulses = np.einsum("i,nic->nc", weights / 4, applied[1:].reshape(4, 3, 2))
changes = np.diff(np.c_[probes["momentum0"], probes["momentum1"]][::3], axis=0)
energy = fem.assemble_scalar(fem.form(inner(final := solution.field("stress"), final) * dx))
energy = plate.comm.allreduce(energy)
if plate.comm.rank == 0:
    series = [probes[column].tolist() for column in probes.columns]
    print(json.dumps([abs(impulses - changes).max() / abs(changes).max(), energy, series]))
