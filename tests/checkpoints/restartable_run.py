"""A run with checkpoint, output and probes in the working folder, which can kill itself.

Arguments: a signal's name, then the call to die in ("none", "step", "checkpoint", "rename" or
"output") and how many such calls to survive.
"""

import os
import signal
import sys
import zlib

from mpi4py import MPI

import numpy as np
from small_problems import Wave

import evodg
from evodg.scheme.memory import MemoryTerms

name, place, calls = sys.argv[1], sys.argv[2], [int(sys.argv[3])]
PLACES = {
    "step": (MemoryTerms, "accept"),
    "checkpoint": (zlib, "crc32"),
    "rename": (os, "replace"),
    "output": (os, "pwrite"),
}
if place in PLACES and MPI.COMM_WORLD.rank == (MPI.COMM_WORLD.size - 1 if place == "step" else 0):
    original = getattr(*PLACES[place])

    def dying(*arguments, **options):
        calls[0] -= 1
        if calls[0] == -1:
            os.kill(os.getpid(), getattr(signal, name))
        return original(*arguments, **options)

    setattr(*PLACES[place], dying)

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
