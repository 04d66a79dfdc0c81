"""A kernel is a function of numbers, and says so when it is put into a form."""

from mpi4py import MPI

import pytest
from dolfinx import fem, mesh

from evodg import kernels
from evodg.errors import InputError


@pytest.mark.parametrize("kernel", [kernels.PowerLaw(-1), 2 * kernels.Kernel(lambda t, s: t / 2)])
def test_the_time_constant_is_not_frozen_at_its_present_value(kernel):
    t = fem.Constant(mesh.create_unit_interval(MPI.COMM_SELF, 1), 3.0)
    for arguments in (t, 0), (t + 10, 0), (5, t), ([1, t], 0):
        with pytest.raises(InputError, match=r"evodg.Signal\(t, lambda t: kernel\(t, s\)\)"):
            kernel(*arguments)
    assert kernel(float(t), 0) == kernel(t.value, 0) == 3
