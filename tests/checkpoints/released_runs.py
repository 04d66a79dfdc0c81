"""The runs whose files, as version 0.1.0 wrote them, are in `format-1/`. They must not change."""

import shutil
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from ufl import dx

import evodg
from evodg import kernels

STORED = Path(__file__).with_name("format-1")
STEPS_SAVED = 30

POWER = kernels.PowerLaw(0.5)
VARIABLE = kernels.Kernel(lambda t, s: (t - s) ** -(0.4 + 0.2 * np.sin(t)))
UNIFORM, GRADED = np.linspace(0, 1, 46), evodg.graded(1, 45, 2)

# The cells, the kernel, its derivative, the times and the options.
RUNS = {
    "direct": (4, POWER, "riemann-liouville", UNIFORM, {"history": "direct", "keep": "all"}),
    "exponentials": (25, POWER, "caputo", GRADED, {"history": "fast"}),
    "panels": (4, VARIABLE, None, GRADED, {"history": "fast", "solver": "iterative", "rho": 1}),
    "adaptive": (25, POWER, None, evodg.Adaptive(1, 1e-5, breakpoints=[0.8]), {}),
    "recorded": (2, POWER, None, UNIFORM, {"solver": "block"}),
    "two-ranks": (8, POWER, "caputo", UNIFORM, {"history": "fast"}),
}


def waves(cells, kernel, derivative):
    line = mesh.create_unit_interval(MPI.COMM_WORLD, cells)
    space = fem.functionspace(line, mixed_element([element("P", "interval", 2)] * 2))
    (u, v), (p, w) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    t = fem.Constant(line, 0.0)
    return evodg.Problem(
        M0=(u * p + v * w) * dx,
        A=(u.dx(0) * w - v * p.dx(0)) * dx,
        memory=[evodg.Memory(kernel, u * p * dx, derivative)],
        F=ufl.sin(3 * t) * p * dx,
        time=t,
        bcs=[evodg.Dirichlet(space.sub(0), value=t * t)],
        initial=[lambda x: np.sin(np.pi * x[0]), None],
    )


def solve(name, folder, checkpoint=True):
    *statement, times, options = RUNS[name]
    if checkpoint:
        options = options | {"checkpoint": folder / f"{name}.ckpt", "checkpoint_every": STEPS_SAVED}
    if name == "recorded":
        output = evodg.Output(folder / "recorded.xdmf", every=15)
        probes = evodg.Probes(folder / "recorded.csv", points={"middle": (0.5,)})
        options = options | {"output": output, "probes": probes}
    return evodg.solve(waves(*statement), times, q=2, **options)


def resumed_and_unbroken(name, folder, stored=STORED):
    """The stored run, continued in `folder`/resumed, and the same run in `folder`/unbroken."""
    if MPI.COMM_WORLD.rank == 0:
        shutil.copytree(stored, folder / "resumed")
    MPI.COMM_WORLD.Barrier()
    resumed = solve(name, folder / "resumed")
    assert resumed.stats.resumed_at == resumed.times[STEPS_SAVED]
    return resumed, solve(name, folder / "unbroken", checkpoint=False)


def check(folder, name):
    """That a copy of one resumes on these ranks."""
    runs = resumed_and_unbroken(name, Path(folder))
    np.testing.assert_allclose(*(run.final.x.array for run in runs), rtol=0, atol=1e-9)
