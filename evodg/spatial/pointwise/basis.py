"""The basis functions of a space at single points, from Basix's tables and without a compiler."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cache

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from scipy import sparse

from evodg.errors import InputError
from evodg.runtime import compat
from evodg.runtime.arrays import Floats, Indices
from evodg.runtime.parallel import reduced
from evodg.spatial.fields import is_mixed
from evodg.spatial.pointwise.points import Points


@dataclass(frozen=True)
class PointBasis:
    """The entries of a matrix [global dof, column], which all ranks know.

    There is a column for each component of each point's field, and `names` has that point's name.
    """

    space: fem.FunctionSpace
    names: list[str]
    dofs: Indices
    columns: Indices
    values: Floats

    def owned(self) -> tuple[Indices, sparse.csr_matrix]:
        """This rank's dofs that have entries, and their rows."""
        dofmap = self.space.dofmap
        first, last = (dofmap.index_map_bs * end for end in dofmap.index_map.local_range)
        own = (first <= self.dofs) & (self.dofs < last)
        dofs, rows = np.unique(self.dofs[own] - first, return_inverse=True)
        shape = len(dofs), len(self.names)
        return dofs, sparse.csr_matrix((self.values[own], (rows, self.columns[own])), shape)


def basis_at(
    whole: fem.FunctionSpace,
    places: Mapping[str, tuple[fem.FunctionSpace, Floats]],
    one_cell: bool = False,
) -> PointBasis:
    """The basis of each named subspace of `whole` at its point. Collective.

    Where cells meet it is their mean, or with `one_cell` that of the first in the mesh's file.
    """
    mesh, comm = whole.mesh, whole.mesh.comm
    points = Points(mesh, {name: point for name, (_, point) in places.items()})
    shares = 1 / points.counts[points.owners]
    if one_cell:
        original = np.asarray(mesh.topology.original_cell_index)[points.cells]
        first = np.full(len(places), np.inf)
        np.minimum.at(first, points.owners, original)
        shares = 1.0 * (original == reduced(comm, first, MPI.MIN)[points.owners])
    if whole.element.needs_dof_transformations:
        mesh.topology.create_entity_permutations()

    @cache
    def leaves(path: tuple[int, ...]) -> list[fem.FunctionSpace]:
        space = whole
        for index in path:
            space = space.sub(index)
        return list(_leaves(space))

    names: list[str] = []
    entries = [(np.empty(0, dtype=int), np.empty(0, dtype=int), np.empty(0))]
    for number, (name, (space, _)) in enumerate(places.items()):
        for leaf in leaves(tuple(space.component())):
            if leaf.ufl_element().is_quadrature:
                raise InputError(f"{name} is on a quadrature element. Use a DG element for it.")
            for hit in np.flatnonzero((points.owners == number) & (shares > 0)):
                cell, bs = points.cells[hit], leaf.dofmap.bs
                table = _table(leaf, cell, points.references[hit], points.jacobians[hit])
                dofs = (leaf.dofmap.list[cell, :, None] * bs + np.arange(bs)).ravel()
                rows, columns = np.nonzero(table)
                entries.append(
                    (dofs[rows], len(names) + columns, shares[hit] * table[rows, columns])
                )
            names += [name] * math.prod(compat.value_shape(leaf))
    dofs, columns, values = map(np.concatenate, zip(*entries, strict=True))
    bs = whole.dofmap.index_map_bs
    dofs = whole.dofmap.index_map.local_to_global((dofs // bs).astype(np.int32)) * bs + dofs % bs
    everyone = zip(*comm.allgather((dofs, columns, values)), strict=True)
    return PointBasis(whole, names, *map(np.concatenate, everyone))


def _leaves(space: fem.FunctionSpace) -> Iterator[fem.FunctionSpace]:
    if is_mixed(space):
        for index in range(space.num_sub_spaces):
            yield from _leaves(space.sub(index))
    else:
        yield space


def _table(space: fem.FunctionSpace, cell: int, X: Floats, jacobian: Floats) -> Floats:
    """The basis of an element that is not mixed, in one cell at X, as [dof, component]."""
    element = space.ufl_element()
    plain = element.basix_element
    table = plain.tabulate(0, X[None])[0, 0]
    if not plain.dof_transformations_are_permutations:  # DOLFINx has permutations in its dofmap.
        orientation = int(space.mesh.topology.get_cell_permutation_info()[cell])
        plain.T_apply(table.reshape(-1), table.shape[1], orientation)
    is_square = jacobian.shape[0] == jacobian.shape[1]
    volume = np.linalg.det(jacobian) if is_square else np.linalg.det(jacobian.T @ jacobian) ** 0.5
    maps = (jacobian[None], np.array([volume]), np.linalg.pinv(jacobian)[None])
    table = plain.push_forward(table[None], *map(np.ascontiguousarray, maps))[0]
    components = np.eye(element.block_size)
    if element.is_symmetric and element.block_size > 1:
        # Basix stores the lower triangle, row by row.
        stored = np.zeros(compat.value_shape(space), dtype=int)
        stored[np.tril_indices(len(stored))] = np.arange(element.block_size)
        components = components[:, np.maximum(stored, stored.T).ravel()]
    return np.kron(table, components)
