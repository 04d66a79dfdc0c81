"""Checkpoints on 3 ranks, each of which sees a disk of its own, under the working folder."""

import errno
import os
import shutil
from pathlib import Path
from unittest.mock import patch

from mpi4py import MPI

import numpy as np
import pytest
from small_problems import Wave

import evodg
from evodg.checkpoints import access
from evodg.runtime.paths import write_at

world, TIMES = MPI.COMM_WORLD, np.linspace(0, 1, 9)


def hide(elsewhere):
    """From now on all ranks but the first find each checkpoint's path `elsewhere`."""
    start = access.Access.__init__

    def moved(own, comm, path, mode):
        start(own, comm, elsewhere(path) if comm.rank else path, mode)

    access.Access.__init__, access.BLOCK = moved, 100  # So an array takes several messages.


def solve(steps, comm=world, **options):
    problem = Wave(cells=12, comm=comm).problem()
    return evodg.solve(problem, TIMES[: steps + 1], q=2, **options).final.x.array


def full_disk(descriptor, content, offset):
    """Only for the parts that rank 0 writes for others."""
    if isinstance(content, bytes):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    write_at(descriptor, content, offset)


def main():
    (disk := Path(f"node{world.rank}")).mkdir()
    hide(lambda path: disk / path.name)
    path = disk / "run.ckpt"
    if world.rank == 0:
        solve(2, MPI.COMM_SELF, checkpoint=path)
    world.Barrier()
    if world.rank == 1:  # This node once had rank 0.
        shutil.copy("node0/run.ckpt", path)
    solve(4, checkpoint=path)

    refusal = pytest.raises(evodg.EvodgError, match="No space left.*last good one is kept")
    with patch.object(access, "write_at", full_disk), refusal:
        solve(6, checkpoint=path)

    slabs = evodg.march(Wave(cells=12, comm=world).problem(), TIMES, q=2, checkpoint=path)
    assert [slab.index for slab in slabs] == [4, 5, 6, 7]
    np.testing.assert_allclose(solve(8, checkpoint=path), solve(8), rtol=0, atol=1e-13)
    assert [file.name for file in disk.iterdir()] == ["run.ckpt"] * (world.rank < 2)


if __name__ == "__main__":
    main()
