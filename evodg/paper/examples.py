"""The three examples, on (0, 1) for 0 < t ≤ 2, with u = 0 at both ends:

∂t u + u + ∂x v + (T_K U)_1 = F_1
∂t v + c v + ∂x u + (T_K U)_2 = F_2

The paper prints c = 1. Its Tables 1 and 2 are met with c = x.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.special import beta

from evodg import kernels
from evodg.driver import solve
from evodg.problem.conditions import Dirichlet
from evodg.problem.memory import Memory
from evodg.problem.problem import Problem
from evodg.scheme.solution import Solution

END = 2.0
RHO = 1.0

# Taylor's series of t + exp(−t) and of cos t, exact to rounding up to t = END.
_TAYLOR_U = [1.0, 0.0] + [(-1) ** n / math.factorial(n) for n in range(2, 25)]
_TAYLOR_V = [(1, 0, -1, 0)[n % 4] / math.factorial(n) for n in range(25)]


class Example(NamedTuple):
    """A problem, and its exact u and v where they are known."""

    problem: Problem
    exact: list[Any] | None


def example(number: int, cells: int, k: int, *, damping_x: bool = False) -> Example:
    """Example 1, 2 or 3 with P_k × P_k on equal cells. `damping_x` makes M1 = diag(1, x)."""
    domain = mesh.create_unit_interval(MPI.COMM_WORLD, cells)
    # The nodes matter: they are where the initial value is interpolated.
    element = basix.ufl.element("Lagrange", "interval", k, basix.LagrangeVariant.equispaced)
    W = fem.functionspace(domain, basix.ufl.mixed_element([element, element]))
    (u, v), (p, w) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    x, t, dx = ufl.SpatialCoordinate(domain)[0], fem.Constant(domain, 0.0), ufl.dx
    c = 1 + fem.Constant(domain, float(damping_x)) * (x - 1)

    if number == 1:
        memory = [
            Memory(kernels.Convolution(lambda r: r), u * p * dx),
            Memory(kernels.Kernel(lambda t, s: s), v * p * dx),
            Memory(kernels.Kernel(lambda t, s: t), u * w * dx),
            Memory(kernels.Convolution(lambda r: r**2), v * w * dx),
        ]
    else:
        memory = [
            Memory(kernels.PowerLaw(3 / 4), u * p * dx),
            Memory(kernels.PowerLaw(1 / 2), v * w * dx),
        ]
    if number == 3:
        exact, loads = None, [1, 1]
        initial = [lambda x: np.sin(2 * np.pi * x[0] ** 2), None]
    else:
        exact, loads = _manufactured(number, t, x, c)
        initial = [lambda x: np.sin(np.pi * x[0] ** 2), lambda x: np.exp(x[0])]

    problem = Problem(
        M0=(u * p + v * w) * dx,
        M1=(u * p + c * v * w) * dx,
        A=(v.dx(0) * p + u.dx(0) * w) * dx,
        memory=memory,
        F=(loads[0] * p + loads[1] * w) * dx(degree=2 * k + 7),
        time=t,
        bcs=[Dirichlet(W.sub(0))],
        initial=initial,
        names=["u", "v"],
    )
    return Example(problem, exact)


def solve_uniformly(problem: Problem, steps: int, q: int) -> Solution:
    """The solution at all times, with the paper's weight."""
    times = np.linspace(0, END, steps + 1)
    return solve(problem, times, q=q, rho=RHO, keep="all", progress=False)


def _manufactured(number: int, t: Any, x: Any, c: Any) -> tuple[list[Any], list[Any]]:
    """The exact solution of Examples 1 and 2, and the load that gives it."""
    decay, sin, cos = ufl.exp(-t), ufl.sin(t), ufl.cos(t)
    shape_u, shape_v = ufl.sin(np.pi * x**2), ufl.exp(x)
    u, v = (t + decay) * shape_u, cos * shape_v
    if number == 1:
        memory_u = (t**3 / 6 + t - 1 + decay) * shape_u + (t * sin + cos - 1) * shape_v
        memory_v = t * (t**2 / 2 + 1 - decay) * shape_u + 2 * (t - sin) * shape_v
    else:
        memory_u = _abel(3 / 4, _TAYLOR_U, t) * shape_u
        memory_v = _abel(1 / 2, _TAYLOR_V, t) * shape_v
    load_u = (1 - decay) * shape_u + u + v.dx(0) + memory_u
    load_v = -sin * shape_v + c * v + u.dx(0) + memory_v
    return [u, v], [load_u, load_v]


def _abel(a: float, taylor: Sequence[float], t: Any) -> Any:
    """∫_0^t (t − s)^(−a) f(s) ds, from the Taylor coefficients of f."""
    return t ** (1 - a) * sum(c * beta(n + 1, 1 - a) * t**n for n, c in enumerate(taylor))
