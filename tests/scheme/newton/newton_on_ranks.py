"""Run under mpirun: the answers are those of one rank, and a failure on one reaches all."""

from mpi4py import MPI

import numpy as np
import pytest
from nonlinear_problems import PLACES, Rod
from test_stability import column, elastica
from ufl import ds

import evodg

comm = MPI.COMM_WORLD


def final(rod, place, **options):
    solution = evodg.solve(rod.manufactured(place)[0], [0, 0.2, 0.4], q=2, **options)
    owned = rod.space.dofmap.index_map.size_local
    own = np.c_[rod.space.tabulate_dof_coordinates()[:, 0], solution.final.x.array][:owned]
    assert np.array_equal(rod.U.x.array, solution.final.x.array)
    rows = np.vstack(rod.mesh.comm.allgather(own))
    return rows[rows[:, 0].argsort(), 1]


shared, alone = Rod(12, comm), Rod(12)
worst = max(abs(final(shared, place) / final(alone, place) - 1).max() for place in PLACES)
assert worst < 1e-12
simplified = final(shared, "M1", solver="reduced")
assert simplified == pytest.approx(final(alone, "M1"), rel=1e-9)

# One long step over buckling, in micrometres.
tip = column(2, 2e-2, 0.6, times=(0, 60), comm=comm, unit=1e-6, q=0)
assert tip == pytest.approx(elastica(2, 2e-2), rel=0.02)

# u = 1/4 + 100 x − t, so the left end, which one rank owns, has no root after t = 1/4.
drained = shared.problem(
    M0=shared.mass(),
    F=shared.switch(0, 0, -1) - shared.constant(1e-12) * shared.U**1.5 * shared.p * ds,
    initial=lambda x: 0.25 + 100 * x[0],
)
with pytest.raises(evodg.errors.SolverError, match=r"no solution .* t = 0\.2 to 0\.3:") as caught:
    evodg.solve(drained, np.linspace(0, 1, 11))
assert len(set(comm.allgather(str(caught.value)))) == 1
print(f"all agree to {worst:.0e}")
