"""A mesh with groups of cells and facets, and the measures and coefficients that they give."""

import difflib
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, MeshTags, exterior_facet_indices, meshtags
from numpy.typing import ArrayLike

from evodg.errors import InputError
from evodg.problem.entities import Entities
from evodg.problem.time.signals import Signal, constants_in
from evodg.runtime.arrays import Indices
from evodg.runtime.constants import note_read
from evodg.runtime.parallel import anywhere

Key = str | int


@dataclass(frozen=True)
class Group:
    """A physical group. Names and numbers may recur in other dimensions."""

    dim: int
    number: int
    name: str | None = None

    def __str__(self) -> str:
        return f"{self.name!r} ({self.number})" if self.name else str(self.number)


class _Tags(MeshTags):
    """Tags whose entities know their dimension."""

    def find(self, value: int) -> Indices:
        return Entities.of(self.dim, super().find(value))


class GroupedMesh:
    """What `read_mesh` gives. A group is meant by its name or its number; all calls are collective.

    Attributes:
        mesh: The DOLFINx mesh.
        groups: Every group, with its `dim`, `number` and `name`.
        cell_tags, facet_tags: The groups' numbers as MeshTags, or None if there is no such group.
            An entity in several groups has the number of the smallest. The methods below
            know all of its groups.
    """

    def __init__(self, mesh: Mesh, entities: dict[Group, Indices]) -> None:
        self.mesh = mesh
        self.groups = tuple(entities)
        self._entities = entities
        self._dim = mesh.topology.dim
        self._sizes = {group: self._count(group.dim, entities[group]) for group in entities}
        self.cell_tags = self._tags(self._dim, "cell_tags")
        self.facet_tags = self._tags(self._dim - 1, "facet_tags")
        self._pieces = {
            self._dim: self._disjoint_pieces(self._dim, self.cell_tags),
            self._dim - 1: self._disjoint_pieces(self._dim - 1, self.facet_tags),
        }

    def __repr__(self) -> str:
        topology = self.mesh.topology
        count = topology.index_map(self._dim).size_global
        return f"<mesh of {count} {topology.cell_type.name} cells. {self._listing()}>"

    def cells(self, *groups: Key) -> Indices:
        """This rank's cells, ghosts included, in any of the groups."""
        return self.entities(self._dim, *groups)

    def facets(self, *groups: Key) -> Indices:
        """This rank's facets in any of the groups, as `Dirichlet` takes them."""
        return self.entities(self._dim - 1, *groups)

    def entities(self, dim: int, *groups: Key) -> Indices:
        """This rank's entities of dimension `dim`, such as edges, in any of the groups.

        The array knows its dimension, so `Dirichlet` holds just these entities.
        """
        if not groups:
            raise InputError(f"Name at least one group. {self._listing()}")
        numbers = np.concatenate([self._entities[group] for group in self._find(dim, groups)])
        return Entities.of(dim, np.unique(numbers))

    def dx(self, *groups: Key, **options: Any) -> ufl.Measure:
        """The measure on the cells of the groups, or on all. `options` go to UFL (degree=4)."""
        return self._measure("dx", self._dim, groups, options)

    def ds(self, *groups: Key, **options: Any) -> ufl.Measure:
        """The measure on the boundary facets of the groups, or on the whole boundary."""
        self._check_side(groups, on_boundary=True)
        return self._measure("ds", self._dim - 1, groups, options)

    def dS(self, *groups: Key, **options: Any) -> ufl.Measure:
        """The measure on the interior facets of the groups, or on all interior facets."""
        self._check_side(groups, on_boundary=False)
        return self._measure("dS", self._dim - 1, groups, options)

    def coefficient(
        self, values: Mapping[Key, ArrayLike], default: ArrayLike | None = None
    ) -> fem.Function:
        """A function that is constant on each group of cells, and `default` elsewhere.

        The values are numbers, vectors or matrices; among matrices, a number stands for a multiple
        of the identity. Where groups overlap, the later value holds.
        """
        try:
            given = [*values.values(), np.nan if default is None else default]
            arrays = [np.asarray(value, dtype=float) for value in given]
        except (AttributeError, TypeError, ValueError):
            raise InputError(
                f"values must map groups to numbers or arrays, not {values!r}."
            ) from None
        for constant in constants_in(given):  # Only its present value is taken.
            note_read(constant.time if isinstance(constant, Signal) else constant, sys._getframe(1))
        shape = max((array.shape for array in arrays), key=len)
        unit = np.eye(shape[0]) if len(shape) == 2 and shape[0] == shape[1] else np.ones(shape)
        arrays = [array * unit if array.ndim == 0 else array for array in arrays]
        if any(array.shape != shape for array in arrays):
            raise InputError(f"The values have different shapes: {[a.shape for a in arrays]}.")
        function = fem.Function(fem.functionspace(self.mesh, ("DG", 0, shape or None)))
        by_dof = function.x.array.reshape(-1, unit.size)
        by_dof[:] = arrays[-1].ravel()
        for key, array in zip(values, arrays, strict=False):
            by_dof[function.function_space.dofmap.list[self.cells(key), 0]] = array.ravel()
        if anywhere(self.mesh.comm, not np.isfinite(by_dof).all()):
            raise InputError(
                f"Some cells have no finite value. Give one for every group, or a default. "
                f"{self._listing()}"
            )
        return function

    def _count(self, dim: int, entities: Indices) -> int:
        owned = self.mesh.topology.index_map(dim).size_local
        return self.mesh.comm.allreduce(int(np.count_nonzero(entities < owned)), op=MPI.SUM)

    def _labelled(self, dim: int, labels: Indices, is_tagged: np.ndarray) -> MeshTags:
        entities = np.flatnonzero(is_tagged).astype(np.int32)
        return _Tags(
            meshtags(self.mesh, dim, entities, labels[entities].astype(np.int32))._cpp_object
        )

    def _zeros(self, dim: int) -> Indices:
        index_map = self.mesh.topology.index_map(dim)
        return np.zeros(index_map.size_local + index_map.num_ghosts, dtype=np.int64)

    def _tags(self, dim: int, name: str) -> MeshTags | None:
        groups = [group for group in self.groups if group.dim == dim]
        if not groups:
            return None
        numbers, count = self._zeros(dim), self._zeros(dim)
        for group in sorted(groups, key=lambda group: -self._sizes[group]):
            numbers[self._entities[group]] = group.number
            count[self._entities[group]] += 1
        tags = self._labelled(dim, numbers, count > 0)
        tags.name = name
        return tags

    def _disjoint_pieces(
        self, dim: int, tags: MeshTags | None
    ) -> tuple[MeshTags | None, dict[Group, list[int]]]:
        """Tags from which each group can be put together, and the values that make up each.

        A form takes one set of tags for each kind of measure, so overlaps need values of their
        own. So do negative numbers, which DOLFINx reserves.
        """
        groups = [group for group in self.groups if group.dim == dim]
        total = sum(self._sizes[group] for group in groups)
        if tags is None or (
            self._count(dim, tags.indices) == total and all(g.number >= 0 for g in groups)
        ):
            return tags, {group: [group.number] for group in groups}

        def values_on(entities: Indices) -> Indices:
            return np.unique(np.concatenate(self.mesh.comm.allgather(np.unique(labels[entities]))))

        labels, unused = self._zeros(dim), 1
        for group in groups:
            entities = self._entities[group]
            split = values_on(entities)
            labels[entities] = unused + np.searchsorted(split, labels[entities])
            unused += len(split)
        pieces = {group: values_on(self._entities[group]).tolist() for group in groups}
        return self._labelled(dim, labels, labels > 0), pieces

    def _measure(
        self, kind: str, dim: int, keys: tuple[Key, ...], options: dict[str, Any]
    ) -> ufl.Measure:
        tags, pieces = self._pieces[dim]
        measure = ufl.Measure(kind, domain=self.mesh, subdomain_data=tags)
        if keys:
            values = sorted({value for group in self._find(dim, keys) for value in pieces[group]})
            measure = measure(values[0] if len(values) == 1 else tuple(values))
        return measure(**options) if options else measure

    def _check_side(self, keys: tuple[Key, ...], on_boundary: bool) -> None:
        """Refuse a measure that would be zero without a word."""
        for group in self._find(self._dim - 1, keys):
            facets = self._entities[group]
            is_outer = np.isin(facets, exterior_facet_indices(self.mesh.topology))
            if self._count(group.dim, facets[is_outer == on_boundary]) == 0:
                where, cure = ("inside", "dS") if on_boundary else ("on the boundary of", "ds")
                raise InputError(f"The group {group} lies {where} the mesh. Use {cure} for it.")

    def _find(self, dim: int, keys: tuple[Key, ...]) -> list[Group]:
        if keys and dim == 2 and self.mesh.topology.cell_type.name in ("prism", "pyramid"):
            raise InputError("DOLFINx cannot tag facets of prisms or pyramids. Use other cells.")
        found = []
        for key in keys:
            if not isinstance(key, str | Integral):
                raise InputError(f"A group is a name or a number, not {key!r}. Pass each singly.")
            groups = [g for g in self.groups if g.dim == dim and key in (g.name, g.number)]
            if not groups:
                names = [g.name for g in self.groups if g.name and g.dim == dim]
                close = difflib.get_close_matches(str(key), names, n=1)
                hint = f" Did you mean {close[0]!r}?" if close else ""
                raise InputError(
                    f"No group of {self._kind(dim)} is called {key!r}.{hint} {self._listing()}"
                )
            if not any(self._sizes[group] for group in groups):
                raise InputError(f"The group {groups[0]} is named in the file, but is empty.")
            found += groups
        return found

    def _kind(self, dim: int) -> str:
        kinds = {0: "points", 1: "edges", self._dim - 1: "facets", self._dim: "cells"}
        return kinds.get(dim, f"dimension {dim}")

    def _listing(self) -> str:
        dims = sorted({group.dim for group in self.groups}, reverse=True)
        lists = [
            f"{self._kind(dim)}: {', '.join(str(g) for g in self.groups if g.dim == dim)}"
            for dim in dims
        ]
        return f"Groups of {'; of '.join(lists)}." if lists else "The file has no groups."
