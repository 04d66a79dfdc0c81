"""Two phases separate and coarsen slowly: the fractional Allen–Cahn equation in 2D.

    D^α u = ε² Δu + u - u³ in the unit square,    with no flux through its boundary

D^α is Caputo's derivative. From a few faint waves, u grows towards ±1, with interfaces of width ε.
The energy ∫ ε² |grad u|² / 2 + (1 - u²)² / 4 falls, ever more slowly.

    mpirun -n 2 python demos/allen_cahn.py
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dx, grad, inner

import evodg
from evodg import kernels

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--small", action="store_true", help="run for a few seconds only")
parser.add_argument("--output", type=Path, default=Path("results"), help="folder for the results")
options = parser.parse_args()
n, epsilon, T, steps = (16, 0.05, 1.0, 3) if options.small else (128, 0.01, 20.0, 30)
stem, comm = options.output / "allen_cahn", MPI.COMM_WORLD
alpha = 0.7

V = fem.functionspace(mesh.create_unit_square(comm, n, n), ("P", 1))
U, v = fem.Function(V), ufl.TestFunction(V)


def waves(x):
    amplitudes = np.random.default_rng(3).normal(0, 0.02, (9, 9))
    amplitudes[0, 0] = 0
    along, across = (np.cos(np.pi * np.outer(np.arange(9), own)) for own in x[:2])
    return np.einsum("ij,ip,jp->p", amplitudes, along, across)


problem = evodg.Problem(
    unknown=U,
    memory=[evodg.Memory(kernels.Fractional(1 - alpha), U * v * dx, derivative="caputo")],
    A=epsilon**2 * inner(grad(U), grad(v)) * dx,
    F=(U - U**3) * v * dx,
    initial=waves,
)
energy = (epsilon**2 * inner(grad(U), grad(U)) / 2 + (1 - U**2) ** 2 / 4) * dx
probes = evodg.Probes(stem.with_suffix(".csv"), functionals={"energy": energy})
times = evodg.graded(T, steps, 2)
solution = evodg.solve(problem, times, q=2, output=stem.with_suffix(".xdmf"), probes=probes)

evodg.plot(solution, stem.with_suffix(".png"), limits=(-1, 1), size=(640, 600))
if comm.rank == 0:
    print(solution.stats)
    print(f"The energy fell from {probes['energy'][0]:.4f} to {probes['energy'][-1]:.4f}")
    print(f"Wrote {stem}.xdmf, .csv and .png")
