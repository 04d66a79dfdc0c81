"""The iteration of large slabs, which stops at tol. solver="reduced" gives it to small ones too."""

import logging

import numpy as np
import pytest
from nonlinear_problems import PLACES, Rod
from scipy.optimize import brentq

import evodg
from evodg import Adaptive, Dirichlet
from evodg.errors import SolverError

point, rod, large = Rod(), Rod(16), Rod(5100)


def stages(solution):
    return np.array([slab.stages for slab in solution.slabs])


@pytest.mark.parametrize("place", PLACES)
def test_it_meets_newtons_method_to_tol_with_few_jacobians(place):
    problem, times = rod.manufactured(place)[0], evodg.graded(0.3, 5, 1.5)
    exact = evodg.solve(problem, times, keep="all")
    found = evodg.solve(problem, times, keep="all", solver="reduced", tol=1e-8)
    assert stages(found) == pytest.approx(stages(exact), rel=1e-8)
    assert found.stats.jacobians <= 4


@pytest.mark.parametrize("unit", [1e-60, 1.0, 1e60])
def test_a_large_run_stops_at_tol_in_any_units(unit):
    """u′ = −u³ at each point, beside a little diffusion, which does nothing to a constant."""
    operator = large.cubic(third=unit**-2) + large.stiffness(1e-6)
    problem = large.problem(M0=large.mass(), M1=operator, initial=unit)
    loose, tight = (evodg.solve(problem, np.linspace(0, 0.2, 5), q=3, tol=t) for t in (1e-7, 1e-11))
    assert loose.final.x.array / unit == pytest.approx(1.4**-0.5, rel=1e-7)
    assert tight.final.x.array / unit == pytest.approx(1.4**-0.5, rel=1e-10)
    assert loose.stats.newton_iterations < tight.stats.newton_iterations <= 20
    assert tight.stats.jacobians == tight.stats.factorisations == 1


@pytest.mark.parametrize("seed", [1e-4, 1e-6])
def test_an_instability_does_not_amplify_tol(seed):
    """u′ = (u − 1)(3 − u) + u″ / 100. The truth is the run for u − 1, which has all its digits."""
    times, shape = np.linspace(0, np.log(1 / seed) / 2, 31), rod.constant(seed) * rod.x**2
    forms = {"M0": rod.mass(), "A": rod.stiffness(0.01)}
    departure = rod.problem(**forms, M1=rod.cubic(-2, 1), initial=rod.constant(0) + shape)
    load, initial = rod.switch(0, 0, -3), rod.constant(1) + shape
    problem = rod.problem(**forms, M1=rod.cubic(-4, 1), F=load, time=rod.time, initial=initial)
    wanted = 1 + evodg.solve(departure, times, q=1).final.x.array
    found = evodg.solve(problem, times, q=1, solver="reduced").final.x.array
    assert wanted.max() > 1.3
    assert found == pytest.approx(wanted, rel=5e-9)


def test_an_old_preconditioner_hides_no_error_under_a_stiffness():
    """A clamp lets go. The residual is then 1e-9 of the terms, and each step is below rounding."""
    problem = rod.released(stiffness=1e4, load=0.01)
    final = evodg.solve(problem, np.linspace(0, 2, 5), q=1, tol=1e-7, solver="reduced").final
    assert final.x.array == pytest.approx(1.01, rel=1e-7)


def test_rows_without_a_linear_term_or_a_load():
    """−(u² u′)′ = 0 has u³ linear in x, and P1 is exact at the nodes."""
    ends = Dirichlet(rod.space, value=1 + rod.time * rod.x)
    problem = rod.problem(M1=rod.cubic(flux=1), bcs=ends, time=rod.time, initial=1)
    solution = evodg.solve(problem, np.linspace(0, 0.2, 5), q=1, solver="reduced")
    x = rod.space.tabulate_dof_coordinates()[:, 0]
    assert solution.final.x.array == pytest.approx(np.cbrt(1 + (1.2**3 - 1) * x), rel=1e-10)
    assert solution.stats.jacobians <= 6


@pytest.mark.parametrize("q", [0, 2])
def test_a_blow_up_is_never_stepped_over(q):
    problem = point.problem(M0=point.mass(), M1=point.cubic(second=-1), initial=1)
    with pytest.raises(SolverError, match="blows up"):
        evodg.solve(problem, [0, 0.15, 4], q=q, solver="reduced")


def test_a_long_step_finds_the_root_that_short_ones_lead_to():
    problem = point.problem(M0=point.mass(), M1=point.cubic(-1, 0, 1), initial=0.1)
    wanted = brentq(lambda u: u - 0.1 - 5 * (u - u**3), 0.1, 1)
    final = evodg.solve(problem, [0, 5], q=0, solver="reduced").final
    assert final.x.array == pytest.approx(wanted, rel=1e-10)


@pytest.mark.parametrize("q", [0, 1])
def test_a_guess_from_earlier_stages_stays_on_their_branch(q):
    """u³ = u without any load, which zero times any stages solves too."""
    problem = large.problem(M1=large.cubic(-1, 0, 1), initial=2)
    assert evodg.solve(problem, [0, 1, 2, 3], q=q).final.x.array == pytest.approx(1, rel=1e-10)


def test_adaptive_steps_meet_their_tolerance():
    problem = rod.problem(M0=rod.mass(), M1=rod.cubic(third=1), initial=1)
    for slab in evodg.march(problem, Adaptive(10, 1e-4), q=3, solver="reduced"):
        assert slab.values(slab.start) == pytest.approx((1 + 2 * slab.start) ** -0.5, abs=1e-4)
    assert slab.index + 1 == pytest.approx(
        evodg.solve(problem, Adaptive(10, 1e-4), q=3).stats.steps, abs=1
    )


def test_an_ill_conditioned_problem_says_so(caplog):
    form = rod.stiffness() + rod.cubic(first=1e-9, third=1e-10)
    problem = rod.problem(M1=form, F=rod.switch(0, 0, 1e-9), initial=1)
    with caplog.at_level(logging.WARNING):
        evodg.solve(problem, [0, 1], solver="reduced")
    assert "ill-conditioned" in caplog.text


def test_a_resumed_run_repeats_the_unbroken_one(tmp_path):
    problem, times = rod.manufactured("M1")[0], np.linspace(0, 1, 9)
    unbroken = evodg.solve(problem, times, solver="reduced")
    options = {"solver": "reduced", "checkpoint": tmp_path / "run.ckpt", "checkpoint_every": 4}
    for slab in evodg.march(problem, times, **options):
        if slab.index == 5:
            break
    resumed = evodg.solve(problem, times, **options)
    assert resumed.stats.resumed_at
    assert resumed.final.x.array == pytest.approx(unbroken.final.x.array, rel=1e-14)
    assert resumed.stats.newton_iterations == unbroken.stats.newton_iterations
