"""Dirichlet conditions."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import basix
from dolfinx import fem

from evodg.errors import InputError


@dataclass(frozen=True, eq=False)
class Dirichlet:
    """Fixes `space`, the problem's space or a subspace such as `W.sub(0)`, to `value` on `facets`.

    `facets` is an array of this rank's facet numbers, a callable of x that marks a part of the
    boundary, or None for all of it. `value` is given like an initial value, and may contain the
    problem's `time`. On Raviart–Thomas elements it is a vector whose normal part counts, and on
    Nédélec elements one whose tangential part does. Where conditions overlap, the last one holds.
    """

    space: fem.FunctionSpace
    facets: Any = None
    value: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.space, fem.FunctionSpace):
            raise InputError(
                "The first argument of Dirichlet must be a function space, such as W or W.sub(0), "
                f"not a {type(self.space).__name__}."
            )
        if isinstance(self.value, Real) and self.value != 0 and _is_piola_mapped(self.space):
            raise InputError(
                f"The Dirichlet value of a Raviart–Thomas or Nédélec field must be a vector, not "
                f"{self.value!r}. Its normal or tangential part is imposed."
            )


def _is_piola_mapped(space: fem.FunctionSpace) -> bool:
    element = space.ufl_element()
    if element.is_mixed:
        return any(_is_piola_mapped(space.sub(i)) for i in range(space.num_sub_spaces))
    return element.map_type != basix.MapType.identity and space.mesh.geometry.dim > 1
