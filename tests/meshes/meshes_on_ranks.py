"""Run under mpirun by test_mesh.py, with the folder of its meshes and their area."""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx.mesh import locate_entities

from evodg.errors import FileError
from evodg.meshes.reading import read_mesh

folder, area = Path(sys.argv[1]), float(sys.argv[2])


def integral(form):
    return MPI.COMM_WORLD.allreduce(fem.assemble_scalar(fem.form(form)))


for name, message in [("absent", "no file"), ("cut", "truncated"), ("mixed", "mixes")]:
    with pytest.raises(FileError, match=message):
        read_mesh(folder / f"{name}.msh")

plain = read_mesh(folder / "plain.msh")
assert integral(1 * ufl.dx(plain.mesh)) == pytest.approx(area)

domain = read_mesh(folder / "grouped.msh")
density = domain.coefficient({"soft": 3}, default=0)
total = density * domain.dx("all of it") + 10 * domain.ds("inlet") + 100 * domain.dS("seam")
assert integral(total) == pytest.approx(3 * (1 / 2 + 1 / 24) + 10 + 125)
on_seam = locate_entities(domain.mesh, 1, lambda x: np.isclose(x[0], 0.5))
assert np.array_equal(domain.facets("seam"), np.sort(on_seam))  # ghosts too

square = read_mesh(folder / "square.msh")
assert square.mesh.topology.index_map(2).size_global == 2
on_left = locate_entities(square.mesh, 1, lambda x: x[0] == 0)
assert np.array_equal(square.facets(4), on_left)
square.coefficient({3: 1}, default=2)
square.ds(4)
print("passed")
