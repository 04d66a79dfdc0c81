"""The reduced basis: right answers from few solves, and when it steps aside."""

import dataclasses
import logging

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from differential.cases import draw
from differential.comparison import examine
from dolfinx import fem
from scipy import linalg
from solvers.cases import DECADES, UNIFORM, diffusion, distance, first_order, relaxing, square

import evodg
from evodg.errors import SolverError


def both(problem, times, **options):
    return [evodg.solve(problem, times, solver=s, **options) for s in ("reduced", "block")]


@pytest.mark.parametrize("q", [0, 2, 5])
@pytest.mark.parametrize(("unit", "length"), [(1.0, 1.0), (1e11, 1e-9), (1e-12, 1e40)])
def test_a_creep_curve_takes_one_factorisation_in_any_units(q, unit, length):
    reduced, block = both(relaxing(square(10), unit=unit, length=length), DECADES, q=q)
    assert (reduced.stats.solver, reduced.stats.factorisations) == ("reduced", 1)
    assert reduced.stats.iterations < 60
    assert distance(reduced, block) < 1e-9


def test_heat_meets_its_modes():
    problem = diffusion(square(8), walls=False)
    mass, stiffness = (fem.assemble_matrix(fem.form(f)).to_dense() for f in (problem.M0, problem.A))
    rates, modes = linalg.eigh(stiffness, mass)
    solution = evodg.solve(problem, evodg.graded(0.3, 40, 3), q=4, solver="reduced")
    exact = modes @ (np.exp(-0.3 * rates) * (modes.T @ mass @ solution.initial.x.array))
    assert solution.stats.solver == "reduced"
    assert solution.final.x.array == pytest.approx(exact, abs=1e-9)


def test_a_flux_without_mass_is_right_too():
    reduced, block = both(first_order(mass=(1, 0), damping=(0, 1)), DECADES[:8], q=2)
    assert reduced.stats.solver == "reduced"
    assert distance(reduced, block) < 1e-9


def test_an_error_does_not_hide_under_a_stiff_term():
    """A residual of 1e-11 of the bulk's terms would allow 1e-5 in the shear."""
    reduced, block = both(relaxing(square(6), bulk=1e4), DECADES, q=1)
    assert reduced.stats.solver == "reduced"
    assert distance(reduced, block) < 3e-9


def test_a_faint_region_keeps_its_digits():
    problem = diffusion(square(16), walls=False)
    problem = dataclasses.replace(problem, initial=lambda x: np.exp(-40 * x[0]))
    reduced, block = both(problem, evodg.graded(1e-5, 6, 2))
    assert np.abs(block.final.x.array).min() < 1e-9
    assert reduced.final.x.array == pytest.approx(block.final.x.array, rel=1e-6, abs=0)


def test_it_waits_until_the_tails_of_a_local_start_have_filled(caplog):
    caplog.set_level(logging.INFO, "evodg")
    problem = diffusion(square(24), walls=False)
    problem = dataclasses.replace(problem, initial=lambda x: 1.0 * (x[0] < 0.2))
    times = evodg.graded(1, 24, 6)
    runs = [evodg.solve(problem, times, q=2, solver=s, keep="all") for s in ("reduced", "block")]
    assert runs[0].stats.solver == "reduced" and "faint regions" in caplog.text
    for own, true in zip(runs[0].slabs, runs[1].slabs, strict=True):
        assert own.stages[-1] == pytest.approx(true.stages[-1], rel=1e-6, abs=1e-20)


def test_a_full_basis_shrinks_and_goes_on(monkeypatch):
    monkeypatch.setattr("evodg.solvers.choice.reduced._BASIS", (16, 16))
    reduced, block = both(relaxing(square(10)), DECADES, q=2)
    assert (reduced.stats.solver, reduced.stats.basis_vectors) == ("reduced", 16)
    assert distance(reduced, block) < 1e-9


def test_a_basis_that_would_not_fit_the_memory_is_not_made(monkeypatch):
    monkeypatch.setattr("evodg.solvers.choice.plans.total_memory", lambda comm: 2**19)
    assert evodg.solve(relaxing(square(10)), DECADES[:3], solver="reduced").stats.basis_vectors == 0


def test_it_steps_aside_for_a_load_that_keeps_changing(caplog):
    caplog.set_level(logging.INFO, "evodg")
    reduced, block = both(relaxing(square(16), speed=1.0), np.linspace(0, 3, 21), q=2)
    assert reduced.stats.solver == "decoupled" and "small space" in caplog.text
    assert distance(reduced, block) < 1e-9


def test_multigrid_widens_it_where_no_factors_are_wanted():
    problem = relaxing(square(50))
    iterative, direct = (
        evodg.solve(problem, DECADES[:6], solver=s) for s in ("iterative", "decoupled")
    )
    assert iterative.stats.solver == "iterative" and iterative.stats.basis_vectors > 0
    assert distance(iterative, direct) < 1e-9


def test_adaptive_steps_are_those_of_the_block_solver():
    reduced, block = both(relaxing(square(6)), evodg.Adaptive(10, 1e-4), q=2)
    assert reduced.stats.solver == "reduced"
    assert abs(reduced.stats.steps - block.stats.steps) <= 2
    assert distance(reduced, block) < 1e-5


def test_a_resumed_run_meets_the_unbroken_one(tmp_path):
    problem, saving = relaxing(square(10)), {"checkpoint": tmp_path / "run", "checkpoint_every": 1}
    for slab in evodg.march(problem, DECADES, solver="reduced", **saving):
        if slab.index == 7:
            break
    resumed = evodg.solve(problem, DECADES, solver="reduced", **saving)
    assert resumed.stats.resumed_at > 0 and resumed.stats.solver == "reduced"
    assert distance(resumed, evodg.solve(problem, DECADES, solver="reduced")) < 1e-10


def test_a_singular_system_is_refused_though_its_load_is_balanced():
    problem = diffusion(square(9), mass=0, walls=False)
    x, w = ufl.SpatialCoordinate(problem.mesh), ufl.TestFunction(problem.space)
    with pytest.raises(SolverError, match="singular"):
        evodg.solve(
            dataclasses.replace(problem, F=(x[0] - 0.5) * w * ufl.dx), UNIFORM, solver="reduced"
        )


def test_an_error_that_hides_in_one_stage_is_found():
    """Three fields beside a penalty, whose largest residual is not the one that moves them most."""
    case = dataclasses.replace(draw(228), solvers=("reduced",))
    (outcome,) = examine(case, MPI.COMM_WORLD)
    assert outcome.error < 1e-9
