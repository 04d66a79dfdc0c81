"""Cells, nodes and unknowns under names that do not depend on the partition.

A node is known by its number in the mesh's input, and a cell by its nodes in their order. An
unknown is known by its place in a cell. Spaces here are DOLFINx's C++ objects, as which its own
boundary conditions hold their Functions.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx.mesh import Mesh

from evodg.runtime import compat
from evodg.runtime.arrays import Floats, Indices, Mask
from evodg.runtime.exchange import hashed

# In all reference cells, and on none of their lines of symmetry.
_INSIDE = np.array([[0.137, 0.291, 0.419]])


class Cells:
    """This rank's cells, ghosts last. Making it is collective."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh, self.comm, topology = mesh, mesh.comm, mesh.topology
        self.owned = topology.index_map(topology.dim).size_local
        self.nodes = np.asarray(mesh.geometry.input_global_indices)
        self.keys = hashed(*self.nodes[compat.cell_nodes(mesh)].T)

    @property
    def turns(self) -> Indices:
        """How each cell's edges and faces are turned against the mesh's. Collective."""
        self.mesh.topology.create_entity_permutations()
        return self.mesh.topology.get_cell_permutation_info()

    def digest(self, keys: Indices) -> str:
        """That of the keys of all ranks, in any order. Collective."""
        return f"#{self.comm.allreduce(int(keys.sum(dtype=np.uint64))) % 2**64:016x}"

    def region(self, integral_type: str, tags: Any, number: int) -> str:
        """The digest of what an integral covers, by its `subdomain_data`. Collective."""
        if not hasattr(tags, "find"):
            listed = np.asarray(dict(tags or ()).get(number, ()), dtype=np.intp).ravel()
            cells, *sides = listed.reshape(-1, 1 if integral_type == "cell" else 2).T
            return self.digest(hashed(self.keys[cells], *sides))
        topology, entities = self.mesh.topology, tags.find(number)
        entities = entities[entities < topology.index_map(tags.dim).size_local]
        topology.create_connectivity(tags.dim, 0)
        corners = topology.connectivity(tags.dim, 0)
        sums = np.append(np.uint64(0), np.cumsum(self._vertex_keys[corners.array]))
        offsets = corners.offsets
        return self.digest(hashed(sums[offsets[entities + 1]] - sums[offsets[entities]]))

    @cached_property
    def _vertex_keys(self) -> Indices:
        topology = self.mesh.topology
        keys = np.zeros(topology.index_map(0).size_local + topology.index_map(0).num_ghosts, "u8")
        if len(self.keys):
            vertices = topology.connectivity(topology.dim, 0).array.reshape(len(self.keys), -1)
            corners = compat.cell_nodes(self.mesh)[:, : vertices.shape[1]]
            keys[vertices.ravel()] = hashed(self.nodes[corners.ravel()])
        return keys


class Numbering:
    """The unknowns of a space, or of a subspace within its parent's array, cell by cell.

    Attributes:
        size: The number of owned entries in the array of a Function, of `total` on all ranks.
        turned: The scalar or Piola-mapped parts whose unknowns depend on `Cells.turns`.
    """

    def __init__(self, cells: Cells, space: Any) -> None:
        self.cells, self.space, dofmap = cells, space, space.dofmap
        self.size = dofmap.index_map.size_local * dofmap.index_map_bs
        self.size_with_ghosts = self.size + dofmap.index_map.num_ghosts * dofmap.index_map_bs
        self.total = dofmap.index_map.size_global * dofmap.index_map_bs
        self._leaves = _parts(space, lambda part: part.element.num_sub_elements > 0)
        self.turned = [leaf for leaf in self._leaves if leaf.element.needs_dof_transformations]

    @cached_property
    def table(self) -> Indices:
        """The global number of each block's first unknown, as [block, owned cell]."""
        dofmap, block = self.space.dofmap, self.space.dofmap.index_map_bs
        firsts = dofmap.map()[: self.cells.owned].T * dofmap.bs
        blocks = dofmap.index_map.local_to_global((firsts // block).ravel().astype(np.int32))
        numbers = blocks.reshape(firsts.shape) * block + firsts % block
        return numbers.astype(np.int32 if self.total < 2**31 else np.int64)

    @property
    def held(self) -> Mask | None:
        """The owned entries that belong to a subspace."""
        if not len(self.space.component()):
            return None
        dofs, held = cell_dofs(self.space), np.zeros(self.size, dtype=bool)
        held[dofs[dofs < self.size]] = True
        return held

    @property
    def fields(self) -> list[Indices]:
        """The local unknowns of each field, as [cell, unknown]."""
        return [cell_dofs(field) for field in _parts(self.space, compat.is_mixed)]

    @property
    def basis(self) -> Floats:
        """Values of the basis functions, which tell variants of an element apart."""
        values = []
        for element in (leaf.element for leaf in self._leaves):
            try:
                point = _INSIDE[:, : self.cells.mesh.topology.dim].copy()
                values.append(element.basix_element.tabulate(0, point).ravel())
            except RuntimeError:  # A quadrature element has only its points.
                values.append(element.interpolation_points().ravel())
        return np.concatenate(values)


def cell_dofs(space: Any) -> Indices:
    """The places in a Function's array, as [cell, unknown]."""
    return unrolled(space.dofmap.map() * space.dofmap.bs, space.dofmap.bs)


def unrolled(firsts: Indices, block: int) -> Indices:
    """All unknowns of each cell, from the first of each of its blocks."""
    dofs: Any = firsts[:, :, None] + np.arange(block, dtype=firsts.dtype)
    return dofs.reshape(len(firsts), firsts.shape[1] * block)


def _parts(space: Any, is_split: Callable[[Any], bool]) -> list[Any]:
    if not is_split(space):
        return [space]
    count = space.element.num_sub_elements
    return [part for i in range(count) for part in _parts(space.sub([i]), is_split)]
