"""A plane burst of ultrasound steepens in tissue: Westervelt's equation with power-law absorption.

    ∂t (κ p - β κ² p²) + ∂x v = 0,    ρ ∂t v + ∂x (p + η D^(y-1) p) = 0,    κ = 1 / (ρ c²)

The crests travel faster than the troughs, and feed the harmonics. The loss, with Caputo's
derivative D, absorbs as the power y of the frequency. All is in SI units.

    mpirun -n 2 python demos/steepening_ultrasound.py
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from ufl import dx

import evodg
from evodg import kernels, systems

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("--small", action="store_true", help="run for a few seconds only")
parser.add_argument("--output", type=Path, default=Path("results"), help="folder for the results")
options = parser.parse_args()
# The depth is in wavelengths, and the cells and steps are those of one wavelength and period.
depth, cells, steps = (1, 4, 2) if options.small else (16, 10, 16)
stem, comm = options.output / "steepening_ultrasound", MPI.COMM_WORLD

density, c, beta = 1050.0, 1580.0, 4.4
frequency, amplitude, absorption, y = 1e6, 6e6, 8.6, 1.5  # 8.6 Np/m is 0.75 dB/cm
kappa, omega, wavelength = 1 / (density * c**2), 2 * np.pi * frequency, c / frequency
eta = 2 * c * absorption / (omega**y * np.sin(np.pi * (y - 1) / 2))

line = mesh.create_interval(comm, cells * (depth + 1), [0, (depth + 1) * wavelength])
wave = systems.grad(line, degree=4, flux="discontinuous")
U, t = fem.Function(wave.space), fem.Constant(line, 0.0)
(p, _), (phi, w) = ufl.split(U), wave.test


def burst(t):
    return amplitude * np.sin(omega * t) * np.exp(-((frequency * t / 2 - 1.25) ** 8))


problem = evodg.Problem(
    unknown=U,
    M0=wave.mass(kappa, density) - beta * kappa**2 * p**2 * phi * dx,
    M1=wave.impedance(density * c),
    A=wave.A,
    memory=[evodg.Memory(eta * kernels.Fractional(2 - y), p.dx(0) * w * dx, "caputo")],
    bcs=[evodg.Dirichlet(wave.space.sub(0), lambda x: np.isclose(x[0], 0), evodg.Signal(t, burst))],
    time=t,
    names=["pressure", "velocity"],
)
times = np.linspace(0, depth + 5, steps * (depth + 5) + 1) / frequency
depths = {"source": 0.0, "halfway": depth * wavelength / 2, "deep": depth * wavelength}
samples = np.linspace(0, times[-1], 4 * len(times))
probes = evodg.Probes(stem.with_suffix(".csv"), {n: (x,) for n, x in depths.items()}, times=samples)
output = evodg.Output(stem.with_suffix(".xdmf"), every=4)
evodg.solve(problem, times, q=3, output=output, probes=probes)

if comm.rank == 0:
    figure = Figure(figsize=(6.4, 4.8), layout="constrained")
    upper, lower = figure.subplots(2)
    harmonics = np.linspace(0.3, 6.5, 500)
    for name, x in depths.items():
        pressure = probes[f"pressure@{name}"]
        upper.plot(1e6 * (samples - x / c), pressure / 1e6, label=f"{1e3 * x:.0f} mm")
        spectrum = abs(np.exp(-1j * omega * np.outer(harmonics, samples)) @ pressure) * samples[1]
        lower.semilogy(harmonics * frequency / 1e6, spectrum)
    upper.set(xlabel="t − x / c [µs]", ylabel="pressure [MPa]", xlim=(0, 5))
    lower.set(xlabel="frequency [MHz]", ylabel="spectrum [Pa s]", ylim=(0.03, 20))
    figure.legend(loc="outside upper center", ncols=3)
    figure.savefig(stem.with_suffix(".png"), dpi=110)
    print(f"Shock distance without loss: {1e3 * c / (beta * kappa * omega * amplitude):.0f} mm")
    print(f"Wrote {stem}.xdmf, .csv and .png")
