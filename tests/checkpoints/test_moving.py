"""Runs go on from 2 ranks to 3 and to 1. `make soak` tries many more."""

from dataclasses import replace
from itertools import islice

import pytest
from checkpoints import moving_runs
from checkpoints.kills import manifest_of
from dolfinx import fem
from launch import mpirun
from small_problems import Wave
from ufl import dx

import evodg
from evodg import kernels

CASES = [
    "P3,pair,direct",
    "RT2,read-triangles,increments",
    "N2,read-tetrahedra,nonlinear",
]


def test_runs_on_changing_ranks_end_as_the_unbroken_ones(tmp_path):
    errors = moving_runs.errors(CASES, tmp_path)
    assert all(errors[case] < 1e-9 for case in CASES), errors


def test_marches_that_share_a_loop_move_together(tmp_path):
    for ranks, stop in (2, 3), (3, 4), (1, 5):
        mpirun(ranks, "-m", "checkpoints.shared_loop", str(stop), cwd=tmp_path)
        assert [manifest_of(tmp_path / name)["steps"] for name in "abc"] == [2, stop, stop]


def test_nodes_need_not_share_a_disk(tmp_path):
    mpirun(3, "-m", "checkpoints.local_disks", cwd=tmp_path)


@pytest.mark.parametrize("is_nonlinear", [False, True])
def test_all_that_grows_with_the_mesh_is_declared_as_vectors(is_nonlinear, tmp_path):
    """Other ranks would get any other array as rank 0 has saved it."""
    wave = Wave(cells=41)
    U = fem.Function(wave.space)
    memory = [
        evodg.Memory(kernels.PowerLaw(0.5) + kernels.Lorentz(7, 1), wave.mass(1, 0)),
        evodg.Memory(moving_runs.AGEING, wave.mass(0, 1), "inside"),
    ]
    problem = wave.problem(memory=memory, unknown=U)
    if is_nonlinear:
        problem = replace(problem, M1=U[0] ** 3 * wave.p * dx)
    fields = {"z": memory[0].value, "force": evodg.Reaction(problem.bcs[0])}
    options = {"history": "fast", "checkpoint": tmp_path / "a", "checkpoint_every": 25}
    times = evodg.Adaptive(1, 1e-2, max_step=0.01)
    list(islice(evodg.march(problem, times, fields=fields, **options), 26))
    manifest = manifest_of(tmp_path / "a")
    arrays = {n: shape for n, (_, shape) in manifest["parts"][0]["arrays"].items() if "run/" in n}
    sizes = {83, 166}  # the unknowns of one field, and of both
    large = {name for name, shape in arrays.items() if sizes & set(shape) and "held/" not in name}
    assert large <= manifest["vectors"].keys()
    parts = {name.split("/")[1] for name in large}
    assert parts >= {"history", "derived", "resolution", "estimator"}
