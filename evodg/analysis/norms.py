"""The two error norms of Franz and Trostorff, against an exact or a finer solution."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from evodg.analysis.exact import ExactTrajectory
from evodg.analysis.trajectories import Trajectory, TransferredTrajectory, energy_form, has_own_rule
from evodg.errors import InputError
from evodg.problem.problem import Problem
from evodg.runtime.arguments import real_number
from evodg.runtime.arrays import Floats
from evodg.runtime.resources import one_thread
from evodg.scheme.solution import Solution
from evodg.temporal.interval import rounding
from evodg.temporal.legendre import gauss

# Points of two time grids are the same if they are closer than this part of a step.
SAME_POINT = 1e-8
_TINY = 1e-280  # A time just after 0, which a formula can scale without making it 0.


class Errors(NamedTuple):
    """The norms of an error e."""

    sup: float
    """E_sup = sup_t ⟨M0 e, e⟩^½. Without M0, or with a nonlinear one, the largest L² norm."""

    weighted: float
    """‖e‖_ρ = (∫ ‖e‖² exp(−2ρt) dt)^½, with the L² norm in space and t counted from the start."""


def error_norms(solution: Solution, reference: Any, *, rho: float | None = None) -> Errors:
    """The norms of `reference` − `solution`, which was solved with keep="all". Collective.

    `reference` is another Solution, on any mesh of the same domain, of any degree and on any
    time grid. Or it is the exact solution: one value for the whole space, or a list with one for
    each field. A value is a UFL expression in the problem's `time`, a function f(t, x) of NumPy
    arrays, a number or None (zero). `rho` is that of the solution unless it is given.

    The supremum is taken over at least q + 5 Gauss points a slab and both one-sided limits, so the
    exact solution may jump at grid points.
    """
    _check_kept("solution", solution)
    rho = solution.rho if rho is None else real_number("rho", rho, at_least=0)
    host, other = _trajectories(solution, reference)
    problem = host.problem
    error = host.expression - other.expression
    quadrature = 2 * max(host.degree, other.degree) + 1
    square = ufl.inner(error, error) * ufl.dx(problem.mesh, degree=quadrature)
    forms = [fem.form(square)]
    if (mass := energy_form(problem)) is not None:
        forms.append(fem.form(_energy(mass, error, quadrature)))

    def squares(t: float, inside: float) -> list[float]:
        problem.set_time(t)
        for trajectory in host, other:
            trajectory.move(t, inside)
        return [fem.assemble_scalar(form) for form in forms]

    solutions = [solution, reference] if isinstance(reference, Solution) else [solution]
    q = max(each.q for each in solutions)
    sup = integral = 0.0
    with _borrowed_time(problem), one_thread():
        for start, end in _pieces(*map(_grid, solutions)):
            times, weights = _samples(start, end, q, rho)
            local = np.array([squares(t, (start + end) / 2) for t in _inward(times)])
            values = problem.comm.allreduce(local)
            _check_finite(times, values)
            sup = max(sup, values[:, -1].max())
            integral += (weights * np.exp(-2 * rho * (times - solution.times[0]))) @ values[:, 0]
    return Errors(math.sqrt(sup), math.sqrt(max(integral, 0.0)))


def _trajectories(
    solution: Solution, reference: Any
) -> tuple[Trajectory, Trajectory | ExactTrajectory]:
    """Both sides on one mesh, the finer one. The first is the solution that owns that mesh."""
    if not isinstance(reference, Solution):
        return Trajectory(solution), ExactTrajectory(solution.problem, reference)
    _check_kept("reference", reference)
    other, host = sorted(
        map(Trajectory, (solution, reference)), key=lambda trajectory: trajectory.cells
    )
    if host.layout != other.layout:
        raise InputError(
            "The solution and the reference must have the same dimension and fields, not "
            f"{other.layout} and {host.layout}."
        )
    if other.problem.mesh is host.problem.mesh:
        return host, other
    return host, TransferredTrajectory(other.solution, host)


def _energy(M0: ufl.Form, error: Any, quadrature: int) -> ufl.Form:
    """⟨M0 e, e⟩. A degree chosen for M0 is too low for e; a special rule defines M0 and stays."""
    form = ufl.replace(M0, dict.fromkeys(M0.arguments(), error))
    return ufl.Form(
        [
            integral
            if has_own_rule(integral)
            else integral.reconstruct(metadata={"quadrature_degree": quadrature})
            for integral in form.integrals()
        ]
    )


@contextmanager
def _borrowed_time(problem: Problem) -> Iterator[None]:
    before = 0.0 if problem.time is None else float(problem.time.value)
    try:
        yield
    finally:
        problem.set_time(before)


def _grid(solution: Solution) -> Floats:
    return np.array([solution.slabs[0].start, *(slab.end for slab in solution.slabs)])


def _pieces(grid: Floats, other: Floats | None = None) -> Iterator[tuple[float, float]]:
    """The intervals of `grid`, cut at the points of `other`."""
    other = grid if other is None else other
    slack = SAME_POINT * np.diff(grid)[[0, -1]]
    if other[0] > grid[0] + slack[0] or other[-1] < grid[-1] - slack[1]:
        raise InputError(
            f"The reference runs from t = {other[0]:g} to {other[-1]:g}, and must cover the "
            f"solution's {grid[0]:g} to {grid[-1]:g}."
        )
    points = np.union1d(grid, other.clip(grid[0], grid[-1]))
    middles = (points[:-1] + points[1:]) / 2
    steps = [np.diff(g)[np.searchsorted(g[1:-1], middles)] for g in (grid, other)]
    # In a sliver left by rounding, one side has jumped and the other has not.
    real = np.diff(points) > SAME_POINT * np.minimum(*steps)
    return zip(points[:-1][real], points[1:][real], strict=True)


def _samples(start: float, end: float, q: int, rho: float) -> tuple[Floats, Floats]:
    """Gauss points and weights, with more for a steep weight, and both ends with weight zero."""
    length = end - start
    nodes, weights = gauss(q + 5 + min(int(2 * rho * length), 200))
    return np.r_[start, start + length * nodes, end], np.r_[0, length * weights, 0]


def _inward(times: Floats) -> Floats:
    """`times` with both ends moved inside, as the scheme reads data, for limits from one side."""
    start, end = times[[0, -1]]
    first, last = (min(max(rounding(t), _TINY), 1e-3 * (end - start)) for t in (start, end))
    return np.r_[start + first, times[1:-1], end - last]


def _check_kept(name: str, solution: Any) -> None:
    if not isinstance(solution, Solution):
        raise InputError(f"{name} must be the result of evodg.solve, not {solution!r:.80}.")
    if not solution.slabs:
        raise InputError(f'The norms need {name} at all times. Solve it with keep="all".')


def _check_finite(times: Floats, values: Floats) -> None:
    finite = np.isfinite(values).all(axis=1)
    if not finite.all():
        raise InputError(
            f"The error is not finite at t = {times[np.argmin(finite)]:g}. "
            "Check that the reference is defined there, in the whole domain."
        )
