"""A few of the problems of `python -m differential.nonlinear`."""

from mpi4py import MPI

import pytest
from differential.nonlinear import TOLERANCE, examine


@pytest.mark.parametrize("seed", [5, 92])
def test_each_field_agrees_with_a_plain_newton_solve(seed):
    error, about = examine(seed, MPI.COMM_SELF)
    assert 0 < error <= TOLERANCE, about
