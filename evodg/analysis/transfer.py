"""Carry a Function of any element to another mesh of the same domain."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from evodg.analysis.domains import check_same_domain
from evodg.errors import InputError
from evodg.runtime import compat
from evodg.runtime.arrays import Floats
from evodg.runtime.parallel import anywhere
from evodg.spatial.fields import owned_size


def broken_space(mesh: Mesh, degree: int, shape: tuple[int, ...]) -> fem.FunctionSpace:
    """Discontinuous polynomials whose nodes lie inside the cells, away from any jump."""
    element = basix.ufl.element(
        "Lagrange",
        mesh.basix_cell(),
        degree,
        lagrange_variant=basix.LagrangeVariant.gl_centroid,
        discontinuous=True,
        shape=shape or None,
    )
    return fem.functionspace(mesh, element)


def quadrature_space(mesh: Mesh, degree: int, shape: tuple[int, ...]) -> fem.FunctionSpace:
    """Values at the points of the rule that is exact to this degree."""
    element = basix.ufl.quadrature_element(mesh.basix_cell(), value_shape=shape, degree=degree)
    return fem.functionspace(mesh, element)


class Transfer:
    """Evaluates `source` at the nodes of `space`, which is on another mesh."""

    def __init__(self, source: fem.Function, space: fem.FunctionSpace) -> None:
        home, mesh = source.function_space.mesh, space.mesh
        degree = source.ufl_element().embedded_superdegree + 1
        if MPI.Comm.Compare(home.comm, mesh.comm) not in (MPI.IDENT, MPI.CONGRUENT):
            raise InputError("The solution and the reference must live on the same MPI ranks.")
        check_same_domain(home, mesh)
        # DOLFINx cannot evaluate a mixed Function at points, so it is first made a plain one.
        self._plain = fem.Function(broken_space(home, degree, source.ufl_shape))
        nodes = compat.interpolation_points(self._plain.function_space)
        self._source = fem.Expression(source, nodes, comm=home.comm)
        self.space = space
        self._result = fem.Function(self.space)
        owned = mesh.topology.index_map(mesh.topology.dim).size_local
        self._cells = np.arange(owned, dtype=np.int32)
        self._meshes, self._size = (home, mesh), _largest_cell(home)
        self._locate()

    def __call__(self) -> Floats:
        """The owned coefficients in `space` of the present values. Collective."""
        self._plain.interpolate(self._source)
        self._plain.x.scatter_forward()
        return self._cross()

    def _cross(self) -> Floats:
        with _in_units_of(self._size, *self._meshes):
            self._result.interpolate_nonmatching(self._plain, self._cells, self._owners)
        return self._result.x.array[: owned_size(self.space)].copy()

    def _locate(self) -> None:
        """Find each node's cell. Beyond a curved boundary, the nearest cell is extended."""
        self._plain.x.array[:] = 1
        for padding in 1e-9, 0.5:
            with _in_units_of(self._size, *self._meshes):
                self._owners = fem.create_interpolation_data(
                    self.space, self._plain.function_space, self._cells, padding=padding
                )
            # A node that no cell claims gets zero.
            if not anywhere(self.space.mesh.comm, (self._cross() == 0).any()):
                return
        raise InputError(
            "The meshes of the solution and the reference do not cover the same domain."
        )


def _largest_cell(mesh: Mesh) -> float:
    dim = mesh.topology.dim
    cells = np.arange(mesh.topology.index_map(dim).size_local, dtype=np.int32)
    return mesh.comm.allreduce(mesh.h(dim, cells).max(initial=0), op=MPI.MAX)


@contextmanager
def _in_units_of(size: float, *meshes: Mesh) -> Iterator[None]:
    """DOLFINx locates points with absolute tolerances. Scaling by a power of two is exact."""
    unit = 2.0 ** round(math.log2(size))
    for mesh in meshes:
        mesh.geometry.x[:] /= unit
    try:
        yield
    finally:
        for mesh in meshes:
            mesh.geometry.x[:] *= unit
