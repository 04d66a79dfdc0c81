"""A light pulse meets a gold film, whose medium is fitted to n and k. All in SI units.

    ε0 ∂t (ε∞ E + χ * E) + ∂x H = 0,    μ0 ∂t H + ∂x E = 0

The pulse enters from the left, and both ends absorb. The spectra of the reflected and the
transmitted pulse give R and T, which are drawn over Fresnel's formulas for the fitted medium.

By default n and k are samples of the model of gold by Rakić, Djurišić, Elazar and Majewski (1998).
A file of refractiveindex.info, or any table of n and k, may take their place:

    python demos/gold_film.py [Johnson.yml]
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from matplotlib.figure import Figure
from scipy.constants import c, e, epsilon_0, hbar, mu_0

import evodg
from evodg import kernels, systems

parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
parser.add_argument("table", nargs="?", type=Path, help="n and k against the wavelength")
parser.add_argument("--small", action="store_true", help="run for a few seconds only")
parser.add_argument("--output", type=Path, default=Path("results"), help="folder for the results")
options = parser.parse_args()
end, steps = (20e-15, 125) if options.small else (80e-15, 800)  # s
stem, comm = options.output / "gold_film", MPI.COMM_WORLD
thickness = 30e-9  # m


def model_of_gold(wavelength):
    """n + ik, from a Drude term and five lines: their strengths, and centres and widths in eV."""
    strength = np.array([0.760, 0.024, 0.010, 0.071, 0.601, 4.384])
    centre = np.array([0, 0.415, 0.830, 2.969, 4.304, 13.32])
    width = np.array([0.053, 0.241, 0.345, 0.870, 2.494, 2.214])
    energy = 2 * np.pi * c * hbar / e / wavelength[:, None]
    return np.sqrt(1 + 9.03**2 / (centre**2 - energy**2 - 1j * energy * width) @ strength)


if options.table:
    chi = kernels.from_spectrum(options.table, kind="index")
else:
    samples = np.geomspace(250e-9, 2000e-9, 60)
    chi = kernels.from_spectrum(samples, model_of_gold(samples), kind="index", unit="m")

line = mesh.create_interval(comm, 18, [-thickness, 2 * thickness])
x, t = ufl.SpatialCoordinate(line)[0], fem.Constant(line, 0.0)
in_gold = ufl.conditional(abs(x / thickness - 0.5) < 0.5, 1.0, 0.0)


def pulse(t, functions):
    """The incident E in V/m: little more than one cycle of green light."""
    delayed = t - 5e-15
    return functions.sin(4e15 * delayed) * functions.exp(-((delayed / 1e-15) ** 2))


maxwell = systems.div(line, degree=3)
polarisation = maxwell.mass(epsilon_0 * in_gold, 0)
problem = evodg.Problem(
    M0=maxwell.mass(epsilon_0 * (1 + (chi.fit.instantaneous - 1) * in_gold), mu_0),
    M1=maxwell.impedance(mu_0 * c),
    A=maxwell.A,
    memory=[evodg.Memory(chi, polarisation, derivative="riemann-liouville")],
    F=maxwell.natural(ufl.conditional(x < 0, 2.0, 0.0) * pulse(t, ufl)),
    time=t,
    names=["E", "H"],
)
times = np.linspace(0, end, steps + 1)
probes = evodg.Probes(stem.with_suffix(".csv"), {"front": (-thickness,), "back": (2 * thickness,)})
output = evodg.Output(stem.with_suffix(".xdmf"), every=5)
evodg.solve(problem, times, q=2, output=output, probes=probes)


def fresnel(wavelength):
    """The reflectance and the transmittance of the film in vacuum, at normal incidence."""
    n = np.sqrt(chi.fit.instantaneous + chi.laplace(2j * np.pi * c / wavelength))
    r, passage = (1 - n) / (1 + n), np.exp(-2j * np.pi * n * thickness / wavelength)
    return (
        abs(np.array([r * (1 - passage**2), (1 - r**2) * passage]) / (1 - (r * passage) ** 2)) ** 2
    )


if comm.rank == 0:
    # A wave to the right has E = Z H, and one to the left E = −Z H.
    incident = pulse(times, np)
    pulses = np.array(
        [incident, incident - mu_0 * c * probes["H@front"], mu_0 * c * probes["H@back"]]
    )
    wavelengths = np.linspace(300e-9, 1000e-9, 36)
    power = abs(pulses @ np.exp(-2j * np.pi * c * np.outer(times, 1 / wavelengths))) ** 2
    computed, fine = power[1:] / power[0], np.linspace(300e-9, 1000e-9, 400)

    figure = Figure(figsize=(6.4, 4.4), layout="constrained")
    axes = figure.subplots()
    for name, points, curve in zip(
        ("Reflectance", "Transmittance"), computed, fresnel(fine), strict=True
    ):
        (drawn,) = axes.plot(1e9 * fine, curve, label=f"{name}, Fresnel")
        axes.plot(
            1e9 * wavelengths, points, "o", ms=4, color=drawn.get_color(), label="from the pulse"
        )
    axes.set(xlabel="wavelength [nm]", ylim=(0, 1), title=f"{1e9 * thickness:g} nm of gold")
    axes.legend()
    figure.savefig(stem.with_suffix(".png"), dpi=110)
    print(chi.fit)
    error = abs(computed / fresnel(wavelengths) - 1).max()
    print(f"R and T differ from Fresnel's by at most {100 * error:.2g} % of their values")
    print(f"Wrote {stem}.xdmf, .csv and .png")
