"""A run with checkpoint, output and probes in the working folder, which can kill itself.

Arguments: a signal's name or "ENOSPC", the kind of call to fail in, how many such calls to
survive, and the rank that fails. Without them it runs to its end.
"""

import errno
import os
import signal
import sys
import zipfile

from mpi4py import MPI

import numpy as np
from small_problems import Wave

import evodg
from evodg.checkpoints import access, file
from evodg.scheme.memory import MemoryTerms

file._WINDOW = 1  # So `release` follows each array that is written.
access.write_at = os.pwrite  # So only the output calls the one that is replaced.
PLACES = {
    "step": (MemoryTerms, "accept"),
    "part": (access.Access, "release"),
    "sync": (os, "fsync"),
    "manifest": (zipfile.ZipFile, "close"),
    "rename": (os, "replace"),
    "output": (os, "pwrite"),
}
if len(sys.argv) > 1 and MPI.COMM_WORLD.rank == int(sys.argv[4]):
    name, place, calls = sys.argv[1], PLACES[sys.argv[2]], [int(sys.argv[3])]
    original = getattr(*place)

    def failing(*arguments, **options):
        calls[0] -= sys.argv[2] != "part" or arguments[0]._stream.writable()  # Readers release too.
        if calls[0] == -1 and name == "ENOSPC":
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        if calls[0] == -1:
            os.kill(os.getpid(), getattr(signal, name))
        return original(*arguments, **options)

    setattr(*place, failing)

solution = evodg.solve(
    Wave(cells=8, comm=MPI.COMM_WORLD).problem(),
    np.linspace(0, 2, 101),
    q=2,
    history="fast",
    output="run.xdmf",
    probes=evodg.Probes("run.csv", points=[[0.3]]),
    checkpoint="run.ckpt",
    checkpoint_every=3,
)
np.save(f"final{MPI.COMM_WORLD.rank}.npy", solution.final.x.array)
