"""Checkpoints on 3 ranks, each of which sees a disk of its own, under the working folder."""

import errno
import os
import shutil
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from small_problems import Wave

import evodg
from evodg.checkpoints import access

world, TIMES = MPI.COMM_WORLD, np.linspace(0, 1, 9)
(disk := Path(f"node{world.rank}")).mkdir()
access.BLOCK = 100  # So an array takes several messages.
open_file = access.Access.__init__
access.Access.__init__ = lambda own, comm, path, mode: open_file(own, comm, disk / path.name, mode)


def solve(steps, comm=world, **options):
    problem = Wave(cells=12, comm=comm).problem()
    return evodg.solve(problem, TIMES[: steps + 1], q=2, **options).final.x.array


def full_disk(descriptor, content, offset):
    """Only for the parts that rank 0 writes for others."""
    if isinstance(content, bytes):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    write_at(descriptor, content, offset)


path = disk / "run.ckpt"
if world.rank == 0:
    solve(2, MPI.COMM_SELF, checkpoint=path)
    shutil.copy(path, "early.ckpt")
world.Barrier()
if world.rank == 1:  # This node once had rank 0.
    shutil.copy("early.ckpt", path)
solve(4, checkpoint=path)

write_at, access.write_at = access.write_at, full_disk
with pytest.raises(evodg.EvodgError, match="No space left.*last good one is kept"):
    solve(6, checkpoint=path)
access.write_at = write_at

slabs = evodg.march(Wave(cells=12, comm=world).problem(), TIMES, q=2, checkpoint=path)
assert [slab.index for slab in slabs] == [4, 5, 6, 7]
np.testing.assert_allclose(solve(8, checkpoint=path), solve(8), rtol=0, atol=1e-13)
assert [file.name for file in disk.iterdir()] == ["run.ckpt"] * (world.rank < 2)
