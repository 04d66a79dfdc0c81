"""What a released version stored goes on to the end of the unbroken run."""

import shutil

import numpy as np
import pytest
from checkpoints import format_2_runs, released_runs
from checkpoints.kills import manifest_of
from checkpoints.moving_runs import by_cells
from checkpoints.released_runs import resumed_and_unbroken
from launch import mpirun
from outputs import grids

from evodg.errors import CheckpointError
from evodg.runtime import compat

# The files of format 2 come from 2 ranks, and go on here on one.
each_format = pytest.mark.parametrize(
    "stored", [released_runs.STORED, format_2_runs.STORED], ids=lambda folder: folder.name
)


@each_format
@pytest.mark.parametrize("method", ["direct", "exponentials", "panels"])
def test_each_history_resumes(method, stored, tmp_path):
    resumed, unbroken = resumed_and_unbroken(method, tmp_path, stored)
    assert resumed.stats.history_methods == (method,)
    np.testing.assert_allclose(resumed.final.x.array, unbroken.final.x.array, rtol=0, atol=1e-9)
    assert manifest_of(tmp_path / "resumed" / f"{method}.ckpt")["format"] == 2
    if method == "direct":
        np.testing.assert_allclose(resumed(0.1).x.array, unbroken(0.1).x.array, rtol=0, atol=1e-9)


@each_format
def test_adaptive_steps_resume(stored, tmp_path):
    resumed, unbroken = resumed_and_unbroken("adaptive", tmp_path, stored)
    assert 0.8 in resumed.times
    np.testing.assert_allclose(resumed.final.x.array, unbroken.final.x.array, rtol=0, atol=1e-5)


@each_format
def test_output_and_probes_go_on(stored, tmp_path):
    resumed_and_unbroken("recorded", tmp_path, stored)

    def records(folder):
        frames = [np.append(t, by_cells(grid)) for t, grid in grids(folder / "recorded.xdmf")]
        return np.array(frames), np.loadtxt(folder / "recorded.csv", delimiter=",", skiprows=1)

    pairs = zip(records(tmp_path / "resumed"), records(tmp_path / "unbroken"), strict=True)
    for (found, expected), count in zip(pairs, (4, 46), strict=True):
        assert len(found) == count
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9)


def test_a_nonlinear_flux_goes_on_with_the_load_that_its_loop_has_left(tmp_path):
    resumed = list(format_2_runs.flux(shutil.copy(format_2_runs.STORED / "flux.ckpt", tmp_path)))
    np.testing.assert_allclose(resumed, list(format_2_runs.flux(None))[4:], rtol=0, atol=1e-10)


def test_format_1_needs_the_ranks_that_wrote_it(tmp_path):
    with pytest.raises(CheckpointError, match=r"number of ranks .*then 2, now 1"):
        resumed_and_unbroken("two-ranks", tmp_path)


@pytest.mark.skipif(compat.VERSION != (0, 11), reason="format 1 needs the partition that wrote it")
def test_two_ranks_resume(tmp_path):
    """Rank 1 is on a node that does not see the file."""
    script = (
        "import sys; from checkpoints import local_disks, released_runs\n"
        "local_disks.hide(lambda path: path.with_name('none')); released_runs.check(*sys.argv[1:])"
    )
    assert "Resuming" in mpirun(2, "-c", script, tmp_path, "two-ranks")
