"""What Newton's method could get silently wrong, or fail on without need."""

import logging

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from nonlinear_problems import Rod
from scipy.optimize import brentq
from small_problems import Wave
from ufl import dx

import evodg
from evodg import Adaptive, Dirichlet, Memory, kernels
from evodg.errors import SolverError
from evodg.spatial.nonlinear import NonlinearForm

rod, point = Rod(16), Rod()
x = rod.space.tabulate_dof_coordinates()[:, 0]


def left(x):
    return np.isclose(x[0], 0)


def ode(first=0, second=0, third=0, initial=1.0):
    """u′ = first u + second u² + third u³."""
    return point.problem(M0=point.mass(), M1=point.cubic(-first, -second, -third), initial=initial)


def final(problem, times, **options):
    return evodg.solve(problem, times, **options).final.x.array


@pytest.mark.parametrize("q", [0, 1, 2, 5])
def test_a_blow_up_is_never_stepped_over(q):
    """u′ = u² ends at t = 1, but the equations of a longer slab have roots."""
    for times in ([0, 1.02], [0, 0.15, 4]):
        reached = [0.0]
        with pytest.raises(SolverError, match=r"from t = .* shorter steps.*blows up"):
            reached.extend(slab.end for slab in evodg.march(ode(second=1), times, q=q))
        assert reached[-1] < 1


def test_adaptive_steps_stop_at_a_blow_up():
    """A late start leaves few digits of t to use up."""
    slabs = []
    with pytest.raises(SolverError):
        slabs.extend(evodg.march(ode(second=1), Adaptive(1e8 + 2, 1e-2, start=1e8), q=4))
    assert 0.99 < slabs[-1].end - 1e8 < 1
    assert all((slab.stages > 0).all() for slab in slabs)


@pytest.mark.parametrize(("unit", "q"), [(1e-9, 0), (1e9, 1)])
def test_a_blow_up_through_another_field(unit, q):
    """u″ = 6 u² has u = 1 / (1 − t)². The units of its rate must not hide that."""
    pair = Wave(1)
    U, size = fem.Function(pair.space), fem.Constant(pair.mesh, unit)
    F = U[1] / size * pair.p * dx + 6 * size * U[0] ** 2 * pair.w * dx
    problem = evodg.Problem(unknown=U, M0=pair.mass(), F=F, initial=[1, 2 * unit])
    with pytest.raises(SolverError, match="blows up"):
        final(problem, [0, 2], q=q)


def test_a_blow_up_through_memory_alone():
    """u = 1 + ∫ u² ds."""
    memory = Memory(kernels.Prony([], [], constant=1.0), point.cubic(second=-1))
    problem = point.problem(M1=point.mass(), memory=memory, F=point.switch(0, 1, 1))
    assert final(problem, np.linspace(0, 0.5, 6), q=4) == pytest.approx(2, rel=1e-8)
    for q in 1, 2:
        with pytest.raises(SolverError, match="blows up"):
            final(problem, [0, 0.1, 3], q=q)


@pytest.mark.parametrize(
    ("factors", "start"), [((1, -1, 0), 0.01), ((1, 0, -1), 0.1), ((1, 0, -1), -0.02)]
)
def test_a_long_step_finds_the_root_that_short_ones_lead_to(factors, start):
    """From U(a−), Newton's method goes to the root beside the unstable state."""
    rate = np.polynomial.Polynomial([0, *factors])
    wanted = brentq(lambda u: u - start - 5 * rate(u), start, np.sign(start))
    assert final(ode(*factors, initial=start), [0, 5], q=0) == pytest.approx(wanted, rel=1e-12)


def test_a_wild_guess_does_not_lead_to_the_negative_root():
    """u′ = −u², where the step grows a thousandfold."""
    solution = final(ode(second=-1), [0, 1e-3, 1], q=2)
    assert solution == pytest.approx(0.5, rel=1e-2)


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_a_large_linear_field_does_not_hide_a_small_nonlinear_one(unit):
    pair = Wave(1)
    U, size = fem.Function(pair.space), fem.Constant(pair.mesh, unit)
    problem = evodg.Problem(
        unknown=U,
        M0=pair.mass(1e9, 1),
        M1=pair.mass(1e9, 0) + U[1] ** 2 / size * pair.w * dx,
        initial=[1e6, unit],
    )
    solution = evodg.solve(problem, np.linspace(0, 1, 9), q=5)
    assert solution.final.sub(1).collapse().x.array / unit == pytest.approx(0.5, rel=1e-12)


def test_a_penalty_does_not_hide_the_interior():
    """−(u² u′)′ = 0 from 1 to 2 has u³ = 1 + 7 x, and P1 is exact at the nodes."""
    penalty = rod.constant(1e14) * (rod.U - 1 - rod.x) * rod.p * ufl.ds
    problem = rod.problem(M1=rod.cubic(flux=1) + penalty, initial=1)
    assert final(problem, [0, 1], q=0) == pytest.approx(np.cbrt(1 + 7 * x), rel=1e-13)


@pytest.mark.parametrize(("cells", "error"), [(1, 1e-13), (6000, 1e-7)])
def test_a_stiff_jacobian_that_is_kept_accepts_nothing(cells, error):
    """A clamp of 1e20 lets go, and all steps with its Jacobian are below rounding.

    On the fine mesh the residual is below `tol` too, against the stiffness.
    """
    problem = Rod(cells).released(stiffness=0.1, load=1)
    assert final(problem, np.linspace(0, 2, 5), tol=1e-4) == pytest.approx(2, rel=error)


def test_terms_that_cancel_inside_a_form():
    """exp(U) − 1 = t⁴ has few digits at first, and all of them later."""
    load = evodg.Signal(point.time, lambda t: t**4) * point.p * dx
    problem = point.problem(M1=(ufl.exp(point.U) - 1) * point.p * dx, F=load)
    for times in evodg.graded(1, 10, 5), Adaptive(1, tol=1e-5):
        for slab in evodg.march(problem, times, q=4):
            assert pytest.approx(np.log1p([slab.times**4] * 2), abs=1e-14) == slab.stages.T


def test_an_exponential_is_damped():
    """The first full step of exp(U) − 1 = 1e6 overflows."""
    form = (ufl.exp(point.U) - 1) * point.p * dx
    problem = point.problem(M1=form, F=point.switch(0, 0, 1e6))
    assert final(problem, [0, 1]) == pytest.approx(np.log1p(1e6), rel=1e-14)


def test_no_root_is_an_error():
    problem = point.problem(
        M1=point.cubic(second=1), F=point.switch(1, 1, -1), time=point.time, initial=2
    )
    with pytest.raises(SolverError, match=r"from t = 1 to 2: its residual stays .* shorter steps"):
        final(problem, [0, 1, 2])


def test_a_jacobian_that_turns_singular_on_the_way_is_not_blamed_on_the_problem():
    """u′ = 2 under a mass that saturates at 1."""
    U, w = two_cells()
    problem = evodg.Problem(unknown=U, M0=ufl.min_value(U, 1) * w * dx, F=2 * w * dx)
    with pytest.raises(SolverError, match="shorter steps.*blows up"):
        final(problem, [0, 1], q=0)


@pytest.mark.parametrize("power", [3, 4])
@pytest.mark.parametrize("load", [1e-15, 1e15])
def test_a_jacobian_that_is_singular_at_the_start(power, load):
    """−(|u′|^(p − 2) u′)′ = f from zero, where the slope is 0 × ∞ or zero."""
    slope = rod.U.dx(0)
    form = (slope**2) ** rod.constant(power / 2 - 1) * slope * rod.p.dx(0) * dx
    problem = rod.problem(M1=form, F=rod.switch(0, 0, load), bcs=Dirichlet(rod.space, left))
    slopes = (load * (1 - (np.arange(16) + 0.5) / 16)) ** (1 / (power - 1))
    assert np.sort(final(problem, [0, 1]))[1:] == pytest.approx(np.cumsum(slopes) / 16, rel=1e-12)


def test_a_degenerate_front_enters_from_the_boundary():
    """∂t u = (u² u′)′ from zero is self-similar: its mass grows as √t."""
    fine = Rod(100)
    heated = Dirichlet(fine.space, left, 1.0)
    problem = fine.problem(M0=fine.mass(), M1=fine.cubic(flux=1), bcs=heated)
    masses = [s.stages[-1].sum() - 0.5 for s in evodg.march(problem, np.linspace(0, 0.4, 17))]
    assert masses[15] / masses[3] == pytest.approx(2, rel=0.02)


def test_a_string_comes_to_lie_on_an_obstacle():
    """−u″ = −2 above −0.05. Each Newton step moves the edge of the contact by one cell."""
    fine = Rod(200)
    floor = fine.constant(1e12) * ufl.max_value(-0.05 - fine.U, 0) * fine.p * dx
    load, ends = fine.switch(0, 0, -2), Dirichlet(fine.space)
    problem = fine.problem(M1=fine.stiffness() - floor, F=load, bcs=ends)
    middle = abs(fine.space.tabulate_dof_coordinates()[:, 0] - 0.5)
    wanted = np.maximum(middle - 0.5 + np.sqrt(0.05), 0) ** 2 - 0.05
    assert final(problem, [0, 1], q=0) == pytest.approx(wanted, abs=1e-3)


def test_a_boundary_value_that_jumps_inverts_no_cell():
    """A bar with the stress ln(1 + u′) is pressed in by ten cells at once."""
    t = rod.time
    grip = Dirichlet(rod.space, value=ufl.conditional(t < 1, 0, -0.6) * rod.x)
    problem = rod.problem(M1=ufl.ln(1 + rod.U.dx(0)) * rod.p.dx(0) * dx, bcs=grip, time=t)
    for times in [0, 0.5, 1, 1.5, 2], Adaptive(2, breakpoints=[1]):
        assert final(problem, times, q=2) == pytest.approx(-0.6 * x, abs=1e-13)


def test_a_trial_that_is_not_finite_is_rejected_without_a_trace():
    """D^0.9 u = −30 u^(3/2): long steps undershoot zero."""
    sink = point.switch(0, 0, 0) - point.constant(30) * point.U**1.5 * point.p * dx
    problem = point.problem(memory=point.caputo(0.9), F=sink, initial=1)
    with pytest.raises(SolverError, match="its residual"):
        final(problem, [0, 1, 2], q=1)
    adaptive = evodg.solve(problem, Adaptive(20, tol=3e-2), q=2)
    assert adaptive.stats.rejected_steps
    assert adaptive.final.x.array == pytest.approx(final(problem, adaptive.times, q=2), rel=1e-8)


def test_a_step_that_leaves_the_range_of_a_form_fails_quickly(monkeypatch):
    calls, assemble = [], NonlinearForm.__call__
    monkeypatch.setattr(NonlinearForm, "__call__", lambda *a: calls.append(1) or assemble(*a))
    sink = point.switch(0, 0, 0) - point.constant(30) * point.U**1.5 * point.p * dx
    with pytest.raises(SolverError, match="its residual"):
        final(point.problem(memory=point.caputo(0.9), F=sink, initial=1), [0, 1], q=1)
    assert len(calls) < 400


def test_whole_powers_keep_their_values():
    form = (point.U**7 - (1 + point.U) ** -2.0) * point.p * dx
    problem = point.problem(M1=form, F=point.switch(0, 0, 2**7 - 1 / 9), initial=1)
    assert final(problem, [0, 1], q=0) == pytest.approx(2, rel=1e-14)


def test_jacobians_are_kept_while_they_serve():
    stats = evodg.solve(ode(first=-1, third=-1e-5), np.linspace(0, 1, 51)).stats
    assert stats.jacobians <= 3
    assert 50 <= stats.newton_iterations <= 150
    assert f"{stats.newton_iterations} iterations, {stats.jacobians} Jacobians" in str(stats)


def test_an_ill_conditioned_problem_says_so(caplog):
    form = rod.stiffness() + rod.cubic(first=1e-9, third=1e-10)
    problem = rod.problem(M1=form, F=rod.switch(0, 0, 1e-9), initial=1)
    with caplog.at_level(logging.WARNING):
        final(problem, [0, 1])
    assert "ill-conditioned" in caplog.text


def two_cells():
    space = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 2), ("DG", 0))
    return fem.Function(space), ufl.TestFunction(space)


def by_cell(U, *values):
    made = U.copy()
    made.x.array[:] = values
    return made


@pytest.mark.parametrize("q", [0, 1, 2])
def test_a_larger_change_elsewhere_hides_no_blow_up(q):
    """u′ = u³ ends at t = 1/2, beside a cell that decays from 1000."""
    U, w = two_cells()
    F = (by_cell(U, 1, 0) * U**3 - by_cell(U, 0, 0.1) * U) * w * dx
    problem = evodg.Problem(unknown=U, M0=U * w * dx, F=F, initial=by_cell(U, 1, 1000))
    with pytest.raises(SolverError, match="blows up"):
        final(problem, np.linspace(0, 0.8, 2 if q else 4), q=q)


def test_a_larger_change_elsewhere_leads_to_no_other_root():
    U, w = two_cells()
    F = (U - U**3) * w * dx
    problem = evodg.Problem(unknown=U, M0=U * w * dx, F=F, initial=by_cell(U, 0.05, 4))
    positive = brentq(lambda u: u - 0.05 - 2 * (u - u**3), 0.1, 1)
    assert final(problem, [0, 2], q=0)[0] == pytest.approx(positive)


def test_a_mass_that_turns_and_turns_back_is_not_stepped_over():
    """In (u³ − u)′ = 10, the rate is infinite at t = 0.226."""
    U, w = two_cells()
    problem = evodg.Problem(unknown=U, M0=(U**3 - U) * w * dx, F=10 * w * dx, initial=-1.5)
    with pytest.raises(SolverError, match="from t = 0.2 "):
        final(problem, np.linspace(0, 1, 21))


def test_a_smooth_switch_may_be_far_away():
    U, w = two_cells()
    M0 = (U + ufl.tanh((U - 10) / 0.01) + 1 / (1 + ufl.exp((10 - U) / 0.01))) * w * dx
    assert final(evodg.Problem(unknown=U, M0=M0, F=w * dx), [0, 1]) == pytest.approx(1)


@pytest.mark.parametrize("solver", ["block", "reduced"])
def test_an_old_jacobian_hides_no_error_when_a_term_weakens(solver):
    """−u″ + h (u + u³ − g) = 0 has the constant solution with u + u³ = g, for any h."""
    line = mesh.create_unit_interval(MPI.COMM_SELF, 100)
    space, t = fem.functionspace(line, ("P", 1)), fem.Constant(line, 0.0)
    U, w = fem.Function(space), ufl.TestFunction(space)
    h, g = ufl.conditional(t > 0.5, 1e-4, 1e6), ufl.conditional(t > 0.5, 2 + 4e-7, 2)
    A, M1 = U.dx(0) * w.dx(0) * dx, h * (U + U**3 - g) * w * dx
    problem = evodg.Problem(unknown=U, A=A, M1=M1, time=t, initial=1.0)
    found = final(problem, np.linspace(0, 1, 9), solver=solver)
    assert np.abs(found - (1 + 1e-7)).max() < 3e-8


@pytest.mark.parametrize("solver", ["auto", "reduced"])
def test_a_mass_that_saturates_says_what_rounding_does(solver, caplog):
    """The error is then two to four times 1e-8, and has grown tenfold in the last ten steps."""
    U, w = two_cells()
    water = ufl.exp(U) * w * dx
    problem = evodg.Problem(unknown=U, M0=(1 + ufl.exp(U)) * w * dx, F=-water)
    final(problem, np.linspace(0, 22, 101), q=2, solver=solver)
    assert "ill-conditioned" in caplog.text


def test_a_reaction_that_is_at_equilibrium_to_twelve_digits():
    """a′ = −b′ = k (b − a²) keeps a + b = 6, so that a ends at 2."""
    space = fem.functionspace(rod.space.mesh, ("P", 1, (2,)))
    U, (v, w) = fem.Function(space), ufl.TestFunction(space)
    a, b = U
    spread = ufl.inner(ufl.grad(a), ufl.grad(v)) + ufl.inner(ufl.grad(b), ufl.grad(w))
    problem = evodg.Problem(
        unknown=U,
        M0=(a * v + b * w) * dx,
        A=spread * dx,
        F=1e12 * (b - a * a) * (v - w) * dx,
        initial=lambda x: np.array([1 + 2 * x[0], 4 + np.cos(np.pi * x[0])]),
    )
    assert np.abs(final(problem, np.linspace(0, 3, 13)).reshape(-1, 2) - [2, 4]).max() < 1e-3


@pytest.mark.parametrize(("strain", "is_lost"), [(3e-6, False), (3e-12, True)])
def test_a_strain_that_is_lost_beside_the_identity_is_told(strain, is_lost, caplog):
    stretch = 1 + rod.U.dx(0)
    problem = rod.problem(
        M1=(stretch - 1 / stretch) * rod.p.dx(0) * dx,
        F=rod.constant(2 * strain) * rod.p * ufl.ds,
        bcs=[Dirichlet(rod.space, left)],
    )
    error = final(problem, [0, 1]).max() / (strain + strain**2 / 2) - 1
    assert ("ill-conditioned" in caplog.text) == is_lost and (is_lost or abs(error) < 1e-9)


def test_a_hyperelastic_beam_under_a_slight_load_is_the_linear_one(caplog):
    """Its stress cancels to the strain, and along the beam its forces cancel too."""
    beam = mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [5, 1]], [10, 2])
    space = fem.functionspace(beam, ("P", 2, (2,)))
    U, w, load = fem.Function(space), ufl.TestFunction(space), fem.Constant(beam, 1.0)
    F, strain = ufl.Identity(2) + ufl.grad(U), ufl.sym(ufl.grad(U))

    def compliance(stress):
        form = ufl.inner(stress, ufl.grad(w)) * dx(degree=4)
        term = Memory(kernels.Prony([0.5], [1.0], constant=0.5), form, "inside")
        problem = evodg.Problem(
            unknown=U, memory=term, F=load * w[1] * dx, bcs=[Dirichlet(space, left)]
        )
        return final(problem, np.linspace(0, 1, 5)).max() / load.value

    linear = compliance(2 * strain)
    for load.value in 1e-5, 1e-6, 1e-7, 1e-8:
        assert abs(compliance(F - ufl.inv(F).T) / linear - 1) < 20 * load.value
    assert not caplog.text


@pytest.mark.parametrize(("solver", "q", "push"), [("auto", 1, 1e4), ("reduced", 0, 100)])
def test_a_rubber_beam_rings_down_into_the_noise_of_its_stress(solver, q, push, caplog):
    beam = mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [0.1, 0.01]], [6, 1])
    space = fem.functionspace(beam, mixed_element([element("P", "triangle", 1, shape=(2,))] * 2))
    U, t = fem.Function(space), fem.Constant(beam, 0.0)
    (u, v), (z, w) = ufl.split(U), ufl.TestFunctions(space)
    F = ufl.Identity(2) + ufl.grad(u)
    stress = 1e6 * (F + (4 * ufl.ln(ufl.det(F)) - 1) * ufl.inv(F).T)
    damping = 1e4 * ufl.inner(ufl.sym(ufl.grad(v)), ufl.grad(w)) + 165e3 * ufl.dot(v, w)
    problem = evodg.Problem(
        unknown=U,
        M0=(ufl.dot(u, z) + 1100 * ufl.dot(v, w)) * dx,
        A=(damping - ufl.dot(v, z)) * dx + ufl.inner(stress, ufl.grad(w)) * dx(degree=2),
        F=ufl.conditional(t < 0.1, fem.Constant(beam, float(push)), 0) * w[1] * dx,
        time=t,
        bcs=[Dirichlet(space, left)],
    )
    rest = final(problem, np.linspace(0, 1.5, 46), q=q, solver=solver)
    assert np.abs(rest).max() < 1e-14 and not caplog.text
