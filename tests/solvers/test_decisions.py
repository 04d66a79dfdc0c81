"""What the solver chooses, when it renews its factors, and that a resumed run chooses alike."""

import dataclasses
import logging

import numpy as np
import pytest
from solvers.cases import (
    DECADES,
    SHEAR,
    SINGULAR_KERNELS,
    UNIFORM,
    diffusion,
    distance,
    example_one,
    first_order,
    relaxing,
    square,
)

import evodg
from evodg.solvers.choice import plans


def solve(problem, times, **options):
    return evodg.solve(problem, times, q=2, **options)


@pytest.mark.parametrize(
    ("cells", "dimension", "method", "words"),
    [(2, 2, "block", "dense"), (8, 2, "decoupled", "factors"), (10, 3, "iterative", "ILU")],
)
def test_the_default_chooses_by_size_and_says_so(cells, dimension, method, words, caplog):
    caplog.set_level(logging.INFO, "evodg")
    stats = solve(first_order(cells, dimension=dimension), [0, 0.1]).stats
    assert stats.solver == method
    assert words in caplog.text
    if method == "iterative":  # With the fields interleaved, ILU needs several times as many.
        assert stats.iterations < 40


def test_factors_that_would_not_fit_the_memory_are_not_made(monkeypatch):
    problem = first_order(20)
    roomy = solve(problem, UNIFORM[:2] / 4)
    monkeypatch.setattr(plans, "total_memory", lambda comm: 2**20)
    cramped = solve(problem, UNIFORM[:2] / 4)
    assert (roomy.stats.solver, cramped.stats.solver) == ("decoupled", "iterative")
    assert distance(cramped, roomy) < 1e-10


def test_long_steps_go_to_multigrid_without_a_trial_of_ilu(monkeypatch, caplog):
    caplog.set_level(logging.INFO, "evodg")
    monkeypatch.setattr("evodg.solvers.choice.plans._ITERATIVE_FROM", {3: 0})
    problem = first_order(4, dimension=3, coupling=(300, 300))
    solution = solve(problem, UNIFORM[:3])
    assert "multigrid" in caplog.text and "gives up" not in caplog.text
    assert distance(solution, solve(problem, UNIFORM[:3], solver="block")) < 1e-10


@pytest.mark.parametrize(
    ("make", "times", "first"),
    [
        (lambda: relaxing(square(50)), DECADES[:4], "a reduced basis"),
        (lambda: diffusion(square(72)), DECADES[:4], "a reduced basis"),
        (lambda: diffusion(square(72)), UNIFORM[:3], "serial factors"),
        (lambda: first_order(36), DECADES[:4], "serial factors"),
        (lambda: diffusion(square(72), stiffness=0, memory=SHEAR), DECADES[:4], "serial factors"),
    ],
    ids=["creep", "heat", "heat on equal steps", "wave", "wave by memory"],
)
def test_a_basis_is_tried_only_where_it_pays(make, times, first, caplog):
    caplog.set_level(logging.INFO, "evodg")
    solve(make(), times)
    assert f"in space: {first}" in caplog.messages[0]
    assert "gives up" not in caplog.text


@pytest.mark.parametrize("q", [1, 2, 4])
def test_mass_and_memory_in_the_stiffness_decouple_exactly(q):
    problem = diffusion(square(12), stiffness=0, memory=SHEAR)
    problem = dataclasses.replace(problem, A=None)
    assert evodg.solve(problem, np.linspace(0, 1, 11), q=q).stats.iterations <= 12


def test_the_default_turns_to_the_block_system_where_stages_do_not_decouple():
    problem = first_order(mass=(1e-3, 1), pulsing=1e4)
    solution = evodg.solve(problem, [0, 2], q=8)
    assert solution.stats.solver == "block"
    assert distance(solution, evodg.solve(problem, [0, 2], q=8, solver="block")) < 1e-12


@pytest.mark.parametrize("solver", ["auto", "block", "iterative"])
def test_equal_steps_share_one_factorisation(solver):
    stats = solve(
        first_order(memory=SINGULAR_KERNELS), np.linspace(0, 0.7, 31), solver=solver
    ).stats
    assert stats.factorisations == 1


def test_exact_factors_take_one_iteration_a_step():
    assert solve(first_order(40), np.linspace(0, 1, 41)).stats.iterations <= 42


@pytest.mark.parametrize(
    ("options", "times", "most"),
    [
        ({"memory": example_one()}, np.linspace(0, 2, 65), 2),
        ({"pulsing": 1}, np.linspace(0, 2, 65), 6),
        ({"memory": SINGULAR_KERNELS}, evodg.graded(1, 64, 3), 12),
    ],
)
def test_factors_outlive_a_drift(options, times, most):
    stats = solve(first_order(**options), times).stats
    assert stats.factorisations <= most
    assert stats.iterations < 10 * 64


def test_factors_are_renewed_once_a_new_step_has_come_to_stay():
    times = np.cumsum([0, *[0.05] * 5, *[0.055] * 40])
    stats = solve(first_order(), times).stats
    assert stats.factorisations == 2
    assert stats.iterations < 3 * 45


def test_iterations_stop_at_the_rounding_floor_of_an_ill_conditioned_matrix():
    """Without walls, the constant mode makes the condition number about 1e9."""
    problem = diffusion(square(12), mass=1e-6, memory=SINGULAR_KERNELS[1], walls=False)
    stats = solve(problem, evodg.graded(1, 16, 2)).stats
    assert stats.solver == "decoupled"
    assert stats.iterations < 12 * 16


@pytest.mark.parametrize(
    ("solver", "options"),
    [("auto", {"memory": SINGULAR_KERNELS}), ("iterative", {}), ("auto", {"pulsing": 3})],
)
def test_a_resumed_run_repeats_the_unbroken_one(solver, options, tmp_path):
    problem, times = first_order(**options), evodg.graded(1, 24, 2)
    unbroken = solve(problem, times, solver=solver)
    saving = {"checkpoint": tmp_path / "run", "checkpoint_every": 1, "solver": solver}
    for slab in evodg.march(problem, times, q=2, **saving):
        if slab.index == 15:
            break
    resumed = solve(problem, times, **saving)
    assert resumed.stats.resumed_at > 0
    assert resumed.stats.factorisations == unbroken.stats.factorisations
    assert resumed.stats.iterations == unbroken.stats.iterations
    assert distance(resumed, unbroken) < 1e-14
