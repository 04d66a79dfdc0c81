"""One timed run in a process of its own, so that its peak memory is its own too."""

import json
import resource
import sys
import time

from mpi4py import MPI

import numpy as np
import problems
from baseline import radau_iia
from dolfinx import fem
from threadpoolctl import threadpool_limits

import evodg


def whole_run(equation, cells, memory, steps, end, grading=1, solver="auto"):
    """The final values and the figures of a run. All but the mesh and the space is timed."""
    problem = getattr(problems, equation)(cells, memory)
    times = evodg.graded(end, steps, grading)
    MPI.COMM_WORLD.Barrier()
    start = time.perf_counter()
    if solver == "baseline":
        initial = fem.Function(problem.space)
        initial.sub(0).interpolate(problems.PULSES[equation])
        values, figures = radau_iia(problem, initial.x.array, times), {}
    else:
        solution = evodg.solve(problem, times, q=2, solver=solver, progress=False)
        values, figures = solution.final.x.array, dict(solution.stats)
    return values, figures | {"time": time.perf_counter() - start}


def main(whole_run, small):
    """Serve `launch.measure`. `small(cells)` changes the request to a trivial one."""
    request, values_file = json.loads(sys.argv[1]), sys.argv[2]
    with threadpool_limits(1):
        whole_run(**request | small(request["cells"]))  # This compiles the forms.
        values, figures = whole_run(**request)
    peak = MPI.COMM_WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    if MPI.COMM_WORLD.rank == 0:
        np.save(values_file, values)
        print(json.dumps(figures | {"GiB": peak / (2**30 if sys.platform == "darwin" else 2**20)}))


if __name__ == "__main__":
    main(whole_run, small=lambda cells: {"cells": 2, "steps": 2})
