"""A relaxation test of a polymer strip with a hole, which cools while the grips hold it stretched.

    div σ = 0,    σ = K div u I + 2 ∫ G(ξ(t) - ξ(s)) dev dε(s),    ξ' = 1 / a(T)

The shear modulus G is a made-up Prony series, and a(T) is the shift of Williams, Landel and Ferry.
As the strip cools, its clock ξ all but stops, and the force stays far above that of a warm strip.
Thermal strain is left out. An eighth of the strip is meshed. Units are mm, s, MPa and °C.

    mpirun -n 2 python demos/cooling_part.py
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import gmsh
import numpy as np
import ufl
from dolfinx import fem
from matplotlib.figure import Figure
from matplotlib.image import imread
from scipy.interpolate import CubicSpline

import evodg
from evodg import Dirichlet, kernels

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--small", action="store_true", help="run for a few seconds only")
parser.add_argument("--output", type=Path, default=Path("results"), help="folder for the results")
options = parser.parse_args()
cell_size, degree, steps = (4.0, 1, 12) if options.small else (2.0, 2, 36)
stem, comm = options.output / "cooling_part", MPI.COMM_WORLD
length, width, thickness, radius = 30.0, 10.0, 2.0, 4.0  # of the eighth
stretch, bulk, end = 0.01, 2500.0, 1e4
G = kernels.Prony([300, 250, 200, 120, 60, 25], np.logspace(-1, 4, 6), constant=20)


def write_mesh(path):
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    shapes = gmsh.model.occ
    strip = shapes.addBox(0, 0, 0, length, width, thickness)
    shapes.cut([(3, strip)], [(3, shapes.addCylinder(0, 0, 0, 0, 0, thickness, radius))])
    shapes.synchronize()
    gmsh.option.setNumber("Mesh.MeshSizeMax", cell_size)
    gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 72 / cell_size)
    gmsh.option.setNumber("Mesh.ElementOrder", degree)
    gmsh.model.mesh.generate(3)
    path.parent.mkdir(parents=True, exist_ok=True)
    gmsh.write(str(path))
    gmsh.finalize()


def temperature(t):
    return 60 + 30 * np.exp(-t / 100)


def rate(t):
    warmth = temperature(t) - 90
    return 10 ** (8.86 * warmth / (101.6 + warmth))


def plane(axis, place):
    return lambda x: np.isclose(x[axis], place)


if comm.rank == 0:
    write_mesh(stem.with_suffix(".msh"))
comm.barrier()
V = fem.functionspace(evodg.read_mesh(stem.with_suffix(".msh")).mesh, ("P", degree, (3,)))
u, w, U = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)

# The reduced time that is still to come keeps its digits where the clock is slow.
knots = -np.append(np.geomspace(end, 0.1, 2000), 0)
to_come = CubicSpline(knots, rate(-knots)).antiderivative()
cooling = kernels.Kernel(lambda t, s: G(to_come(-s), to_come(-t)))


def deviator(u):
    return 2 * ufl.dev(ufl.sym(ufl.grad(u)))


shear = evodg.Memory(cooling, ufl.inner(deviator(u), ufl.grad(w)) * ufl.dx, derivative="inside")
grip = Dirichlet(V, plane(0, length), [stretch * length, 0, 0])
problem = evodg.Problem(
    A=bulk * ufl.div(u) * ufl.div(w) * ufl.dx,
    memory=[shear],
    bcs=[grip, *(Dirichlet(V.sub(axis), plane(axis, 0)) for axis in range(3))],
    unknown=U,
    names=["displacement"],
)
s = deviator(shear.value)
fields = {"stress": s + bulk * ufl.div(U) * ufl.Identity(3), "von Mises": ufl.sqrt(1.5 * s**2)}

times = np.append(0, np.geomspace(0.01, end, steps + 1))
points, force = {"hole": (0, radius, 0)}, {"force": evodg.Reaction(grip)}
probes = evodg.Probes(stem.with_suffix(".csv"), points, force, times=times[1:], fields=fields)
output = evodg.Output(stem.with_suffix(".xdmf"), every=3, fields=fields)
solution = evodg.solve(problem, times, q=2, output=output, probes=probes)

evodg.plot(solution, f"{stem}_stress.png", field="von Mises", edges=True, size=(800, 500))
if comm.rank == 0:
    t, pull, peak = probes.times, 4 * probes["force_x"], probes["von Mises@hole"]
    figure = Figure(figsize=(6.4, 6), layout="constrained")
    axes = figure.subplot_mosaic("pp;fs", height_ratios=(3, 2))
    axes["p"].imshow(imread(f"{stem}_stress.png"))
    axes["p"].set_axis_off()
    axes["f"].loglog(t, pull, label="cooling")
    axes["f"].loglog(t, pull[0] * G(t, 0) / G(t[0], 0), "--", color="0.4", label="G(t) at 90 °C")
    axes["f"].set(xlabel="time [s]", ylabel="force at the grip [N]")
    axes["f"].legend()
    axes["s"].semilogx(t, peak)
    axes["s"].set(xlabel="time [s]", ylabel="von Mises at the hole [MPa]")
    figure.savefig(stem.with_suffix(".png"), dpi=120)
    print(f"The force falls from {pull[0]:.4g} N to {pull[-1]:.4g} N")
    print(f"Wrote {stem}.xdmf, .csv, .png and _stress.png")
