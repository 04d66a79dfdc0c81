"""A 3D cantilever sags under its own weight, rings down and creeps. Its modulus is a table.

    ρ ∂t v - div (E * C ε(v)) = ρ g

E(t) is a Prony series fitted to the table, and C is Hooke's tensor for a modulus of 1. The
velocity v is the only unknown; stress and displacement are integrals of it. Units are mm, s, tonne
and MPa. Without a table the demo writes a synthetic one: a formula with added noise.
Equal steps follow ten swings. Then the steps grow up to the table's last time; being longer than a
swing, they damp whatever ringing is left.

    mpirun -n 2 python demos/viscoelastic_beam.py [table.csv]
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure

import evodg
from evodg import kernels

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("table", nargs="?", type=Path, help="relaxation modulus against time")
parser.add_argument("--columns", nargs=2, help="names or numbers of time and modulus")
parser.add_argument("--scale", nargs=2, type=float, default=(1, 1), help="factors to s and MPa")
parser.add_argument("--small", action="store_true", help="run for a few seconds only")
parser.add_argument("--output", type=Path, default=Path("results"), help="folder for the results")
options = parser.parse_args()
cells, swings, creep_steps = ([4, 1, 1], 2, 12) if options.small else ([10, 1, 2], 10, 40)
stem, comm = options.output / "viscoelastic_beam", MPI.COMM_WORLD
length, height = 200.0, 10.0
density, gravity, poisson = 1.2e-9, 9810.0, 0.35

table = options.table or Path(f"{stem}_synthetic_modulus.csv")
if comm.rank == 0 and not options.table:
    t = np.geomspace(1e-5, 1e5, 121)
    formula = 300 + 1200 * kernels.MittagLeffler(0.4, 100)(t, 0) + 900 * np.exp(-t / 4e-3)
    noisy = formula * np.random.default_rng(0).normal(1, 0.003, t.size)
    table.parent.mkdir(parents=True, exist_ok=True)
    header = "# Synthetic: no real material\nt,E\ns,MPa"
    np.savetxt(table, np.c_[t, noisy], "%.5g", ",", header=header, comments="")
comm.barrier()
columns = options.columns and [int(c) if c.isdigit() else c for c in options.columns]
try:
    modulus = kernels.from_table(table, columns=columns, scale=options.scale)
except evodg.EvodgError as error:
    raise SystemExit(error if comm.rank == 0 else 1) from None
if comm.rank == 0:
    print(modulus.fit, flush=True)
    modulus.fit.plot(f"{stem}_fit.png")

beam = mesh.create_box(comm, [[0, 0, 0], [length, 20, height]], cells, mesh.CellType.hexahedron)
V = fem.functionspace(beam, ("Q", 2, (3,)))
v, w = ufl.TrialFunction(V), ufl.TestFunction(V)
ratio = poisson / (1 - 2 * poisson)
stress = (ufl.sym(ufl.grad(v)) + ratio * ufl.div(v) * ufl.Identity(3)) / (1 + poisson)

mass = density * ufl.inner(v, w) * ufl.dx
solid = evodg.Memory(modulus, ufl.inner(stress, ufl.grad(w)) * ufl.dx)
clamp = evodg.Dirichlet(V, lambda x: np.isclose(x[0], 0))
weight = -density * gravity * w[2] * ufl.dx
problem = evodg.Problem(M0=mass, memory=[solid], F=weight, bcs=[clamp], names=["velocity"])
travel = evodg.Memory(kernels.Fractional(1), mass)  # the integral of v, for the output alone
fields = {"displacement": travel.value, "stress": ufl.replace(stress, {v: solid.value})}

period = 6.19 * length**2 / height * np.sqrt(density / modulus(0, 0))  # of a slender beam
ringing = np.linspace(0, swings * period, 16 * swings + 1)
end = max(modulus.fit.times[-1], 100 * ringing[-1])
times = np.r_[ringing, np.geomspace(ringing[-1], end, creep_steps + 1)[1:]]
probes = evodg.Probes(stem.with_suffix(".csv"), {"tip": (length, 10, height / 2)}, fields=fields)
output = evodg.Output(stem.with_suffix(".xdmf"), every=2, fields=fields)
solution = evodg.solve(problem, times, q=2, output=output, probes=probes)

sag = -probes["displacement_z@tip"]
warp = 0.2 * length / sag[-1]
evodg.plot(solution, f"{stem}_shape.png", field="displacement", warp=warp, edges=True)
if comm.rank == 0:
    # Beam theory with the modulus of the moment, which is close wherever that changes slowly.
    relaxed = np.maximum(modulus(times, 0), 1e-3 * modulus.fit.values.max())
    estimate = 1.5 * density * gravity * length**4 / (height**2 * relaxed)
    figure = Figure(figsize=(6.4, 3.6), layout="constrained")
    early, late = figure.subplots(1, 2)
    early.plot(ringing, sag[: len(ringing)])
    early.set(title="Ringing", xlabel="time [s]", ylabel="sag of the tip [mm]")
    late.semilogx(times[1:], sag[1:], label="3D")
    late.semilogx(times[1:], estimate[1:], "--", color="0.4", label="beam theory with E(t)")
    late.set(title="Creep", xlabel="time [s]")
    late.legend()
    figure.savefig(stem.with_suffix(".png"), dpi=120)
    print(f"The tip has sagged by {sag[-1]:.4g} mm at t = {end:.3g} s")
    print(f"Beam theory with E(t) gives {estimate[-1]:.4g} mm")
    print(f"Wrote {stem}.xdmf, .csv, .png, _shape.png and _fit.png")
