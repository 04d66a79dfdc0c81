"""Run under mpirun by test_xdmf.py: writes output, probes and a picture into a folder."""

import mmap
import os
import sys
from pathlib import Path
from unittest.mock import patch

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from output.moving_fields import drive, three_fields

from evodg.errors import FileError, InputError
from evodg.output.probes import Probes
from evodg.output.xdmf import Output
from evodg.pictures.drawing import plot

folder, times = Path(sys.argv[1]), [0, 0.1, 1 / 3, 1]
problem = three_fields()
drive(Output(folder / "run.xdmf"), problem, times, stop=2)
drive(Output(folder / "run.xdmf"), problem, times, resume=1)
drive(Output(folder / "two cells.xdmf"), three_fields(n=1), times)
plot(folder / "run.xdmf", folder / "run.png")

# NFS may lose bytes of a page that two nodes write to at once.
with patch.object(os, "pwrite", wraps=os.pwrite) as pwrite:
    drive(Output(folder / "large.xdmf"), three_fields(n=12), times[:2])
spans = [(call.args[2], len(call.args[1])) for call in pwrite.call_args_list]
assert spans and (MPI.COMM_WORLD.rank == 0 or not (np.array(spans) % mmap.PAGESIZE).any())

points = {"inside": (0.3, 0.2), "on a vertex": (0.5, 0.5), "corner": (1, 1)}
probes = Probes(folder / "run.csv", points, {"mean": lambda p, v, jump: p * ufl.dx})
drive(probes, problem, times)
t = np.array(times)
assert probes["jump@on a vertex"] == pytest.approx(0 * t)
assert probes["vitesse/é@inside"] == pytest.approx(np.outer(t, [1.2, 0.3]))
assert probes["vitesse/é_x@corner"] == pytest.approx(2 * t)
assert probes["mean"] == pytest.approx((1 + t) / 3 + 1 / 2)

with pytest.raises(InputError, match="outside the mesh"):
    drive(Probes(points=[(2, 0)]), problem, times)
with pytest.raises(FileError, match="Cannot write"):
    drive(Output(folder / "run.csv" / "x.xdmf"), problem, times)
with pytest.raises(FileError, match="another mesh"):
    drive(Output(folder / "run.xdmf"), three_fields(n=2), times, resume=1)
with pytest.raises(FileError, match="no output of evodg|failed"):
    plot(folder / "absent.xdmf", folder / "absent.png")
MPI.COMM_WORLD.barrier()
print("passed")
