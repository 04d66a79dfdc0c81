"""A Ricker point force in rock of constant Q, against the closed form. Plane strain, in SI units.

    ρ ∂t v - div (E * C ε(v)) = f(t) δ(x) e_y,    E(t) = (ω0 t)^(-2γ) / Γ(1 - 2γ),    tan πγ = 1 / Q

By symmetry a quarter of the plane takes a quarter of the force. The run ends before any echo.
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from scipy.special import kv

import evodg

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--small", action="store_true", help="run for a few seconds only")
parser.add_argument("--output", type=Path, default=Path("results"), help="folder for the results")
options, comm = parser.parse_args(), MPI.COMM_WORLD
(cells, steps), stem = (8, 16) if options.small else (30, 100), options.output / Path(__file__).stem
rho, vp, vs, Q, f0 = 2200.0, 3000.0, 1700.0, 20.0, 10.0  # kg/m³, m/s, m/s, 1, Hz
gamma, omega0 = np.arctan(1 / Q) / np.pi, 2 * np.pi * f0
receivers = [(100, 290), (350, 350), (550, 90)]  # m


def ricker(t):  # N/m
    return 1e9 * (1 - 2 * (a := (np.pi * (f0 * t - 1.3)) ** 2)) * np.exp(-a)


def exact(x, y, t):
    """v_y as a Fourier series of period 8 s: the elastic Green's function, with complex speeds."""
    s, r = 2j * np.pi * np.arange(1, 400) / 8, np.hypot(x, y)
    p, q, cos2 = *(s * r / (c * (s / omega0) ** gamma) for c in (vp, vs)), (y / r) ** 2
    G = cos2 * p**2 * kv(0, p) + (1 - cos2) * q**2 * kv(0, q)
    G += (2 * cos2 - 1) * (p * kv(1, p) - q * kv(1, q))
    force = np.fft.rfft(ricker(np.arange(4096) * 8 / 4096))[1:400] / 2048
    return (np.exp(np.outer(t, s)) @ (force * G / (2 * np.pi * rho * s * r**2))).real


rock = mesh.create_rectangle(comm, [[0, 0], [1200, 1200]], [cells] * 2, mesh.CellType.quadrilateral)
V, t = fem.functionspace(rock, ("Q", 4, (2,))), fem.Constant(rock, 0.0)
v, w = ufl.TrialFunction(V), ufl.TestFunction(V)
hooke = 2 * vs**2 * ufl.sym(ufl.grad(v)) + (vp**2 - 2 * vs**2) * ufl.div(v) * ufl.Identity(2)
E = omega0 ** (-2 * gamma) * evodg.kernels.Fractional(1 - 2 * gamma)
problem = evodg.Problem(
    M0=rho * ufl.inner(v, w) * ufl.dx,
    memory=[evodg.Memory(E, rho * ufl.inner(hooke, ufl.grad(w)) * ufl.dx)],
    sources=[evodg.PointSource(V, (0, 0), [0, evodg.Signal(t, ricker) / 4])],
    bcs=[evodg.Dirichlet(V.sub(0), lambda x: x[0] * x[1] < 1e-6)],  # v_x = 0 on both axes
    time=t,
    names=["v"],
)
probes, output = evodg.Probes(f"{stem}.csv", receivers), evodg.Output(f"{stem}.xdmf", every=4)
evodg.solve(problem, np.linspace(0, 0.6, steps + 1), q=2, output=output, probes=probes)
if comm.rank == 0:
    figure, fine = Figure(figsize=(6.4, 4.8), layout="constrained"), np.linspace(0, 0.6, 600)
    for i, axes in enumerate(figure.subplots(3, sharex=True)):
        found, truth = probes[f"v_y@{i}"], exact(*receivers[i], probes.times)
        title = f"At {receivers[i]} m: off by {abs(found - truth).max() / abs(truth).max():.2%}"
        axes.plot(fine, exact(*receivers[i], fine), "0.5", probes.times, found, "C0.")
        axes.set(title=title, ylabel="$v_y$ [m/s]", xlabel="time [s]" if i == 2 else None)
        print(title)
    figure.legend(["closed form", "evodg"], loc="outside upper center", ncols=2)
    figure.savefig(f"{stem}.png", dpi=120)
