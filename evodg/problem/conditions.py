"""Dirichlet conditions, and their reactions."""

from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem

from evodg.errors import InputError
from evodg.problem.sources import checked_point
from evodg.problem.time.signals import Signal, is_array_of_expressions


@dataclass(frozen=True, eq=False)
class Dirichlet:
    """Fixes `space`, the problem's space or a subspace such as `W.sub(0)`, to `value` on `facets`.

    `facets` is an array of this rank's facet numbers, a callable of x that marks a part of the
    boundary, or None for all of it. `value` is given like an initial value, and may contain the
    problem's `time`. On Raviart–Thomas elements it is a vector whose normal part counts, and on
    Nédélec elements one whose tangential part does. Where conditions overlap, the last one holds.

    In place of facets, it takes vertices, edges or cells from the groups of `read_mesh`. Or
    `points` lists the coordinates of nodes to hold, the same on all ranks. Where the field jumps at
    such a node, one cell's unknown is held.
    """

    space: fem.FunctionSpace
    facets: Any = None
    value: Any = None
    points: Any = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if not isinstance(self.space, fem.FunctionSpace):
            raise InputError(
                "The first argument of Dirichlet must be a function space, such as W or W.sub(0), "
                f"not a {type(self.space).__name__}."
            )
        if isinstance(self.facets, ufl.core.expr.Expr):
            raise InputError(
                "The second argument of Dirichlet says where it holds: facet numbers, or a NumPy "
                "function of x. A Signal, Constant, Function or UFL expression goes in value=."
            )
        if is_array_of_expressions(self.value):
            object.__setattr__(self, "value", self.value.tolist())
        is_number = isinstance(self.value, Real) and self.value != 0
        if (is_number or isinstance(self.value, Signal)) and _is_piola_mapped(self.space):
            given = self.value if is_number else "a Signal alone"
            raise InputError(
                f"The Dirichlet value of a Raviart–Thomas or Nédélec field must be a vector, not "
                f"{given}. Its normal or tangential part is imposed."
            )
        if self.points is not None:
            object.__setattr__(self, "points", self._checked_points())

    def _checked_points(self) -> tuple[np.ndarray, ...]:
        if self.facets is not None:
            raise InputError("Dirichlet takes facets or points, not both. Give a value as value=.")
        if _is_piola_mapped(self.space):
            raise InputError(
                "A Raviart–Thomas or Nédélec field has no unknowns at points. Hold it on facets, "
                "or put the condition on another field."
            )
        points = list(self.points) if np.iterable(self.points) else [self.points]
        if self.space.mesh.geometry.dim > 1 and points and all(map(np.isscalar, points)):
            points = [points]
        return tuple(checked_point("Each of the points of Dirichlet", point) for point in points)


@dataclass(frozen=True, eq=False)
class Reaction:
    """The total force, or flux, that a `condition` in the problem's `bcs` applies to the body.

    It goes in `Probes(functionals=...)`, and has a value for each component that is held. It is
    what F lacks in the rows of these unknowns, with inertia, memory and sources counted. An unknown
    that two conditions hold counts for the last.
    """

    condition: Dirichlet | fem.DirichletBC

    def __post_init__(self) -> None:
        if not isinstance(self.condition, Dirichlet | fem.DirichletBC):
            raise InputError(
                "Reaction takes one of the problem's bcs, such as an evodg.Dirichlet, not a "
                f"{type(self.condition).__name__}."
            )


def _is_piola_mapped(space: fem.FunctionSpace) -> bool:
    element = space.ufl_element()
    if element.is_mixed:
        return any(_is_piola_mapped(space.sub(i)) for i in range(space.num_sub_spaces))
    return element.map_type != basix.MapType.identity and space.mesh.geometry.dim > 1
