"""One timed run of a job, by evodg or by another method."""

import time

from mpi4py import MPI

import by_hand
import jobs
import numpy as np
import static
from run import main

import evodg

METHODS = {
    "factors": static.by_factors,
    "multigrid": static.by_multigrid,
    "internal variables": by_hand.internal_variables,
    "Runge-Kutta": by_hand.runge_kutta,
}


def by_evodg(job, q=None, solver="auto", at=()):
    """The values `at` these times of the grid, or at its end."""
    keep = "all" if at else "final"
    solution = evodg.solve(job.problem, job.times, q=q or job.q, solver=solver, keep=keep)
    values = [solution(t).x.array for t in at] if at else solution.final.x.array
    return np.array(values), dict(solution.stats)


def whole_run(job, cells, method="evodg", shape=None, options=None):
    """All but the mesh and the space is timed: on one rank in CPU time, and else by the clock."""
    job = getattr(jobs, job)(cells, **shape or {})
    clock = time.process_time if MPI.COMM_WORLD.size == 1 else time.perf_counter
    MPI.COMM_WORLD.Barrier()
    start = clock()
    values, figures = METHODS.get(method, by_evodg)(job, **options or {})
    return values, figures | {"time": clock() - start}


if __name__ == "__main__":
    main(whole_run, small=lambda cells: {"cells": np.minimum(cells, 2).tolist()})
