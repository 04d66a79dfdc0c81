"""Runs that are killed, again and again, end as the unbroken run does."""

import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
from launch import mpirun, start
from outputs import grids

SCRIPT = Path(__file__).with_name("restartable_run.py")


def frames(folder):
    return np.array([np.append(t, grid.point_data["u0"]) for t, grid in grids(folder / "run.xdmf")])


def die(ranks, folder, *how):
    process = start(ranks, SCRIPT, *how, cwd=folder)
    output, _ = process.communicate(timeout=120)
    assert process.returncode != 0 and "Traceback" not in output, output
    return process.returncode, output


@pytest.mark.parametrize("ranks", [1, 2])
def test_killed_runs_resume_without_gaps_or_repeats(ranks, tmp_path):
    whole, broken = tmp_path / "whole", tmp_path / "broken"
    whole.mkdir()
    broken.mkdir()
    mpirun(ranks, SCRIPT, "", "none", 0, cwd=whole)

    # The signal reaches one rank only, in step 5.
    code, output = die(ranks, broken, "SIGTERM", "step", 4)
    with zipfile.ZipFile(broken / "run.ckpt") as archive:
        assert json.loads(archive.read("manifest.json"))["steps"] == 5
    assert "SIGTERM: saved" in output and (ranks > 1 or code == 143)

    rng = np.random.default_rng(ranks)
    for place, most in [("checkpoint", 150), ("output", 30), ("step", 20), ("rename", 4)]:
        die(ranks, broken, "SIGKILL", place, rng.integers(most // 2, most))
        assert len(frames(broken)) > 5
    assert "Resuming" in mpirun(ranks, SCRIPT, "", "none", 0, cwd=broken)

    def results(folder):
        finals = [np.load(folder / f"final{rank}.npy") for rank in range(ranks)]
        return [*finals, frames(folder), np.loadtxt(folder / "run.csv", delimiter=",", skiprows=1)]

    for found, expected in zip(results(broken), results(whole), strict=True):
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-12)
    assert len(expected) == 101
