"""Resuming gives the unbroken run; anything else is refused and left untouched."""

import errno
import os
import shutil
import zipfile
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from basix.ufl import element
from dolfinx import fem
from hypothesis import given
from hypothesis import strategies as st
from small_problems import Wave
from ufl import dx

import evodg
from evodg import Adaptive, Memory, kernels
from evodg.errors import CheckpointError
from evodg.runtime import compat

TIMES = np.linspace(0, 1, 61)
OPTIONS = {"q": 2, "history": "fast"}
wave = Wave()


def interrupt(problem, times, steps, **options):
    for slab in evodg.march(problem, times, **options):
        if slab.index == steps:
            break


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("saved") / "run.ckpt"
    interrupt(wave.problem(), TIMES, 30, checkpoint=path, checkpoint_every=10, **OPTIONS)
    return path


@pytest.mark.parametrize(
    ("times", "options"),
    [
        (TIMES, {"history": "direct", "solver": "block"}),
        (evodg.graded(1, 60, 3), {"history": "fast", "rho": 1, "solver": "decoupled"}),
        (Adaptive(1, tol=1e-5, breakpoints=[0.8]), {}),
    ],
    ids=["uniform", "graded", "adaptive"],
)
def test_a_resumed_run_equals_the_unbroken_one(times, options, tmp_path, caplog):
    problem = Wave(cells=150 if options.get("solver") == "decoupled" else 4).problem()
    whole = evodg.solve(problem, times, q=2, **options)
    options |= {"q": 2, "checkpoint": tmp_path / "new" / "run.ckpt", "checkpoint_every": 7}
    interrupt(problem, times, 30, **options)
    resumed = evodg.solve(problem, times, **options)
    assert resumed.stats.resumed_at == whole.times[28] and "Resuming from" in caplog.text
    np.testing.assert_array_equal(resumed.times, whole.times)
    np.testing.assert_allclose(resumed.final.x.array, whole.final.x.array, rtol=0, atol=1e-13)
    assert list(evodg.march(problem, times, **options)) == []
    assert [file.name for file in (tmp_path / "new").iterdir()] == ["run.ckpt"]


@pytest.mark.parametrize("steps", [20, 100])
def test_a_finished_run_is_extended(steps, tmp_path):
    """With 20 steps the first part has a direct history, and the second a fast one."""
    problem, longer = wave.problem(), np.linspace(0, 6, 6 * steps + 1)
    history = "auto" if steps == 20 else "fast"
    options = {"checkpoint": tmp_path / "run.ckpt", "keep": "all"}
    evodg.solve(problem, np.linspace(0, 1, steps + 1), history=history, **options)
    extended = evodg.solve(problem, longer, history="fast" if steps == 20 else "auto", **options)
    whole = evodg.solve(problem, longer, history="fast", keep="all")
    assert extended.stats.resumed_at == 1
    for t in (0.123, 6):
        np.testing.assert_allclose(extended(t).x.array, whole(t).x.array, rtol=0, atol=1e-10)


def test_a_finished_adaptive_run_is_extended(tmp_path):
    problem, options = wave.problem(), {"q": 3, "checkpoint": tmp_path / "run.ckpt"}
    first = evodg.solve(problem, Adaptive(0.3, tol=1e-4), **options)
    extended = evodg.solve(problem, Adaptive(1, tol=1e-4), **options)
    np.testing.assert_array_equal(extended.times[: len(first.times)], first.times)
    whole = evodg.solve(problem, Adaptive(1, tol=1e-4), q=3)
    np.testing.assert_allclose(extended.final.x.array, whole.final.x.array, atol=1e-4)


def stretched():
    other = Wave()
    other.mesh.geometry.x[:] *= 1.001
    return other.problem()


def with_kernel(kernel):
    return wave.problem(memory=[Memory(kernel, wave.mass(1, 0)), wave.problem().memory[1]])


OTHERS = {
    r"the mesh \(then 4 cells": lambda: {"problem": Wave(cells=5).problem()},
    "points of the mesh": lambda: {"problem": stretched()},
    "coefficients of M0": lambda: {"problem": wave.problem(M0=wave.mass(1, 1 + 1e-8))},
    "terms": lambda: {"problem": wave.problem(M1=wave.mass())},
    "coefficients of M1 and A": lambda: {"problem": wave.problem(A=wave.A + wave.mass())},
    "load F": lambda: {"problem": wave.problem(F=ufl.sin(4 * wave.time) * wave.p * dx)},
    "initial value": lambda: {"problem": wave.problem(initial=None)},
    "Dirichlet dofs": lambda: {"problem": wave.problem(bcs=[])},
    "boundary values": lambda: {
        "problem": wave.problem(bcs=evodg.Dirichlet(wave.space.sub(0), value=1))
    },
    r"kernel of memory\[0\]": lambda: {"problem": with_kernel(kernels.PowerLaw(0.750001))},
    r"degree q \(then 2, now 1\)": lambda: {"q": 1},
    "rho": lambda: {"rho": 1},
    "history": lambda: {"history": "direct"},
    r"past time grid \(times\[1\]": lambda: {"times": np.linspace(0, 2, 61)},
    r"past time grid \(it has reached": lambda: {"times": TIMES[:20]},
    r"past time grid \(then fixed": lambda: {"times": Adaptive(1)},
}


@pytest.mark.parametrize("difference", OTHERS)
def test_the_checkpoint_of_another_run_is_refused(difference, saved):
    before = saved.read_bytes()
    arguments = {"problem": wave.problem(), "times": TIMES} | OPTIONS | OTHERS[difference]()
    with pytest.raises(CheckpointError, match=difference):
        evodg.solve(**arguments, checkpoint=saved)
    assert saved.read_bytes() == before


def test_another_numbering_of_the_same_mesh_is_refused(tmp_path):
    """The signs of Raviart–Thomas coefficients follow the numbers of the vertices."""

    def problem(order):
        points = np.array([[0.0, 0], [1, 0], [0, 1], [1, 1]])[order]
        cells = np.argsort(order)[[[0, 1, 2], [1, 2, 3]]]
        domain = compat.ghosted_mesh(
            MPI.COMM_SELF, cells, points, element("P", "triangle", 1, shape=(2,))
        )
        space = fem.functionspace(domain, ("RT", 1))
        return evodg.Problem(
            M0=ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space)) * dx, initial=(1, 2)
        )

    evodg.solve(problem([0, 1, 2, 3]), [0, 1], checkpoint=tmp_path / "run.ckpt")
    with pytest.raises(CheckpointError, match="partition or numbering"):
        evodg.solve(problem([3, 2, 1, 0]), [0, 1, 2], checkpoint=tmp_path / "run.ckpt")


@given(st.floats(0, 1, exclude_max=True), st.sampled_from(["flip", "cut"]))
def test_damage_is_refused_unless_it_changes_nothing(saved, where, damage):
    content = bytearray(saved.read_bytes())
    position = int(where * len(content))
    content[position] ^= 0x10
    path = saved.with_name("damaged.ckpt")
    path.write_bytes(content := content if damage == "flip" else content[:position])
    try:
        slab = next(evodg.march(wave.problem(), TIMES, checkpoint=path, **OPTIONS))
    except CheckpointError as error:
        assert "damaged" in str(error) and path.read_bytes() == content
    else:
        sound = next(evodg.march(wave.problem(), TIMES, checkpoint=saved, **OPTIONS))
        np.testing.assert_array_equal(slab.stages, sound.stages)


def test_a_newer_format_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "run.ckpt", "w") as archive:
        archive.writestr("manifest.json", '{"kind": "evodg checkpoint", "format": 3}')
    with pytest.raises(CheckpointError, match="Upgrade"):
        evodg.solve(wave.problem(), TIMES, checkpoint=tmp_path / "run.ckpt")


def test_a_full_disk_keeps_the_last_good_checkpoint(saved, tmp_path, monkeypatch):
    def no_space(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    path = Path(shutil.copy(saved, tmp_path))
    monkeypatch.setattr(os, "fsync", no_space)
    with pytest.raises(CheckpointError, match="No space left.*last good"):
        evodg.solve(wave.problem(), TIMES, checkpoint=path, **OPTIONS)
    assert path.read_bytes() == saved.read_bytes() and list(tmp_path.iterdir()) == [path]


def test_an_unwritable_path_fails_before_the_first_step(saved):
    with pytest.raises(CheckpointError, match="Cannot write .*run.ckpt"):
        evodg.march(wave.problem(), TIMES, checkpoint=saved / "run.ckpt")


def test_format_1_still_resumes(tmp_path):
    """The file is that of the fixture `saved`. It must never be written anew."""
    path = shutil.copy(Path(__file__).parent / "format-1/two-kernels.ckpt", tmp_path)
    resumed = evodg.solve(wave.problem(), TIMES, checkpoint=path, **OPTIONS)
    whole = evodg.solve(wave.problem(), TIMES, q=2, history="direct")
    assert resumed.stats.resumed_at == 0.5
    np.testing.assert_allclose(resumed.final.x.array, whole.final.x.array, rtol=0, atol=1e-10)
