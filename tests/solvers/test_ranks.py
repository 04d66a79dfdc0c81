"""The solvers on several ranks. This file is also the script that the ranks run."""

import sys

from mpi4py import MPI

import numpy as np
import pytest
from launch import mpirun
from solvers.cases import (
    CASES,
    DECADES,
    UNIFORM,
    diffusion,
    distance,
    first_order,
    lengths,
    only_multigrid,
    relaxing,
    rotational,
    square,
)

import evodg
import evodg.solvers.strategy
from evodg.errors import InputError, SolverError

SOLVERS = ("block", "decoupled", "iterative", "reduced")


@pytest.mark.parametrize(("ranks", "check"), [(2, "paths"), (3, "empty_rank")])
def test_on_ranks(ranks, check):
    assert mpirun(ranks, __file__, check).count("passed") == 1


def test_ranks_that_round_differently_stay_together():
    """One rank's couplings are off in their last digit now and then, as on another processor."""
    script = """
import numpy as np
from solvers.cases import MPI, UNIFORM, distance, evodg, first_order
from evodg.scheme.memory.integrals import Integrals
random, exact = np.random.default_rng(0), Integrals._coupling
kernel = evodg.kernels.Kernel(lambda t, s: np.exp(s - t))
problem = first_order(memory=[kernel])
alike = evodg.solve(problem, UNIFORM, q=2)
if MPI.COMM_WORLD.rank:
    Integrals._coupling = lambda *a: exact(*a) * (1 + 2e-16 * random.integers(2))
for solver in ("auto", "block", "iterative"):
    assert distance(evodg.solve(problem, UNIFORM, q=2, solver=solver), alike) < 1e-10
"""
    mpirun(2, "-c", script)


def paths():
    for name in ("singular M0", "saddle point", "memory", "time in M1", "Maxwell"):
        problem, times, options = CASES[name]()
        block, *others = (evodg.solve(problem, times[:4], solver=s, **options) for s in SOLVERS)
        assert max(distance(other, block) for other in others) < 1e-10, name

    alone = evodg.solve(first_order(comm=MPI.COMM_SELF), UNIFORM[:3], q=2)
    together = evodg.solve(first_order(), UNIFORM[:3], q=2)
    assert lengths(together.final) == pytest.approx(lengths(alone.final), rel=1e-13)

    for solver in SOLVERS[:2]:
        with pytest.raises(SolverError, match="singular"):
            evodg.solve(diffusion(square(9), mass=0, walls=False), UNIFORM, q=2, solver=solver)
    with pytest.raises(InputError, match="petsc_options"):
        evodg.solve(first_order(), UNIFORM, petsc_options={"pc_type": "none such"})

    creep = relaxing(square(8))
    block, basis = (evodg.solve(creep, DECADES, solver=s) for s in ("block", "reduced"))
    assert basis.stats.solver == "reduced"
    assert distance(basis, block) < 1e-9

    problems = first_order(mass=(1, 0), damping=(0, 1)), rotational("RT", 1, square(8))
    blocks = [evodg.solve(problem, UNIFORM[:2], q=2, solver="block") for problem in problems]
    evodg.solvers.strategy.plans = only_multigrid
    for problem, block in zip(problems, blocks, strict=True):
        assert distance(evodg.solve(problem, UNIFORM[:2], q=2, solver="iterative"), block) < 1e-10

    # Smoothing must work between the ranks too.
    fluxes = [rotational("RT", 2, square(20, comm)) for comm in (MPI.COMM_SELF, MPI.COMM_WORLD)]
    one, all_ = (evodg.solve(flux, [0, 0.1], solver="iterative").stats for flux in fluxes)
    assert all_.iterations < 2 * one.iterations


def empty_rank():
    problem = diffusion(square(1), walls=False)
    assert 0 in MPI.COMM_WORLD.allgather(problem.space.dofmap.index_map.size_local)
    alone = evodg.solve(diffusion(square(1, MPI.COMM_SELF), walls=False), [0, 0.1, 0.21], q=2)
    for solver in SOLVERS:
        solution = evodg.solve(problem, [0, 0.1, 0.21], q=2, solver=solver)
        assert np.allclose(lengths(solution.final), lengths(alone.final), rtol=1e-10, atol=0)


if __name__ == "__main__":
    globals()[sys.argv[1]]()
    if MPI.COMM_WORLD.rank == 0:
        print("passed")
