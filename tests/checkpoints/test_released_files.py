"""What a released version stored goes on to the end of the unbroken run."""

import numpy as np
import pytest
from checkpoints import released_runs
from checkpoints.released_runs import resumed_and_unbroken
from launch import mpirun
from outputs import grids

from evodg.runtime import compat


@pytest.mark.parametrize("method", ["direct", "exponentials", "panels"])
def test_each_history_resumes(method, tmp_path):
    resumed, unbroken = resumed_and_unbroken(method, tmp_path)
    assert resumed.stats.history_methods == (method,)
    np.testing.assert_allclose(resumed.final.x.array, unbroken.final.x.array, rtol=0, atol=1e-9)
    if method == "direct":
        np.testing.assert_allclose(resumed(0.1).x.array, unbroken(0.1).x.array, rtol=0, atol=1e-9)


def test_adaptive_steps_resume(tmp_path):
    resumed, unbroken = resumed_and_unbroken("adaptive", tmp_path)
    assert 0.8 in resumed.times
    np.testing.assert_allclose(resumed.final.x.array, unbroken.final.x.array, rtol=0, atol=1e-5)


def test_output_and_probes_go_on(tmp_path):
    resumed_and_unbroken("recorded", tmp_path)

    def records(folder):
        frames = [np.append(t, g.point_data["u0"]) for t, g in grids(folder / "recorded.xdmf")]
        return np.array(frames), np.loadtxt(folder / "recorded.csv", delimiter=",", skiprows=1)

    pairs = zip(records(tmp_path / "resumed"), records(tmp_path / "unbroken"), strict=True)
    for (found, expected), count in zip(pairs, (4, 46), strict=True):
        assert len(found) == count
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9)


@pytest.mark.skipif(compat.VERSION != (0, 11), reason="format 1 needs the partition that wrote it")
def test_two_ranks_resume(tmp_path):
    assert "Resuming" in mpirun(2, released_runs.__file__, tmp_path, "two-ranks")
