"""A few of the problems of `make soak KINDS=resumes`, on one rank."""

from mpi4py import MPI

import pytest
from differential.resumes import TOLERANCE, resume, stop


@pytest.mark.parametrize("seed", [0, 1, 5, 7])
def test_a_resumed_problem_ends_as_the_unbroken_one(seed, tmp_path):
    stop(seed, tmp_path, MPI.COMM_SELF)
    assert resume(seed, tmp_path, MPI.COMM_SELF)[0] <= TOLERANCE
