"""The force of a Dirichlet condition, as a sum over the residual in the rows that it holds."""

import basix
import numpy as np
from dolfinx import fem

from evodg.errors import InputError
from evodg.problem.conditions import Dirichlet, Reaction
from evodg.problem.problem import Problem
from evodg.runtime import compat
from evodg.runtime.arrays import Floats
from evodg.runtime.parallel import reduced
from evodg.spatial.boundary import BoundaryValues
from evodg.spatial.fields import field_dofs, field_maxima


def number_of(problem: Problem, reaction: Reaction) -> int:
    """The place of its condition in the problem's `bcs`."""
    for index in reversed(range(len(problem.bcs))):
        if problem.bcs[index] is reaction.condition:
            return index
    raise InputError(
        "The condition of a Reaction is not among the problem's bcs. Pass the same object to both."
    )


def shape_of(problem: Problem, reaction: Reaction) -> tuple[int, ...]:
    """That of the field, or the component, that the condition holds."""
    space = problem.space
    for index in _path(problem, number_of(problem, reaction)):
        space = space.sub(index)
    return compat.value_shape(space)


class Resultant:
    """Tests forces with a unit vector in each direction, on the `dofs` of a condition.

    `fields` has the number of the field of each component. Collective throughout.
    """

    def __init__(self, problem: Problem, index: int, boundary: BoundaryValues) -> None:
        self._comm, self.dofs = problem.comm, boundary.held_by(index)
        held = unit = fem.Function(problem.space)
        for part in _path(problem, index):
            held = held.sub(part)
        units = []
        for component in _components(f"bcs[{index}]", held):
            unit.x.array[:] = 0.0
            component.interpolate(lambda x: np.ones(x.shape[1]))
            units.append(unit.x.array[: len(boundary.constrained)].copy())
        self._weights, fields = np.array(units)[:, self.dofs], field_dofs(problem.space)
        self.fields = [int(field_maxima(own, fields, self._comm).argmax()) for own in units]
        self._reach = np.array(units) != 0

    def __call__(self, forces: Floats) -> Floats:
        """From [stage, dof] to [stage, component]."""
        return reduced(self._comm, forces[:, self.dofs] @ self._weights.T)

    def bound(self, errors: Floats) -> Floats:
        """The most that errors of these sizes, in the rows of all dofs, add to each component."""
        return reduced(self._comm, np.array([errors[rows].sum() for rows in self._reach]))


def _path(problem: Problem, index: int) -> list[int]:
    condition = problem.bcs[index]
    space = condition.space if isinstance(condition, Dirichlet) else condition.function_space
    return [int(part) for part in space.component()]


def _components(name: str, field: fem.Function) -> list[fem.Function]:
    element, count = field.ufl_element(), field.function_space.num_sub_spaces
    if not element.is_mixed and (
        element.is_symmetric or element.map_type != basix.MapType.identity
    ):
        raise InputError(
            f"{name} has no Reaction: it holds a Raviart–Thomas or Nédélec field, or a symmetric "
            "tensor, whose unknowns are no components. Integrate the other field over the facets."
        )
    return [part for i in range(count) for part in _components(name, field.sub(i))] or [field]
