from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import evodg
from evodg.runtime import compat
from evodg.spatial.forms import compile_form

MESH = mesh.create_unit_interval(MPI.COMM_SELF, 2)
TAGS = [mesh.meshtags(MESH, 1, np.arange(2), np.array([1, 2], dtype=np.int32)) for _ in range(2)]
dx, other_dx = (ufl.dx(MESH, subdomain_data=tags) for tags in TAGS)
a, b, c = (fem.Constant(MESH, 10.0**n) for n in range(3))


def integral(form):
    return fem.assemble_scalar(compile_form("F", form, MESH.comm))


def test_tagged_and_plain_measures_mix():
    assert integral(a * ufl.dx(MESH) + b * dx(1)) == pytest.approx(6)


def test_two_sets_of_tags_are_refused():
    with pytest.raises(evodg.EvodgError, match="different subdomain_data"):
        integral(a * dx(1) + b * other_dx(2))


def test_a_region_in_several_integrals_is_right_or_refused():
    form = a * dx(1) + b * dx((1, 2)) + c * dx((1, 2), degree=3)
    if compat.VERSION >= (0, 10):
        assert integral(form) == pytest.approx(110.5)
    else:
        with pytest.raises(evodg.EvodgError, match="wrongly"):
            integral(form)
