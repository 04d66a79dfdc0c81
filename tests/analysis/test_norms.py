"""The norms against closed forms. With F = 4p and q = 0, u = x + (the end of the slab)."""

import itertools
import math
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from launch import mpirun
from scipy.integrate import quad
from small_problems import Scalar

import evodg
from evodg.analysis import error_norms
from evodg.analysis.domains import check_same_domain


def drift(times, q=0, cells=3, length=1.0, timed=True, keep="all"):
    domain = mesh.create_interval(MPI.COMM_WORLD, cells, [0, length])
    V = fem.functionspace(domain, ("Lagrange", 1))
    u, p = ufl.TrialFunction(V), ufl.TestFunction(V)
    time = fem.Constant(domain, 0.0) if timed else None
    problem = evodg.Problem(
        M0=4 * u * p * ufl.dx, F=4 * p * ufl.dx, time=time, initial=lambda x: x[0]
    )
    return evodg.solve(problem, times, q=q, keep=keep)


def coordinates(solution):
    return solution.problem.time, ufl.SpatialCoordinate(solution.problem.mesh)[0]


@pytest.mark.parametrize("rho", [0.0, 1.0, 40.0])
def test_the_supremum_sees_the_limit_after_a_jump(rho):
    solution = drift([0, 0.25, 1])
    t, x = coordinates(solution)
    square = sum(
        quad(lambda s, b=b: (b - s) ** 2 * math.exp(-2 * rho * s), a, b, epsabs=0)[0]
        for a, b in [(0, 0.25), (0.25, 1)]
    )
    errors = error_norms(solution, x + t, rho=rho)
    assert errors == pytest.approx((2 * 0.75, math.sqrt(square)), rel=1e-9)


def test_a_function_of_t_and_x_with_an_error_in_space():
    solution = drift([0, 0.5, 2], q=1)
    solution.problem.time.value = 7.0
    errors = error_norms(solution, [lambda t, x: x[0] + t + t * x[0] ** 2])
    assert errors == pytest.approx((2 * 2 / math.sqrt(5), math.sqrt(8 / 3 / 5)), rel=1e-12)
    assert solution.problem.time.value == 7.0


def test_grids_that_do_not_nest_are_merged():
    first, second = drift([0, 0.3, 1]), drift([0, 0.5, 0.9, 1], cells=7)
    square = 0.3 * 0.2**2 + 0.2 * 0.5**2 + 0.4 * 0.1**2
    assert error_norms(first, second) == pytest.approx((2 * 0.5, math.sqrt(square)), rel=1e-12)
    assert error_norms(second, first) == pytest.approx((2 * 0.5, math.sqrt(square)), rel=1e-12)


def test_grids_that_differ_by_rounding_are_the_same():
    even, summed = np.linspace(0, 1, 11), np.cumsum([0] + 10 * [0.1])
    assert (even != summed).any()
    assert error_norms(drift(even), drift(summed)).sup < 1e-13


def test_an_M0_with_derivatives_is_measured_across_meshes():
    def steady(cells, slope):
        V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, cells), ("Lagrange", 1))
        u, p = ufl.TrialFunction(V), ufl.TestFunction(V)
        M0 = (u * p + u.dx(0) * p.dx(0)) * ufl.dx
        problem = evodg.Problem(M0=M0, initial=lambda x: slope * x[0])
        return evodg.solve(problem, [0, 1], keep="all")

    expected = math.sqrt(1 / 3 + 1), math.sqrt(1 / 3)
    assert error_norms(steady(2, 1), steady(4, 2)) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("is_before", [ufl.lt, ufl.le])
def test_an_exact_solution_that_jumps_is_taken_from_each_side(is_before):
    ode = Scalar()
    problem = evodg.Problem(M1=ode.mass(), F=ode.switch(0.3, 1, 3), time=ode.time)
    solution = evodg.solve(problem, np.linspace(0, 1, 11), keep="all")
    assert solution.times[3] != 0.3
    from_rest = ufl.conditional(is_before(ode.time, 0), 0, 1)
    assert (
        error_norms(solution, ufl.conditional(is_before(ode.time, 0.3), from_rest, 3)).sup < 1e-14
    )
    assert error_norms(solution, lambda t, x: 0 * x[0] + (t > 0) + 2 * (t >= 0.3)).sup < 1e-14
    assert error_norms(solution, lambda t, x: 0 * x[0] + 1 + 2 * (t > 0.4)).sup == pytest.approx(2)


def box(cells, size=1.0, shift=0.0, keep=None):
    make = mesh.create_unit_square if len(cells) == 2 else mesh.create_unit_cube
    domain = make(MPI.COMM_SELF, *cells)
    if keep:
        dim = domain.topology.dim
        domain = mesh.create_submesh(domain, dim, mesh.locate_entities(domain, dim, keep))[0]
    domain.geometry.x[:] = size * domain.geometry.x + shift
    return domain


def ball(cells):
    domain = box(cells, 2.0, np.where(np.arange(3) < len(cells), -1.0, 0.0))
    x = domain.geometry.x
    x *= (np.abs(x).max(axis=1) / (np.linalg.norm(x, axis=1) + 1e-300))[:, None]
    return domain


def test_meshes_of_one_domain_pass_though_a_curved_boundary_differs():
    for cells in [(2, 2), (9, 9)], [(5, 5), (6, 6)], [(2, 2, 2), (5, 5, 5)], [(4, 4, 4), (7, 7, 7)]:
        check_same_domain(*map(ball, cells))
        check_same_domain(*(box(own, 1e-9) for own in cells))


@pytest.mark.parametrize("dim", [2, 3])
def test_another_domain_is_refused_however_coarse_the_mesh(dim):
    def has_hole(x):
        return np.abs(x[:dim] - 0.5).max(axis=0) > 0.12

    cells, size = (8,) * dim, 1e-9
    others = [
        box(cells, 0.99 * size),
        box(cells, size, np.array([0.01 * size, 0, 0])),
        box(cells, size, keep=has_hole),
    ]
    for other in others:
        for meshes in itertools.permutations([box((1,) * dim, size), other]):
            with pytest.raises(evodg.EvodgError, match="same domain"):
                check_same_domain(*meshes)


def test_what_cannot_be_measured_is_refused():
    solution = drift([0, 1])
    t, x = coordinates(solution)
    cases = {
        'keep="all"': (drift([0, 1], keep="final"), 0),
        "result of evodg.solve": (solution.final, 0),
        "must cover": (solution, drift([0, 0.5])),
        "same domain": (solution, drift([0, 1], cells=9, length=3.0)),
        "boundary of only one": (solution, drift([0, 1], cells=9, length=0.9)),
        "2 entries": (solution, [x, x]),
        "shape": (solution, ufl.as_vector([x, t])),
        "another mesh": (drift([0, 1]), x),
        "a UFL expression": (solution, "x + t"),
        r"f\(t, x\) failed": (solution, lambda x: x[0]),
        "not finite at t = 0": (solution, lambda t, x: x[0] * math.nan),
    }
    untimed = drift([0, 1], timed=False)
    cases["which one is the time"] = untimed, fem.Constant(untimed.problem.mesh, 0.0)
    for message, arguments in cases.items():
        with pytest.raises(evodg.EvodgError, match=message):
            error_norms(*arguments)


def test_mixed_fields_on_other_meshes_in_parallel():
    assert "checked" in mpirun(3, Path(__file__).with_name("norms_in_parallel.py"))
