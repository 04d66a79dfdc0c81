"""Nonlinear problems for many tests. They share few forms, whose factors are Constants."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from scipy.integrate import fixed_quad
from scipy.special import gamma
from small_problems import Scalar
from ufl import dx

import evodg
from evodg import kernels

PLACES = ("M0", "M1", "A", "F", "memory", "riemann-liouville", "caputo", "inside")


class Rod(Scalar):
    """With the unknown `U`. The load and the nonlinear form each compile once."""

    def __init__(self, cells=1, comm=MPI.COMM_SELF):
        super().__init__(cells, comm)
        self.U, self.x = fem.Function(self.space), ufl.SpatialCoordinate(self.mesh)[0]

    def cubic(self, first=0, second=0, third=0, flux=0):
        """The form of first U + second U² + third U³ − (flux U² U′)′."""
        U, p = self.U, self.p
        a, b, c, d = map(self.constant, (first, second, third, flux))
        return ((a * U + b * U**2 + c * U**3) * p + d * U**2 * U.dx(0) * p.dx(0)) * dx

    def problem(self, **arguments):
        return evodg.Problem(unknown=self.U, **arguments)

    def manufactured(self, place):
        """A problem with n(U) = U³ − (U² U′)′ / 50 in this place, and its solution g(t) (1 + x).

        P1 holds the solution, so all of the error is that in time.
        """
        t, p, shape = self.time, self.p, 1 + self.x
        g = np.polynomial.Polynomial([1, 0.5, -0.2, 0.1, 0.1])
        cube, form = g**3, self.cubic(third=1, flux=0.02)
        # Under a derivative a singular kernel reaches the order only on far finer, graded grids.
        kernel = kernels.Fractional(0.6) if place == "memory" else kernels.Prony([1.0], [1.0])

        def fractional(t):
            powers = np.arange(len(cube.coef))
            return cube.coef * gamma(powers + 1) / gamma(powers + 1.6) @ t ** (powers + 0.6)

        def increments(t):
            return fixed_quad(lambda s: np.exp(s - t) * cube.deriv()(s), 0, t, n=12)[0]

        factor = {"M0": cube.deriv(), "memory": fractional, "caputo": increments}
        factor |= {"inside": increments, "riemann-liouville": lambda t: increments(t) + np.exp(-t)}
        factor |= dict.fromkeys(("M1", "A", "F"), cube)
        F = evodg.Signal(t, g.deriv()) * shape * p * dx
        F += evodg.Signal(t, factor[place]) * (shape**3 * p + 0.02 * shape**2 * p.dx(0)) * dx
        arguments = {"M0": self.mass(), "F": F}
        if place in ("M0", "F"):
            arguments[place] += form if place == "M0" else self.cubic(third=-1, flux=-0.02)
        elif place in ("M1", "A"):
            arguments[place] = form
        else:
            arguments["memory"] = evodg.Memory(kernel, form, None if place == "memory" else place)
        left = evodg.Dirichlet(self.space, lambda x: np.isclose(x[0], 0), evodg.Signal(t, g))
        problem = self.problem(**arguments, bcs=left, time=t, initial=lambda x: 1 + x[0])
        return problem, lambda s, x: g(s) * (1 + x[0])

    def released(self, stiffness, load):
        """A clamp of 1e20 holds u = 1 until t = 1. From then on u′ = load."""
        clamp = ufl.conditional(self.time < 1, 1e20, 0) * ufl.sinh(self.U - 1) * self.p * dx
        forms = {"M0": self.mass(), "M1": clamp, "A": self.stiffness(stiffness)}
        return self.problem(**forms, F=self.switch(1, 0, load), time=self.time, initial=1)

    def diethelm(self, alpha):
        """D^α y = f(t) − y^(3/2), and its solution."""

        def solution(t):
            return (1.5 * t ** (alpha / 2) - t**4) ** 2

        def load(t):
            return (
                40320 * t ** (8 - alpha) / gamma(9 - alpha)
                - 3 * t ** (4 - alpha / 2) * gamma(5 + alpha / 2) / gamma(5 - alpha / 2)
                + 9 * gamma(alpha + 1) / 4
                + solution(t) ** 1.5
            )

        F = evodg.Signal(self.time, load) * self.p * dx - self.U**1.5 * self.p * dx
        return self.problem(memory=self.caputo(alpha), F=F), solution
