"""Nonlinear problems against exact solutions and published values."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from launch import ROOT, mpirun
from nonlinear_problems import PLACES, Rod
from scipy.integrate import solve_ivp
from scipy.special import jv
from small_problems import Wave
from ufl import dx

import evodg
from evodg import Adaptive, Memory, kernels

rod, point = Rod(4), Rod()


@pytest.mark.parametrize("place", PLACES)
def test_the_order_is_full_wherever_the_nonlinearity_stands(place):
    problem, exact = rod.manufactured(place)
    x = rod.space.tabulate_dof_coordinates().T
    for q in range(4):

        def error(steps, q=q):
            slabs = evodg.march(problem, np.linspace(0, 1, steps + 1), q=q)
            return max(
                abs(s.values(t) - exact(t, x)).max() for s in slabs for t in (s.start, s.end)
            )

        study = evodg.analysis.convergence_study(error, [8, 16])
        assert study.rates["error"][0] > q + 0.8


@pytest.mark.parametrize("alpha", [0.3, 0.5, 0.9])
def test_diethelm(alpha):
    problem, exact = point.diethelm(alpha)
    solution = evodg.solve(problem, evodg.graded(1, 48, 4), q=8)
    assert solution.final.x.array == pytest.approx(exact(1), abs=1e-9)


def test_the_brusselator_of_guglielmi_and_hairer():
    """D^1.3 x = f is ∂t x = x′(0) + I^0.3 f, so the memory is nonlinear, and fast."""
    pair = Wave(1)
    U = fem.Function(pair.space)
    (x, y), p, w = ufl.split(U), pair.p, pair.w
    problem = evodg.Problem(
        unknown=U,
        M0=pair.mass(1, 0),
        memory=[
            Memory(kernels.Fractional(0.3), -(1 - 4 * x + x**2 * y) * p * dx),
            Memory(kernels.Fractional(0.2), pair.mass(0, 1), "caputo"),
        ],
        F=p * dx + (3 * x - x**2 * y) * w * dx,
        initial=[1.2, 2.8],
    )
    solution = evodg.solve(problem, Adaptive(220, tol=1e-6), q=6)
    final = [solution.final.sub(i).collapse().x.array[0] for i in range(2)]
    assert final == pytest.approx([1.0097684171, 2.1581264031], abs=1e-7)
    assert solution.stats.history_methods == ("exponentials", "exponentials")


def test_westervelts_equation_has_the_harmonics_of_fubini():
    """A piston sends a sine into water, in pascals and seconds, at half the shock distance."""
    density, speed, beta, frequency, wavelengths = 1e3, 1.5e3, 3.5, 1e6, 6
    distance, period = wavelengths * speed / frequency, 1 / frequency
    amplitude = density * speed**3 / (beta * 2 * np.pi * frequency * 2 * distance)
    line = mesh.create_interval(MPI.COMM_SELF, 8 * (wavelengths + 2), [0, distance * 4 / 3])
    wave = evodg.systems.grad(line, 4, flux="discontinuous")
    U, t = fem.Function(wave.space), fem.Constant(line, 0.0)
    piston = amplitude * ufl.sin(2 * np.pi * frequency * t)
    problem = evodg.Problem(
        unknown=U,
        M0=wave.mass(1 / (density * speed**2), density)
        - beta / (density * speed**2) ** 2 * U[0] ** 2 * wave.test[0] * dx,
        A=wave.A,
        bcs=evodg.Dirichlet(wave.space.sub(0), lambda x: np.isclose(x[0], 0), piston),
        time=t,
        names=["p", "v"],
    )
    last = period * (wavelengths + 2 + np.arange(32) / 32)
    probes = evodg.Probes(None, points={"x": [distance]}, times=last)
    evodg.solve(problem, period * np.linspace(0, wavelengths + 3, 109), q=3, probes=probes)
    n = np.arange(1, 5)
    harmonics = abs(np.fft.rfft(probes["p@x"]))[n] / 16 / amplitude
    assert harmonics == pytest.approx(2 * jv(n, n / 2) / (n / 2), rel=0.01)


def test_stiff_kinetics_over_many_decades():
    """Robertson's reactions, with the third species taken from the other two."""
    pair = Wave(1)
    U = fem.Function(pair.space)

    def rates(a, b):
        back = 1e4 * b * (1 - a - b)
        return -0.04 * a + back, 0.04 * a - back - 3e7 * b**2

    first, second = rates(*ufl.split(U))
    F = (first * pair.p + second * pair.w) * dx
    problem = evodg.Problem(unknown=U, M0=pair.mass(), F=F, initial=[1, 0])
    final = evodg.solve(problem, Adaptive(1e7, tol=1e-3), q=4).final
    truth = solve_ivp(lambda _, y: rates(*y), (0, 1e7), [1, 0], "LSODA", rtol=1e-10, atol=1e-20)
    found = [final.sub(i).collapse().x.array[0] for i in range(2)]
    assert found == pytest.approx(truth.y[:, -1], rel=1e-4)


def test_on_several_ranks():
    assert "all agree" in mpirun(2, "tests/scheme/newton/newton_on_ranks.py", cwd=ROOT)
