"""A run whose second rank finds no exponentials, as other rounding may make it, is resumed."""

import sys

from mpi4py import MPI

import numpy as np
from small_problems import Scalar

import evodg
from evodg.history.exponentials import Exponentials


def solve(count, **options):
    rod, times = Scalar(8, MPI.COMM_WORLD), np.linspace(0, 1, 61)[:count]
    problem = evodg.Problem(M1=rod.mass(), memory=rod.caputo(0.5), initial=1)
    return evodg.solve(problem, times, q=2, history="fast", **options)


if __name__ == "__main__":
    comm = MPI.COMM_WORLD
    if comm.rank == 1:
        Exponentials.reach = lambda self, shortest: False
    solve(41, checkpoint=sys.argv[1])
    resumed, unbroken = solve(61, checkpoint=sys.argv[1]), solve(61)
    np.testing.assert_allclose(resumed.final.x.array, unbroken.final.x.array, rtol=1e-10)
    print(comm.allgather(resumed.stats.history_methods[0]))
