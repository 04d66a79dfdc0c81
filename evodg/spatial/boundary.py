"""The unknowns that Dirichlet conditions fix, and their values."""

import logging
from collections.abc import Sequence
from typing import Any

import basix
import numpy as np
from dolfinx import fem, la, mesh

from evodg.errors import InputError
from evodg.problem.conditions import Dirichlet
from evodg.problem.entities import MIXED, dimension
from evodg.runtime.arrays import Floats, Indices
from evodg.runtime.parallel import anywhere, together
from evodg.spatial.fields import owned_size
from evodg.spatial.pointwise.basis import basis_at
from evodg.spatial.values import interpolator

logger = logging.getLogger(__name__)

_AT_NODE = 1e-5  # A point may miss a node by about this share of a cell, as typed digits do.


class BoundaryValues:
    """Which owned dofs of `space` the conditions fix, and to what. Making it is collective."""

    def __init__(self, space: fem.FunctionSpace, conditions: Sequence[Any]) -> None:
        self.constrained = np.zeros(owned_size(space), dtype=bool)
        self._scratch = fem.Function(space) if conditions else None
        self._conditions = []
        for index, condition in enumerate(conditions):
            name = f"bcs[{index}]"
            if isinstance(condition, Dirichlet):
                dofs = _locate(name, condition, space)
                fill = self._interpolator(f"The value of {name}", condition, dofs)
            else:
                dofs, fill = condition.dof_indices()[0], self._setter(condition)
            dofs = dofs[dofs < len(self.constrained)]
            self.constrained[dofs] = True
            self._conditions.append((name, dofs, fill))

    def held_by(self, index: int) -> Indices:
        """The owned dofs that this condition fixes, and no later one."""
        own, *later = (dofs for _, dofs, _ in self._conditions[index:])
        return np.setdiff1d(own, np.concatenate([own[:0], *later]))

    def value_of(self, index: int) -> Floats:
        """This condition's value now, in all cells that it touches. Does not communicate."""
        *_, fill = self._conditions[index]
        scratch: fem.Function = self._scratch
        scratch.x.array[:] = 0.0
        if fill is not None:
            fill()
        return scratch.x.array.copy()

    def dofs_of(self, index: int) -> Indices:
        """The owned dofs that this condition names."""
        return self._conditions[index][1]

    def impose(self, values: Floats) -> None:
        """Set the constrained entries to the values of this moment. Does not communicate."""
        for name, dofs, fill in self._conditions:
            if fill is None or self._scratch is None:
                values[dofs] = 0.0
                continue
            self._scratch.x.array[dofs] = 0.0
            try:
                fill()
            except (TypeError, ValueError) as error:
                what = "" if isinstance(error, InputError) else f"The value of {name} failed: "
                raise InputError(
                    f"{what}{error} (A Python callable in bcs is a NumPy function of x alone. For "
                    "a function of time, give a UFL expression or evodg.Signal(t, function).)"
                ) from error
            values[dofs] = self._scratch.x.array[dofs]
            if not np.isfinite(values[dofs]).all():
                raise InputError(f"The value of {name} is not finite.")

    def _setter(self, condition: fem.DirichletBC) -> Any:
        scratch: fem.Function = self._scratch
        return lambda: condition.set(scratch.x.array)

    def _interpolator(self, name: str, condition: Dirichlet, dofs: Indices) -> Any:
        if condition.value is None:
            return None
        target: fem.Function = self._scratch
        dofmap = target.function_space.dofmap
        cells = np.flatnonzero(np.isin(dofmap.list, dofs // dofmap.bs).any(axis=1))
        for index in condition.space.component():
            target = target.sub(index)
        return interpolator(name, target, condition.value, cells.astype(np.int32))


def _locate(name: str, condition: Dirichlet, whole: fem.FunctionSpace) -> Indices:
    """The dofs of `condition`, as indices into a Function's array. Ghosts may be among them."""
    space, domain = condition.space, condition.space.mesh
    if condition.points is not None:
        return _pinned(name, condition, whole)
    dim, entities = _entities(name, condition.facets, domain)
    if not anywhere(domain.comm, len(entities)):
        raise InputError(
            f"The facets of {name} are empty. Check its marker or its tag. A marker must hold at "
            "all vertices of a facet: to hold single nodes, use points=[...]."
        )
    blocks = fem.locate_dofs_topological(space, dim, entities)
    if not anywhere(domain.comm, len(blocks)):
        raise InputError(
            f"The space of {name} is discontinuous, or has no dofs on these entities. Impose its "
            "boundary values through the forms, or put the condition on another field."
        )
    return (blocks[:, None] * space.dofmap.bs + np.arange(space.dofmap.bs)).ravel()


def _pinned(name: str, condition: Dirichlet, whole: fem.FunctionSpace) -> Indices:
    """At a node, one basis function is 1 and all others vanish."""
    if not anywhere(whole.mesh.comm, condition.points):
        raise InputError(f"The points of {name} are empty.")
    points = {f"The point {i} of {name}": point for i, point in enumerate(condition.points)}
    places = {label: (condition.space, point) for label, point in points.items()}
    # Where a field jumps, one unknown is all that a pressure may lose.
    basis = basis_at(whole, places, one_cell=True)
    counts = np.bincount(basis.columns[abs(basis.values) > _AT_NODE], minlength=len(basis.names))
    for column in np.flatnonzero(counts != 1)[:1]:
        point = points[label := basis.names[column]]
        raise InputError(
            f"{label}, {point.tolist()}, is no node of its space. The nearest node of the mesh is "
            f"{_nearest_node(whole.mesh, point)}."
        )
    dofs, rows = basis.owned()
    return dofs[np.unique((abs(rows) > _AT_NODE).nonzero()[0])]


def _nearest_node(domain: mesh.Mesh, point: Floats) -> list[float]:
    x = domain.geometry.x[:, : domain.geometry.dim]
    distances = np.linalg.norm(x - point[: x.shape[1]], axis=1)
    own = [(distances[i], x[i].tolist()) for i in np.argsort(distances)[:1]]
    return min(domain.comm.allreduce(own))[1]


def _entities(name: str, given: Any, domain: mesh.Mesh) -> tuple[int, Indices]:
    """The dimension and the numbers. They are facets, unless they know that they are not."""
    topology, facet_dim = domain.topology, domain.topology.dim - 1
    known = set(domain.comm.allgather(dimension(given))) - {None}
    if len(known) > 1 or MIXED in known:
        raise InputError(f"{name} mixes entities of several dimensions. Give each its own.")
    dim = next(iter(known), facet_dim)
    if dim == 2 and topology.cell_type.name in ("prism", "pyramid"):
        raise InputError(
            f"{name} needs facets, which DOLFINx cannot number on prisms or pyramids. Use "
            "points=[...], or fem.dirichletbc(value, fem.locate_dofs_geometrical(V, marker), V), "
            "or mesh with tetrahedra or hexahedra."
        )
    topology.create_connectivity(dim, topology.dim)
    topology.create_connectivity(topology.dim, dim)
    if given is None:
        return dim, mesh.exterior_facet_indices(topology)
    with together(domain.comm, f"Finding the facets of {name}", InputError):
        if callable(given):
            return dim, mesh.locate_entities_boundary(domain, dim, given)
        numbers, numbering = np.asarray(given), topology.index_map(dim)
        if numbers.ndim != 1 or (numbers.size and numbers.dtype.kind not in "iu"):
            raise InputError(
                f"The facets of {name} must be an array of facet numbers, such as "
                f"facet_tags.find(1), or a callable of x, not {given!r:.80}. "
                "A value goes in third place, or as value=, and coordinates go in points=."
            )
        if ((numbers < 0) | (numbers >= numbering.size_local + numbering.num_ghosts)).any():
            raise InputError(f"The facets of {name} hold numbers that are no facets of this rank.")
    numbers = np.unique(numbers).astype(np.int32)
    if isinstance(given, tuple) and dim > 0 and domain.comm.rank == 0:
        logger.warning("%s takes %s as facet numbers, not as points= or value=.", name, given)
    if not known:
        _warn_of_strays(name, numbers, domain)
    return dim, numbers


def _warn_of_strays(name: str, facets: Indices, domain: mesh.Mesh) -> None:
    """Numbers of other entities, read as facets, leave lone ones inside the mesh. Collective."""
    topology, dim = domain.topology, domain.topology.dim - 1
    facets = facets[facets < topology.index_map(dim).size_local]
    is_inner = ~np.isin(facets, mesh.exterior_facet_indices(topology))
    if dim == 0 or not anywhere(domain.comm, is_inner.any()):
        return
    topology.create_connectivity(dim, dim - 1)
    links = topology.connectivity(dim, dim - 1)
    count = len(basix.topology(domain.basix_cell())[dim][0])
    sides = links.array[links.offsets[facets, None] + np.arange(count)]
    uses = la.vector(topology.index_map(dim - 1))
    np.add.at(uses.array, sides, 1)
    uses.scatter_reverse(la.InsertMode.add)
    uses.scatter_forward()
    is_lone = (uses.array[sides] == 1).all(axis=1)
    if anywhere(domain.comm, (is_inner & is_lone).any()) and domain.comm.rank == 0:
        logger.warning(
            "The facets of %s include lone ones inside the mesh. If its numbers are those of "
            "vertices, edges, cells or dofs, they are misread: to hold nodes, use points=[...].",
            name,
        )
