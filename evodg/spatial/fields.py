"""The fields of a function space, and its coefficients as plain arrays."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from evodg.runtime.arrays import Floats, Indices


def owned_size(space: fem.FunctionSpace) -> int:
    """The number of dofs that this rank owns. They come first in a Function's array."""
    return space.dofmap.index_map.size_local * space.dofmap.index_map_bs


def global_size(space: fem.FunctionSpace) -> int:
    return space.dofmap.index_map.size_global * space.dofmap.index_map_bs


def is_mixed(space: fem.FunctionSpace) -> bool:
    return space.ufl_element().is_mixed


def field_dofs(space: fem.FunctionSpace) -> list[Indices]:
    """The owned dofs of each field. A space that is not mixed is one field."""
    size = owned_size(space)
    if not is_mixed(space):
        return [np.arange(size)]
    dofs = [np.unique(space.sub(i).dofmap.list) for i in range(space.num_sub_spaces)]
    return [own[own < size] for own in dofs]


def field_maxima(values: Floats, fields: list[Indices], comm: MPI.Comm) -> Floats:
    """The largest |value| in each field, for dofs along the last axis. Collective."""
    maxima = np.array([np.abs(values[..., dofs]).max(initial=0.0) for dofs in fields])
    comm.Allreduce(MPI.IN_PLACE, maxima, op=MPI.MAX)
    return maxima


def as_function(space: fem.FunctionSpace, owned: Floats) -> fem.Function:
    """A new Function with these owned coefficients. Collective."""
    function = fem.Function(space)
    function.x.array[: len(owned)] = owned
    function.x.scatter_forward()
    return function
