"""Long steps over an instability end on the side that short ones lead to, or say that they fail."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from nonlinear_problems import Rod
from scipy.integrate import solve_bvp
from scipy.optimize import brentq

import evodg
from evodg import Dirichlet, Memory, kernels
from evodg.scheme.newton import stability

LENGTH = 15
CRITICAL = 7.837 * 2 / 12 / LENGTH**3  # Greenhill's own weight, for E = 2 and a thickness of 1.


def column(weight, side, angle=0.0, push=0.0, times=(0, 20, 40, 60), comm=None, unit=1, **options):
    """The sideways motion of the tip of a column that creeps to a fifth of its first stiffness.

    With a `push` its far end is clamped too and shortens it by that share, and its middle counts.
    Its thickness is `unit`, and its modulus one over that.
    """
    body = mesh.create_rectangle(comm or MPI.COMM_SELF, [[0, 0], [LENGTH, 1]], [15, 1])
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    body.geometry.x[:, :2] = unit * body.geometry.x[:, :2] @ turn
    space = fem.functionspace(body, ("P", 2, (2,)))
    U, w, load = fem.Function(space), ufl.TestFunction(space), fem.Constant(body, np.zeros(2))
    load.value = CRITICAL / unit**2 * np.array([-weight, side]) @ turn
    F, length = ufl.Identity(2) + ufl.grad(U), LENGTH * unit
    form = ufl.inner(F - ufl.inv(F).T, ufl.grad(w)) * ufl.dx(degree=4)
    t, way = fem.Constant(body, 0.0), fem.Constant(body, -push * length * turn[0] / times[-1])
    ends = [
        Dirichlet(space, lambda x: np.isclose(turn[0] @ x[:2] / unit, 0)),
        Dirichlet(space, lambda x: np.isclose(turn[0] @ x[:2] / unit, LENGTH), t * way),
    ]
    problem = evodg.Problem(
        unknown=U,
        time=t if push else None,
        memory=Memory(kernels.Prony([4 / unit], [0.2], constant=1 / unit), form, "inside"),
        F=ufl.dot(load, w) * ufl.dx,
        bcs=ends if push else ends[0],
    )
    place = LENGTH / 2 if push else LENGTH, 0.5
    tip = np.isclose(space.tabulate_dof_coordinates()[:, :2] @ turn.T / unit, place).all(axis=1)
    motions = evodg.solve(problem, times, **options).final.x.array.reshape(-1, 2)[tip]
    return np.vstack(body.comm.allgather(motions))[0] @ turn[1] / length


def elastica(weight, side):
    """The same at rest, for a thin rod: its angle, its curvature and its sideways motion."""

    def slopes(s, y):
        moment = 7.837 * (1 - s) * (weight * np.sin(y[0]) + side * np.cos(y[0]))
        return y[1], -moment, np.sin(y[0])

    s = np.linspace(0, 1, 20)
    guess = [2 * np.sin(np.pi * s / 2), np.pi * np.cos(np.pi * s / 2), s]
    return solve_bvp(slopes, lambda a, b: [a[0], b[1], a[2]], s, guess, tol=1e-6).y[2, -1]


@pytest.mark.parametrize(("side", "angle", "solver"), [(3e-3, 0, "auto"), (2e-2, 0.6, "reduced")])
def test_a_column_buckles_to_the_side_that_it_is_pushed_to(side, angle, solver, caplog):
    """Newton's method finds it nearly straight, or bent the other way."""
    tip = column(2, side, angle, q=0, solver=solver)
    assert tip == pytest.approx(elastica(2, side), rel=0.02) and not caplog.text


@pytest.mark.parametrize(("q", "steps", "angle"), [(0, 1, 0), (1, 4, 0.6)])
def test_a_strip_that_is_pushed_in_bows_with_its_load(q, steps, angle, caplog):
    """At three times Euler's strain, two modes are unstable, and a third nearly so."""
    strain = np.pi**2 / 3 / LENGTH**2
    bow = column(0, 0.1, angle, 3 * strain, np.linspace(0, 60, steps + 1), q=q)
    assert bow == pytest.approx(2 / np.pi * np.sqrt(2 * strain), rel=0.05) and not caplog.text


@pytest.mark.parametrize("side", [1e-9, 1e-5])
def test_a_faint_load_is_followed_or_told(side, caplog):
    tip = column(2, side, angle=0.6, q=0)
    is_told = "from t = 0 to 20 is too long for an instability" in caplog.text
    assert is_told != (tip == pytest.approx(elastica(2, side), rel=0.02))


@pytest.mark.parametrize(("weight", "side"), [(0.9, 0.01), (-0.2, 0.3)])
def test_a_stable_column_gets_no_warning(weight, side, caplog):
    assert column(weight, side, q=0) == pytest.approx(elastica(weight, side), rel=0.05)
    assert not caplog.text


@pytest.mark.parametrize(
    ("pull", "push", "heat", "loads", "q"),
    [(0.3, 0.02, 0, (1000, 1), 1), (0.1, 0.03, 0, (300, 0.3), 0), (0, 0, 0.02, (30, 1), 0)],
)
def test_a_span_buckles_beside_one_that_stiffens(pull, push, heat, loads, q, caplog):
    """A von Kármán beam, clamped at 0, 1 and 2. Its right span is pushed in, or heated."""
    line = mesh.create_interval(MPI.COMM_SELF, 24, [0, 2])
    space = fem.functionspace(line, ("P", 2, (3,)))
    U, test, x = fem.Function(space), ufl.TestFunction(space), ufl.SpatialCoordinate(line)[0]
    (u, w, angle), dx = U, ufl.dx(degree=3)
    t, *data = (fem.Constant(line, float(c)) for c in (0, pull, push, heat, *loads))
    strain = u.dx(0) + w.dx(0) ** 2 / 2 - ufl.conditional(x > 1, data[2] * t, 0)
    energy = (1e4 * strain**2 + angle.dx(0) ** 2 + 1e4 * (w.dx(0) - angle) ** 2) / 2 * dx
    shift = ufl.conditional(x < 1, data[0], -data[1]) * (x - 1) * t
    problem = evodg.Problem(
        unknown=U,
        time=t,
        M0=ufl.inner(U, test) / 100 * dx,
        A=ufl.derivative(energy, U, test),
        F=ufl.conditional(x < 1, *data[3:]) * test[1] * dx,
        bcs=Dirichlet(space, value=ufl.as_vector([shift, 0, 0]), points=[[0.0], [1.0], [2.0]]),
    )
    values = evodg.solve(problem, [0, 1], q=q).final.x.array.reshape(-1, 3)
    (bow,) = values[np.isclose(space.tabulate_dof_coordinates()[:, 0], 1.5), 1]
    wanted = 2 / np.pi * np.sqrt(push + heat - 4 * np.pi**2 / 1e4)
    assert bow == pytest.approx(wanted, rel=0.01) and not caplog.text


@pytest.mark.parametrize("q", [0, 1, 2, 3])
def test_growth_from_the_very_start_is_followed_or_told(q, caplog):
    """u′ = 20 u − u³ + 0.01 from zero soon rests at √20. Odd q damp that growth."""
    point = Rod()
    load = point.switch(0, 0, 0.01)
    problem = point.problem(M0=point.mass(), M1=point.cubic(-20, 0, 1), F=load)
    is_right = evodg.solve(problem, range(5), q=q).final.x.array == pytest.approx(20**0.5, rel=0.01)
    assert is_right or "too long for an instability" in caplog.text


def test_a_rate_that_is_singular_at_the_start_is_no_instability(caplog):
    """u′ = u (1 − u) / (2 √t) is the logistic equation in √t."""
    point = Rod()
    load = point.U * (1 - point.U) / (2 * ufl.sqrt(point.time)) * point.p * ufl.dx
    problem = point.problem(M0=point.mass(), F=load, time=point.time, initial=0.1)
    final = evodg.solve(problem, np.linspace(0, 1, 5), q=1).final.x.array
    assert final == pytest.approx(1 / (1 + 9 / np.e), rel=0.1) and not caplog.text


def test_a_sharp_bend_of_the_branch_is_no_fold():
    """u′ = u − u³ + 1e-5 from zero. Its root takes off within 1e-3 of the step 1."""
    point = Rod()
    load = point.switch(0, 0, 1e-5)
    problem = point.problem(M0=point.mass(), M1=point.cubic(-1, 0, 1), F=load)
    wanted = brentq(lambda u: u - 5 * (u - u**3 + 1e-5), 0.1, 2)
    assert evodg.solve(problem, [0, 5], q=0).final.x.array == pytest.approx(wanted, rel=1e-12)


def test_a_step_that_only_stiffens_is_not_linearised_at_its_start(monkeypatch):
    """u′ + u³ = 1 from zero: the slope grows from 1 to 2.4, which can turn no mode."""
    point = Rod()
    problem = point.problem(M0=point.mass(), M1=point.cubic(third=1), F=point.switch(0, 0, 1))
    monkeypatch.delattr(stability._Way, "turned_mode")
    wanted = brentq(lambda u: u + u**3 - 1, 0, 1)
    assert evodg.solve(problem, [0, 1], q=0).final.x.array == pytest.approx(wanted, rel=1e-12)
