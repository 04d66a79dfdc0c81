"""The runs whose files, as 2 ranks wrote them, are in `format-2/`. They must not change.

`mpirun -n 2 python -m checkpoints.format_2_runs FOLDER` made them.
"""

import sys
from contextlib import suppress
from itertools import islice
from pathlib import Path
from unittest.mock import patch

from mpi4py import MPI

import numpy as np
import ufl
from checkpoints import released_runs
from dolfinx import fem, mesh
from ufl import div, inner

import evodg
from evodg.scheme.stepping import Stepper

STORED = Path(__file__).with_name("format-2")
WAVES = ["direct", "exponentials", "panels", "adaptive", "recorded"]  # as in format 1


def flux(checkpoint):
    """A nonlinear run on RT2, whose loop changes its load. Yields each slab's value."""
    square = mesh.create_unit_square(MPI.COMM_WORLD, 3, 2)
    space = fem.functionspace(square, ("RT", 2))
    u, w = ufl.TrialFunction(space), ufl.TestFunction(space)
    U, load, t = fem.Function(space), fem.Function(space), fem.Constant(square, 0.0)
    left = mesh.meshtags(square, 2, mesh.locate_entities(square, 2, lambda x: x[0] < 0.7), 1)
    dx = ufl.Measure("dx", square, subdomain_data=left, metadata={"quadrature_degree": 4})
    load.interpolate(lambda x: (x[1], x[0] ** 2))
    problem = evodg.Problem(
        M0=inner(u, w) * dx,
        A=0.1 * div(u) * div(w) * dx,
        memory=[
            evodg.Memory(evodg.kernels.Lorentz(5, 1), inner(u, w) * dx(1)),
            evodg.Memory(evodg.kernels.Prony([1], [0.5]), inner(U, U) * inner(U, w) * dx),
        ],
        F=evodg.Signal(t, np.cos) * inner(load, w) * dx,
        bcs=evodg.Dirichlet(space, lambda x: x[0] < 1e-9, lambda x: (x[1], x[0])),
        unknown=U,
    )
    times = np.linspace(0, 1, 9)
    for slab in evodg.march(
        problem, times, history="fast", checkpoint=checkpoint, checkpoint_every=4
    ):
        load.x.array[:] *= 1.1
        yield slab.values(slab.end)


class Stop(evodg.EvodgError):
    pass


def _stopping(stepper, march=Stepper.march):
    yield from islice(march(stepper), released_runs.STEPS_SAVED + 2)
    raise Stop


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    list(islice(flux(folder / "flux.ckpt"), 5))
    for name in WAVES:
        with patch.object(Stepper, "march", _stopping), suppress(Stop):
            released_runs.solve(name, folder)
