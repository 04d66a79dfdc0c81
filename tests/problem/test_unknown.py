"""How forms in `unknown` are read, and what a run does with that Function."""

import dataclasses
import logging

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from nonlinear_problems import Rod
from small_problems import Wave
from ufl import dS, ds, dx, inner

import evodg
from evodg import Adaptive, Dirichlet, Memory, Problem, kernels
from evodg.errors import CheckpointError, InputError

rod, wave = Rod(4), Wave()
U, u, p, x, t = rod.U, rod.u, rod.p, rod.x, rod.time
TIMES = np.linspace(0, 1, 5)


def final(problem, times=TIMES, **options):
    return evodg.solve(problem, times, **options).final.x.array


@pytest.mark.parametrize(
    ("form", "kinds"),
    [
        (ufl.exp(x * t) * U.dx(0) * p / (1 + x) * dx, "linear"),
        (ufl.jump(U) * ufl.avg(p) * dS + U * p * ds, "linear"),
        (ufl.conditional(x < 0.5, U, 2 * U) * p * dx, "linear"),
        (ufl.derivative(U.dx(0) ** 2 * dx, U, p), "linear"),
        ((U - ufl.sin(t)) * p * ds, "linear loads"),
        (ufl.conditional(x < 0.5, U, 1) * p * dx, "linear loads"),
        (inner(ufl.as_vector([U, 1]), ufl.as_vector([p, p.dx(0)])) * dx, "linear loads"),
        (u * p * dx + U**3 * p * dx - x * p * dx, "linear nonlinear loads"),
        (U * u * p * dx, "nonlinear"),
        (abs(U) * p * dx, "nonlinear"),
        (ufl.max_value(U, 0) * p * dx, "nonlinear"),
        (ufl.conditional(U > 0, 1, 0) * p * dx, "nonlinear"),
        ((U + ufl.sign(U)) * p * dx, "nonlinear"),
        (p / U * dx, "nonlinear"),
    ],
)
def test_integrals_are_sorted(form, kinds):
    parts = rod.problem(M0=rod.mass(), M1=form).parts
    assert [kind for kind, forms in vars(parts).items() if "M1" in forms] == kinds.split()


def test_a_linear_problem_is_the_same_with_unknown():
    W = fem.Function(wave.space)
    plain = wave.problem()

    def written(form):
        return ufl.replace(form, {form.arguments()[1]: W})

    memory = [dataclasses.replace(term, form=written(term.form)) for term in plain.memory]
    other = wave.problem(unknown=W, M0=written(plain.M0), A=written(plain.A), memory=memory)
    one, two = (evodg.solve(problem, TIMES, q=2) for problem in (plain, other))
    assert np.array_equal(one.final.x.array, two.final.x.array)
    assert dict(one.stats) | {"seconds": 0} == dict(two.stats) | {"seconds": 0}
    assert evodg.check(other, TIMES).gamma == evodg.check(plain, TIMES).gamma


def test_affine_integrals_have_the_right_signs():
    g = ufl.sin(t)
    plain = Problem(M0=rod.mass(), M1=u * p * ds, F=g * p * ds, time=t)
    for arguments in {"M1": (U - g) * p * ds}, {"F": (g - U) * p * ds}:
        problem = rod.problem(M0=rod.mass(), **arguments, time=t)
        assert final(problem) == pytest.approx(final(plain), rel=1e-13)
    unweighted = evodg.analysis.unweighted(problem, 2.0)
    assert np.exp(2) * final(unweighted, q=6) == pytest.approx(final(plain, q=6), rel=1e-4)


def test_a_constant_drops_out_of_m0_but_not_of_memory():
    """∂t (U − 3) + ∫ (U − 3) ds = 0 from 4."""
    form, one = (U - 3) * p * dx, kernels.Prony([], [], constant=1.0)
    problem = rod.problem(M0=form, memory=Memory(one, form), initial=4)
    assert final(problem, q=5) == pytest.approx(3 + np.cos(1), rel=1e-12)


def test_the_trial_function_beside_unknown_is_the_solution():
    problem = rod.problem(M0=rod.mass(), M1=U * u * p * dx, initial=1)
    assert final(problem, q=5) == pytest.approx(0.5, rel=1e-11)


def test_fields_by_sub_are_the_unknown_too():
    square = mesh.create_unit_square(MPI.COMM_SELF, 1, 1)
    scalar, vector = (element("P", "triangle", 1, shape=shape) for shape in (None, (2,)))
    space = fem.functionspace(square, mixed_element([scalar, mixed_element([vector, scalar])]))
    W, test = fem.Function(space), ufl.TestFunction(space)
    form = (W.sub(0) * W.sub(1).sub(1) + 10 * W.sub(1).sub(0).sub(1) ** 2) * test[0] * dx
    form += inner(W.sub(1).sub(0), W.split()[1].sub(0)) * test[1] * dx
    (read,) = Problem(unknown=W, M1=form).parts.nonlinear.values()
    assert read.coefficients() == (W,)
    values = [
        i.integrand()((0.0, 0.0), {W: (2, 3, 5, 7), test: (1, 1, 1, 1)}) for i in read.integrals()
    ]
    assert sorted(values) == [3**2 + 5**2, 2 * 7 + 10 * 5**2]


def test_a_run_writes_unknown_and_never_reads_it(caplog):
    own = Rod(4)
    problem = own.problem(M0=own.mass(), M1=own.cubic(third=1), initial=1)
    wanted = final(problem)
    assert np.array_equal(own.U.x.array, wanted)
    for slab in evodg.march(problem, TIMES):
        assert np.array_equal(own.U.x.array, slab.stages[-1])
        own.U.x.array[:] = np.nan
    assert np.array_equal(slab.stages[-1], wanted)
    assert not caplog.text

    own = Rod(4)
    own.U.x.array[:] = 1
    with caplog.at_level(logging.WARNING):
        assert not final(own.problem(M0=own.mass(), M1=own.cubic(third=1))).any()
    assert "initial=U.copy()" in caplog.text


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"initial": 2 * U}, r"initial=U.copy\(\)"),
        ({"bcs": Dirichlet(rod.space, value=U**2)}, "integral over ds"),
        ({"bcs": fem.dirichletbc(U, np.array([0], dtype=np.int32))}, "integral over ds"),
        ({"unknown": fem.Function(wave.space)}, "whole space"),
        ({"unknown": u}, "whole space"),
        ({"unknown": None}, r"M1 must be .* Problem\(unknown=U\)"),
        ({"M0": U.copy() * p * dx}, "M0 must be a bilinear"),
        ({"M0": t * U**2 * p * dx, "time": t}, "M0 must not contain `time`"),
        ({"M1": U * p**2 * dx}, "linear in every term"),
        ({"changing": [U]}, "must not be among"),
        ({"M0": t * u * p * dx, "changing": t}, "only those of M1, A and F"),
        ({"changing": [1.0]}, "Constants or Functions"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(InputError, match=message):
        Problem(**{"unknown": U, "M0": rod.mass(), "M1": U**2 * p * dx} | arguments)


@pytest.mark.parametrize("is_linear", [True, False])
def test_a_coefficient_may_change_if_it_is_declared(is_linear):
    form = rod.mass(1) if is_linear else rod.cubic(first=1)
    rate = form.constants()[0]

    def run(**more):
        rate.value = 1
        for slab in evodg.march(rod.problem(M0=rod.mass(), M1=form, initial=1, **more), TIMES, q=6):
            rate.value = 3 if slab.end > 0.4 else 1
        return slab.stages[-1]

    assert run(changing=[rate]) == pytest.approx(np.exp(-2), rel=1e-12)
    with pytest.raises(InputError, match=r"Problem\(changing="):
        run()


def test_a_declared_coefficient_that_stays_costs_no_factorisation():
    form = rod.stiffness()
    problem = Problem(M0=rod.mass(), A=form, changing=form.constants(), initial=lambda x: x[0])
    assert evodg.solve(problem, TIMES).stats.factorisations == 1


def test_check_reports_on_the_linearisation_at_the_start():
    problem = rod.problem(M0=rod.mass(), F=rod.cubic(first=1, third=-1), initial=2)
    report = evodg.check(problem, TIMES, rho=0.5)
    assert report.gamma == pytest.approx(0.5 - 1 + 3 * 2**2)
    assert not report.well_posed
    assert "theory does not cover the rest" in " ".join(str(report).split())
    with pytest.raises(InputError, match="no unweighted form"):
        evodg.analysis.unweighted(problem, 1.0)


def test_the_norms_of_an_error_with_a_nonlinear_m0():
    problem, exact = rod.manufactured("M0")
    solution = evodg.solve(problem, TIMES, q=4, keep="all")
    errors = evodg.analysis.error_norms(solution, lambda t, x: exact(t, x) + 1)
    assert errors == pytest.approx((1, 1), rel=1e-4)


@pytest.mark.parametrize("place", ["M0", "caputo"])
@pytest.mark.parametrize(
    "times", [np.linspace(0, 1, 9), Adaptive(1, 1e-3)], ids=["fixed", "adaptive"]
)
def test_a_resumed_run_repeats_the_unbroken_one(place, times, tmp_path):
    problem, _ = rod.manufactured(place)
    options = {"q": 2, "solver": "decoupled", "history": "fast"}
    unbroken = evodg.solve(problem, times, **options)
    options |= {"checkpoint": tmp_path / "run.ckpt", "checkpoint_every": 5}
    for slab in evodg.march(problem, times, **options):
        if slab.index == 5:
            break
    U.x.array[:] = 17
    resumed = evodg.solve(problem, times, **options)
    assert resumed.stats.resumed_at == unbroken.times[5]
    assert resumed.final.x.array == pytest.approx(unbroken.final.x.array, rel=1e-14)
    for count in "newton_iterations", "jacobians", "factorisations":
        assert resumed.stats[count] == unbroken.stats[count]


def test_a_checkpoint_notices_another_nonlinear_form(tmp_path):
    weight = fem.Function(rod.space)
    weight.x.array[:] = 1

    def run(form):
        return final(rod.problem(M0=rod.mass(), M1=form, initial=1), checkpoint=tmp_path / "a.ckpt")

    assert np.array_equal(run(rod.cubic(third=1)), run(rod.cubic(third=1)))
    for other in rod.cubic(third=1.001), U * u * p * dx, None:
        with pytest.raises(CheckpointError, match="belongs to another run"):
            run(other)
    (tmp_path / "a.ckpt").unlink()
    run(weight * U**2 * p * dx)
    weight.x.array[2] = 1.001
    with pytest.raises(CheckpointError, match="of M1 and A, by a Function"):
        run(weight * U**2 * p * dx)


def test_the_reaction_of_a_nonlinear_bar():
    """The flux u² u′ from 1 to 2 is 7 / 3."""
    ends = [Dirichlet(rod.space, lambda x, i=i: np.isclose(x[0], i), 1.0 + i) for i in (0, 1)]
    probes = evodg.Probes(functionals={"force": evodg.Reaction(ends[1])})
    evodg.solve(rod.problem(M1=rod.cubic(flux=1), bcs=ends), TIMES, probes=probes)
    assert probes["force"][1:] == pytest.approx(7 / 3, rel=1e-12)
