"""Kill a run on 2 ranks twenty times at random, and compare its end with the unbroken run's.

python -m checkpoints.kills [SEED]
"""

import json
import sys
import tempfile
import zipfile
from pathlib import Path

import numpy as np
from launch import mpirun, start
from outputs import grids

SCRIPT = Path(__file__).with_name("restartable_run.py")
# About the calls in two checkpoints' time, and whether only rank 0 makes them.
PLACES = {
    "step": (7, False),
    "part": (100, False),
    "sync": (4, False),
    "manifest": (6, True),
    "rename": (4, True),
    "output": (30, True),  # The other rank fills no page of so small a file.
}


def manifest_of(path):
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read("manifest.json"))


def steps_saved(folder):
    return manifest_of(folder / "run.ckpt")["steps"]


def fail(ranks, folder, *how):
    process = start(ranks, SCRIPT, *how, cwd=folder)
    output, _ = process.communicate(timeout=120)
    assert process.returncode != 0, output
    return process.returncode, output


def kill(ranks, folder, place, random):
    """Returns in words how."""
    most, is_on_root = PLACES[place]
    calls, rank = random.integers(most // 2, most), 0 if is_on_root else random.integers(ranks)
    _, output = fail(ranks, folder, "SIGKILL", place, calls, rank)
    assert "Traceback" not in output, output
    assert len(frames(folder)) > steps_saved(folder)
    return f"rank {rank} in call {calls} of {place}, with {steps_saved(folder)} steps saved"


def frames(folder):
    return np.array([np.append(t, grid.point_data["u0"]) for t, grid in grids(folder / "run.xdmf")])


def assert_unbroken_end(ranks, folder):
    """Run to the end, and compare all that is left."""
    assert "Resuming" in mpirun(ranks, SCRIPT, cwd=folder)
    assert not list(folder.glob(".*"))
    (whole := folder / "whole").mkdir()
    mpirun(ranks, SCRIPT, cwd=whole)

    def results(folder):
        finals = [np.load(folder / f"final{rank}.npy") for rank in range(ranks)]
        return [*finals, frames(folder), np.loadtxt(folder / "run.csv", delimiter=",", skiprows=1)]

    for found, expected in zip(results(folder), results(whole), strict=True):
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-12)
    assert len(expected) == 101


def main(seed=0):
    random = np.random.default_rng(int(seed))
    with tempfile.TemporaryDirectory() as name:
        fail(2, folder := Path(name), "SIGTERM", "step", 0, 1)
        for place in random.permutation(np.resize(list(PLACES), 20)):
            print("Killed", kill(2, folder, place, random), flush=True)
        assert_unbroken_end(2, folder)
    print("It ends as the unbroken run does.")


if __name__ == "__main__":
    main(*sys.argv[1:])
