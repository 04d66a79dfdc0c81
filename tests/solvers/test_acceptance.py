"""No answer is accepted on trust, and what rounding leaves uncertain is told."""

import logging

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy import sparse
from scipy.sparse.linalg import spsolve
from solvers.cases import SINGULAR_KERNELS, UNIFORM, distance, fields, first_order

import evodg
from evodg import kernels
from evodg.errors import SolverError
from evodg.solvers.preconditioners.decoupled import Decoupled

SOLVERS = ["auto", "block", "decoupled"]


class Rod:
    """Heat on P1 with a wall of finite strength, and with a conductivity for each cell."""

    def __init__(self, cells):
        self.mesh = mesh.create_unit_interval(MPI.COMM_SELF, cells)
        self.space = fem.functionspace(self.mesh, ("P", 1))
        self.u, self.p = u, p = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        self.time, self.strength = fem.Constant(self.mesh, 0.0), fem.Constant(self.mesh, 1.0)
        self.conductivity = fem.Function(fem.functionspace(self.mesh, ("DG", 0)))
        self.conductivity.x.array[:] = 1
        self.mass, self.load = u * p * ufl.dx, p * ufl.dx
        self.stiffness = self.conductivity * u.dx(0) * p.dx(0) * ufl.dx
        self.wall = self.strength * u * p * ufl.ds
        self.early_wall = ufl.conditional(self.time < 0.5, self.strength, 0) * u * p * ufl.ds

    def stiffen_the_middle(self, factor):
        self.conductivity.interpolate(lambda x: np.where(abs(x[0] - 0.5) < 0.2, factor, 1))


@pytest.mark.parametrize(
    ("cells", "strength", "tol"), [(300, 1e10, 1e-10), (6000, 1e6, 1e-6), (6000, 1e16, 1e-10)]
)
def test_a_stiff_wall_is_released(cells, strength, tol):
    """The old factors hold the wall still, so that their corrections are small and wrong."""
    rod = Rod(cells)
    rod.strength.value = strength
    problem = evodg.Problem(
        M0=rod.mass, M1=rod.early_wall, A=rod.stiffness, F=rod.load, time=rod.time
    )
    found = evodg.solve(problem, np.linspace(0, 1, 11), q=0, tol=tol).final.x.array

    forms = (rod.mass, rod.stiffness, rod.wall)
    M, K, W = (fem.assemble_matrix(fem.form(form)).to_scipy().copy() for form in forms)
    load, euler = fem.assemble_vector(fem.form(rod.load)).array, np.zeros(cells + 1)
    for step in range(10):
        euler = spsolve(sparse.csc_matrix(10 * M + K + (step < 5) * W), 10 * M @ euler + load)
    assert np.abs(found - euler).max() < 1e-8 * euler.max()


@pytest.mark.parametrize(("q", "strength"), [(1, 1e30), (2, 1e12), (5, 1e16)])
@pytest.mark.parametrize("solver", ["auto", "decoupled"])
def test_a_wall_is_released_between_the_stages_of_a_slab(q, strength, solver):
    """The stages that are free must not be judged by the rows of those that are held."""
    rod = Rod(300)
    problem = evodg.Problem(
        M0=rod.mass, M1=rod.early_wall, A=rod.stiffness, F=rod.load, time=rod.time
    )
    finals = []
    for rod.strength.value, own in (1e12, "block"), (strength, solver):
        finals.append(evodg.solve(problem, [0, 0.3, 0.7], q=q, solver=own).final.x.array)
    assert finals[0].min() > 0.1 and np.abs(np.subtract(*finals)).max() < 1e-9


@pytest.mark.parametrize("strength", [1e16, 1e30])
def test_a_penalty_does_not_hide_the_interior(strength, caplog):
    rod = Rod(200)
    rod.strength.value = strength
    memory = evodg.Memory(kernels.Fractional(0.5), rod.mass, derivative="caputo")
    common = {"M0": rod.mass, "A": rod.stiffness, "memory": memory}
    held = evodg.Problem(bcs=evodg.Dirichlet(rod.space, value=1), **common)
    pulled = evodg.Problem(M1=rod.wall, F=rod.strength * rod.p * ufl.ds, **common)
    assert (
        distance(evodg.solve(pulled, UNIFORM), evodg.solve(held, UNIFORM, solver="block")) < 1e-11
    )
    assert not caplog.records


@pytest.mark.parametrize("solver", ["decoupled", "iterative"])
@pytest.mark.parametrize("fault", ["sloppy", "blind in a region", "blind to a field"])
def test_a_preconditioner_that_turns_bad_costs_time_or_an_error(fault, solver, monkeypatch):
    """It is right when it is tried, and for the first slabs."""
    monkeypatch.setattr("evodg.solvers.solver.SMALL", 0)
    problem = first_order(memory=SINGULAR_KERNELS)
    expected = evodg.solve(problem, UNIFORM, solver="block")
    size = len(expected.final.x.array)
    factors = (
        np.random.default_rng(0).uniform(0.8, 1.2, size) if fault == "sloppy" else np.ones(size)
    )
    if fault != "sloppy":
        flux = np.unique(problem.space.sub(1).dofmap.list)
        factors[flux[50:52] if fault == "blind in a region" else flux] = 1e-30

    def last_slab():
        for slab in evodg.march(problem, UNIFORM, solver=solver):
            if slab.index == 2:
                sound = Decoupled.__call__
                monkeypatch.setattr(Decoupled, "__call__", lambda *a, f=sound: factors * f(*a))
        return slab

    try:
        found = last_slab().stages[-1]
    except SolverError as error:
        assert fault != "sloppy" and "did not converge" in str(error)
    else:
        np.testing.assert_allclose(found, expected.final.x.array, rtol=0, atol=1e-10)


@pytest.mark.parametrize("solver", [*SOLVERS, "iterative"])
def test_a_field_that_falls_to_zero_is_zero(solver):
    rod = Rod(300)
    load = ufl.conditional(rod.time < 0.5, 1, 0) * rod.p * ufl.dx
    problem = evodg.Problem(M1=rod.wall, A=rod.stiffness, F=load, time=rod.time)
    solution = evodg.solve(problem, np.linspace(0, 1, 5), solver=solver, keep="all")
    assert solution(0.5).x.array.max() == pytest.approx(5 / 8)
    assert not solution(0.75).x.array.any()


def test_a_field_that_is_mere_rounding_is_no_cause_for_alarm(caplog):
    """A uniform pressure drives no flux."""
    solution = evodg.solve(first_order(initial=0, clock=0, walls=False), UNIFORM, q=2)
    pressure, flux = fields(solution.final)
    assert pressure == pytest.approx(0.5, abs=1e-13) and np.abs(flux).max() < 1e-13
    assert not caplog.records


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("contrast", [1e2, 1e7, 1e10])
def test_what_rounding_leaves_uncertain_is_told(contrast, solver, caplog):
    """A good conductor floats between poor ones. P1 is exact at the nodes."""
    caplog.set_level(logging.WARNING, "evodg")
    rod = Rod(200)
    rod.stiffen_the_middle(contrast)
    problem = evodg.Problem(A=rod.stiffness, F=rod.load, bcs=evodg.Dirichlet(rod.space), names="T")
    found = evodg.solve(problem, [0, 1], solver=solver).final.x.array.max()
    error = abs(found / (0.105 + 0.02 / contrast) - 1)
    if contrast == 1e2:
        assert error < 1e-9 and not caplog.records
    else:
        (record,) = caplog.records
        assert "ill-conditioned" in record.getMessage() and record.args[0] == "T"
        assert error / 2 < record.args[1] < 1e-11 * contrast


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_system_that_becomes_singular_is_refused(solver):
    """With a load of zero mean it still has solutions, and the old factors find one."""
    rod = Rod(300)
    load = (ufl.SpatialCoordinate(rod.mesh)[0] - 0.5) * rod.p * ufl.dx
    problem = evodg.Problem(M1=rod.early_wall, A=rod.stiffness, F=load, time=rod.time)
    with pytest.raises(SolverError, match="t = 0.5 to 0.6 is singular"):
        evodg.solve(problem, np.linspace(0, 1, 11), solver=solver)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_coefficient_with_time_on_a_graded_grid(solver):
    rod = Rod(20)
    decay = (1 + rod.time) * rod.u * rod.p * ufl.dx
    problem = evodg.Problem(M0=rod.mass, M1=decay, time=rod.time, initial=1)
    solution = evodg.solve(problem, evodg.graded(1, 30, 4), q=2, solver=solver)
    assert solution.final.x.array == pytest.approx(np.exp(-1.5), abs=1e-7)


def test_a_pulse_reaches_memory_that_had_nothing_to_remember():
    line = mesh.create_unit_interval(MPI.COMM_SELF, 150)
    wave, loss = evodg.systems.grad(line, 2), fem.Function(fem.functionspace(line, ("DG", 0)))
    loss.interpolate(lambda x: 10 * (x[0] > 0.6))
    problem = evodg.Problem(
        M0=wave.mass(),
        A=wave.A,
        memory=evodg.Memory(kernels.Fractional(0.5), wave.mass(loss, 0), derivative="caputo"),
        initial=[lambda x: np.exp(-900 * (x[0] - 0.2) ** 2), None],
    )
    runs = [evodg.solve(problem, np.linspace(0, 0.6, 121), solver=s) for s in ("auto", "block")]
    assert distance(*runs) < 1e-11


@pytest.mark.parametrize("solver", ["auto", "iterative"])
def test_a_loud_region_does_not_hide_a_faint_one(solver):
    """Far from a hot spot the rod is cooler by 15 decades, and as accurate as fresh factors are."""
    rod = Rod(400)
    rod.conductivity.x.array[:] = 3e-3
    problem = evodg.Problem(
        M0=rod.mass, A=rod.stiffness, initial=lambda x: np.exp(-400 * x[0] ** 2)
    )
    times = evodg.graded(1, 20, 2)
    found, fresh = (evodg.solve(problem, times, solver=s).final.x.array for s in (solver, "block"))
    faint = np.abs(fresh) > 1e-15
    assert not faint.all()
    np.testing.assert_allclose(found[faint], fresh[faint], rtol=1e-7)


@pytest.mark.parametrize("start", [0, 0.7])
def test_rounding_adds_up_and_is_told_after_a_restart(start, tmp_path, caplog):
    """An insulated conductor is heated evenly from `start` on."""
    rod = Rod(200)
    rod.conductivity.x.array[:], rod.strength.value = 1e5 / 3, start
    load = ufl.conditional(rod.time > rod.strength, 1, 0) * rod.p * ufl.dx
    problem = evodg.Problem(M0=rod.mass, A=rod.stiffness, F=load, time=rod.time)
    for _ in range(2):  # The second run has no step left to take.
        caplog.clear()
        solution = evodg.solve(problem, np.linspace(0, 1, 101), checkpoint=tmp_path / "run")
        (told,) = (r.args[1] for r in caplog.records if "ill-conditioned" in r.getMessage())
        assert np.abs(solution.final.x.array / (1 - start) - 1).max() < told < 1e-5


def test_ctrl_c_inside_gmres_is_still_ctrl_c(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(Decoupled, "__call__", interrupt)
    with pytest.raises(KeyboardInterrupt):
        evodg.solve(first_order(), UNIFORM, solver="iterative")
