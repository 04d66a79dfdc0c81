"""Results and failures on all ranks, saved as JSON for test_ranks.py. Argument: a folder."""

import gc
import json
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from petsc4py import PETSc
from small_problems import Wave
from ufl import dx

import evodg
from evodg import Dirichlet, Memory, kernels

comm, folder = MPI.COMM_WORLD, Path(sys.argv[1])
is_last = comm.rank == comm.size - 1
TIMES = np.linspace(0, 1, 18)


def by_position(function):
    """The owned values of all ranks, in an order that does not depend on the partition."""
    values = []
    for field in function.split():
        field = field.collapse()
        owned = field.function_space.dofmap.index_map.size_local
        x = field.function_space.tabulate_dof_coordinates()[:owned, 0]
        values += [v for _, v in sorted(comm.allreduce(list(zip(x, field.x.array, strict=False))))]
    return values


results = {}
for cells in (1, 9):  # With one cell, ranks are empty. With nine, one has no boundary facet.
    wave = Wave(cells, comm)
    moving = Dirichlet(wave.space.sub(0), lambda x: x[0] < 1e-9, wave.time)
    runs = {
        "fast": evodg.solve(wave.problem(), evodg.graded(1, 16, 2), q=2, rho=1, history="fast"),
        "singular M0": evodg.solve(wave.problem(M0=wave.mass(1, 0), bcs=moving), TIMES[:3]),
        "adaptive": evodg.solve(wave.problem(), evodg.Adaptive(0.1, 1e-2, max_step=0.05), q=2),
    }
    results |= {f"{name}, {cells} cells": by_position(run.final) for name, run in runs.items()}
    report = evodg.check(wave.problem(memory=wave.problem().memory[0]), TIMES, rho=3)
    results[f"check, {cells} cells"] = [report.gamma, report.kernel_norm, report.smallest_rho]


def on_last_rank(good, bad):
    return bad if is_last else good


def failing_kernel(after):
    return kernels.Kernel(lambda t, s: 1 / 0 if is_last and t.max() > after else t + s)


def with_constant(make):
    return lambda: evodg.solve(make(on_last_rank(1.0, np.nan)), TIMES)


def problem_with(**changes):
    return lambda: evodg.solve(wave.problem(**changes), TIMES, q=2, history="fast", solver="block")


faults = {
    "kernel": problem_with(memory=Memory(failing_kernel(0), wave.mass())),
    "kernel, in the scan": problem_with(memory=Memory(failing_kernel(0.9), wave.mass())),
    "initial": problem_with(initial=[on_last_rank(lambda x: x[0], lambda x: 1 / 0), 0]),
    "initial, of no kind": problem_with(initial=on_last_rank([1, 2], [1, "two"])),
    "marker": problem_with(bcs=Dirichlet(wave.space, on_last_rank(lambda x: x[0] < 1, np.sqrt(2)))),
    "facets": problem_with(bcs=Dirichlet(wave.space, on_last_rank([0], [99]))),
    "boundary value": problem_with(bcs=Dirichlet(wave.space, [0], on_last_rank(0, np.nan))),
    "coefficient": with_constant(lambda c: wave.problem(M0=wave.mass(c))),
    "load": with_constant(lambda c: wave.problem(F=fem.Constant(wave.mesh, c) * wave.p * dx)),
    "singular": problem_with(M0=wave.mass(1, 0), A=None, memory=[]),
    "degree": lambda: evodg.solve(wave.problem(), TIMES, q=on_last_rank(1, -1)),
    "times": lambda: evodg.solve(wave.problem(), on_last_rank(TIMES, TIMES[::-1])),
    "output": lambda: evodg.solve(wave.problem(), TIMES, output=Path(__file__) / "u.xdmf"),
    "checkpoint": lambda: evodg.solve(wave.problem(), TIMES[:2], checkpoint=Path(__file__)),
    "unequal times": lambda: evodg.solve(wave.problem(), on_last_rank(TIMES, 2 * TIMES)),
}
messages = {}
for name, fault in faults.items():
    try:
        fault()
        messages[name] = comm.allgather(None)
    except evodg.EvodgError as error:
        messages[name] = comm.allgather(str(error))


# More solves than MPICH has communicators would be too slow, so the free ones are counted.
def free_communicators():
    gc.collect()
    PETSc.garbage_cleanup(comm)
    copies = []
    try:
        while len(copies) < 3000:
            copies.append(MPI.COMM_SELF.Dup())
    except MPI.Exception:
        pass
    for copy in copies:
        copy.Free()
    return len(copies)


problem, free = wave.problem(memory=wave.problem().memory[0]), []
for _ in range(2):
    for _ in range(2):
        evodg.solve(problem, TIMES[:2])
        next(evodg.march(problem, TIMES[:3]))
    free.append(free_communicators())

if comm.rank == 0:
    summary = {"results": results, "messages": messages, "leaked": free[0] - free[1]}
    (folder / f"{comm.size}.json").write_text(json.dumps(summary))
