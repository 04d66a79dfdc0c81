"""The unknowns that Dirichlet conditions fix, and their values."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem, mesh

from evodg.errors import InputError
from evodg.problem.conditions import Dirichlet
from evodg.runtime.arrays import Floats, Indices
from evodg.runtime.parallel import anywhere, together
from evodg.spatial.fields import owned_size
from evodg.spatial.values import interpolator


class BoundaryValues:
    """Which owned dofs of `space` the conditions fix, and to what. Making it is collective."""

    def __init__(self, space: fem.FunctionSpace, conditions: Sequence[Any]) -> None:
        self.constrained = np.zeros(owned_size(space), dtype=bool)
        self._scratch = fem.Function(space) if conditions else None
        self._conditions = []
        for index, condition in enumerate(conditions):
            name = f"bcs[{index}]"
            if isinstance(condition, Dirichlet):
                dofs = _locate(name, condition)
                fill = self._interpolator(f"The value of {name}", condition, dofs)
            else:
                dofs, fill = condition.dof_indices()[0], self._setter(condition)
            dofs = dofs[dofs < len(self.constrained)]
            self.constrained[dofs] = True
            self._conditions.append((name, dofs, fill))

    def impose(self, values: Floats) -> None:
        """Set the constrained entries to the values of this moment. Does not communicate."""
        for name, dofs, fill in self._conditions:
            if fill is None or self._scratch is None:
                values[dofs] = 0.0
                continue
            self._scratch.x.array[dofs] = 0.0
            fill()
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


def _locate(name: str, condition: Dirichlet) -> Indices:
    """The dofs of `condition`, ghosts included, as indices into a Function's array."""
    space, domain = condition.space, condition.space.mesh
    dim = domain.topology.dim - 1
    facets = _facets(name, condition.facets, domain)
    if not anywhere(domain.comm, len(facets)):
        raise InputError(f"The facets of {name} are empty. Check its marker or its tag.")
    blocks = fem.locate_dofs_topological(space, dim, facets)
    if not anywhere(domain.comm, len(blocks)):
        raise InputError(
            f"The space of {name} is discontinuous, and has no dofs on facets. Impose its "
            "boundary values through the forms, or put the condition on another field."
        )
    return (blocks[:, None] * space.dofmap.bs + np.arange(space.dofmap.bs)).ravel()


def _facets(name: str, given: Any, domain: mesh.Mesh) -> Indices:
    topology, dim = domain.topology, domain.topology.dim - 1
    topology.create_connectivity(dim, dim + 1)
    topology.create_connectivity(dim + 1, dim)
    if given is None:
        return mesh.exterior_facet_indices(topology)
    with together(domain.comm, f"Finding the facets of {name}", InputError):
        if callable(given):
            return mesh.locate_entities_boundary(domain, dim, given)
        facets, numbering = np.asarray(given), topology.index_map(dim)
        if facets.ndim != 1 or (facets.size and facets.dtype.kind not in "iu"):
            raise InputError(
                f"The facets of {name} must be an array of facet numbers, such as "
                f"facet_tags.find(1), or a callable of x, not {given!r:.80}. "
                "A value goes in third place, or as value=."
            )
        if ((facets < 0) | (facets >= numbering.size_local + numbering.num_ghosts)).any():
            raise InputError(f"The facets of {name} hold numbers that are no facets of this rank.")
        return np.unique(facets).astype(np.int32)
