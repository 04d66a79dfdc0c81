"""The fields of a function space, and its coefficients as plain arrays."""

from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.mesh import exterior_facet_indices

from evodg.runtime.arrays import Floats, Indices
from evodg.runtime.parallel import put


def owned_size(space: fem.FunctionSpace) -> int:
    """The number of dofs that this rank owns. They come first in a Function's array."""
    return space.dofmap.index_map.size_local * space.dofmap.index_map_bs


def global_size(space: fem.FunctionSpace) -> int:
    return space.dofmap.index_map.size_global * space.dofmap.index_map_bs


def is_mixed(space: fem.FunctionSpace) -> bool:
    return space.ufl_element().is_mixed


class FieldMap:
    """The one map from this rank's unknowns to the quantities that they stand for.

    Attributes:
        spaces: The innermost fields. Those of a nested mixed space count one by one.
        named: For each of them, the part of the whole space that the user's name refers to.
        innermost: For each owned unknown, its number among `spaces`.
        component: The same, with the components of vectors and tensors counted apart.
        field_of: For each component, its number among `spaces`.
    """

    def __init__(self, space: fem.FunctionSpace) -> None:
        self.spaces = _parts(space, is_mixed)
        self.named = [int(part.component()[0]) if is_mixed(space) else 0 for part in self.spaces]
        self.component: Indices = np.zeros(owned_size(space), dtype=np.intp)
        field_of: list[int] = []
        for number, field in enumerate(self.spaces):
            for part in _parts(field, lambda part: part.num_sub_spaces > 0):
                dofs = part.dofmap.list.ravel()
                self.component[dofs[dofs < len(self.component)]] = len(field_of)
                field_of.append(number)
        self.field_of: Indices = np.array(field_of)
        self.innermost: Indices = self.field_of[self.component]


def _parts(
    space: fem.FunctionSpace, is_split: Callable[[fem.FunctionSpace], bool]
) -> list[fem.FunctionSpace]:
    if not is_split(space):
        return [space]
    return [part for i in range(space.num_sub_spaces) for part in _parts(space.sub(i), is_split)]


def field_dofs(space: fem.FunctionSpace) -> list[Indices]:
    """The owned dofs of each field that has a name. A space that is not mixed is one field."""
    fields = FieldMap(space)
    named = np.array(fields.named)[fields.innermost]
    return [np.flatnonzero(named == number) for number in range(fields.named[-1] + 1)]


def outer_dofs(space: fem.FunctionSpace) -> Indices:
    """The dofs on the boundary of the mesh, ghosts included. Collective."""
    topology = space.mesh.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    return fem.locate_dofs_topological(space, topology.dim - 1, exterior_facet_indices(topology))


def field_maxima(values: Floats, fields: list[Indices], comm: MPI.Comm) -> Floats:
    """The largest |value| in each field, for dofs along the last axis. Collective."""
    maxima = np.array([np.abs(values[..., dofs]).max(initial=0.0) for dofs in fields])
    comm.Allreduce(MPI.IN_PLACE, maxima, op=MPI.MAX)
    return maxima


def as_function(space: fem.FunctionSpace, owned: Floats) -> fem.Function:
    """A new Function with these owned coefficients. Collective."""
    function = fem.Function(space)
    put(function, owned)
    return function
