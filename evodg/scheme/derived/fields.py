"""Expressions in `unknown`, `time` and the values of memory terms, at any time of a run."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from dolfinx import fem
from ufl.core.expr import Expr

from evodg.errors import InputError
from evodg.problem.conditions import Reaction
from evodg.problem.derived import functions_in, terms_in
from evodg.problem.memory import COLLAPSED, Memory, MemoryValue
from evodg.problem.problem import Problem
from evodg.problem.time.signals import check_signals, signals_in
from evodg.problem.unknown import contains
from evodg.runtime import compat
from evodg.runtime.arguments import one_of
from evodg.runtime.arrays import Floats
from evodg.runtime.parallel import anywhere, put, together
from evodg.spatial.fields import owned_size
from evodg.spatial.pointwise.expressions import CellValues
from evodg.spatial.pointwise.points import geometry_degree

if TYPE_CHECKING:
    from evodg.scheme.slab import Slab

logger = logging.getLogger(__name__)

LOADED = "loaded solution"  # names a Function that a recorder fills with U


class Moment(NamedTuple):
    """A time, and the owned coefficients of U and of the terms' values then."""

    t: float
    solution: Floats
    values: Mapping[Memory, Floats]


class Scene:
    """Lets the Functions and Constants in some forms or expressions stand for a moment.

    `name` says in messages what these are. Collective throughout.
    """

    def __init__(self, problem: Problem, name: str, used: list[Any]) -> None:
        self._problem, self._name, self._is_empty = problem, name, not used
        self.terms, self._signals = terms_in(used), signals_in(used)
        if any(signal.time is not problem.time for signal in self._signals):
            raise InputError(f"{name} has a Signal of t, so it needs Problem(time=t).")
        unknown = problem.unknown
        self._has_unknown = unknown is not None and contains(used, unknown)
        functions = [f for f in functions_in(used) if not isinstance(f, MemoryValue)]
        if any(function.name == COLLAPSED for function in functions):
            raise InputError(
                f"{name} has a copy of a Memory's value, which does not follow the run. Take its "
                "fields with ufl.split(term.value), without collapse()."
            )
        if any(_is_blank_copy(problem, f) for f in functions) and problem.comm.rank == 0:
            logger.warning(
                "%s has a Function that is zero, and that the run will not change. If it stands "
                "for the solution, say so, with Problem(..., unknown=U), and take its fields by "
                "ufl.split(U) or U.sub(i): collapse() and copy() do not follow the run.",
                name,
            )

    def at_start(self, t: float, initial: fem.Function) -> AbstractContextManager[None]:
        """Before a run's first slab, when the terms hold the values that go with `initial`."""
        size = owned_size(self._problem.space)
        values = {term: term.value.x.array[:size].copy() for term in self.terms}
        return self.at(Moment(t, initial.x.array[:size], values))

    def within(self, slab: "Slab", t: float) -> AbstractContextManager[None]:
        return nullcontext() if self._is_empty else self.at(slab.moment(t))

    @contextmanager
    def at(self, moment: Moment) -> Iterator[None]:
        problem = self._problem
        if any(term not in moment.values for term in self.terms):
            raise InputError(
                f"{self._name} needs the value of a Memory at t = {moment.t:g}, which was not "
                "kept. Name it in fields= of march or solve, also in a run that is resumed from."
            )
        shown = [(term.value, moment.values[term]) for term in self.terms]
        shown += [(problem.unknown, moment.solution)] if self._has_unknown else []
        earlier = [function.x.array.copy() for function, _ in shown]
        before = 0.0 if problem.time is None else float(problem.time.value)
        try:
            for function, owned in shown:
                put(function, owned)
            problem.set_time(moment.t)
            if self._signals:
                with together(problem.comm, f"Evaluating {self._name}", InputError):
                    check_signals(self._signals)
            yield
        finally:
            for (function, _), array in zip(shown, earlier, strict=True):
                function.x.array[:] = array
            problem.set_time(before)


def _is_blank_copy(problem: Problem, function: fem.Function) -> bool:
    """Whether it is zero, and looks like U or a field of it without being so. Collective."""
    is_own = problem.unknown is not None and contains(function, problem.unknown)
    if is_own or function.name == LOADED:
        return False
    elements = [problem.space.ufl_element()]
    for element in elements:
        elements += element.sub_elements
    is_alike = function.ufl_element() in elements
    return is_alike and not anywhere(problem.comm, function.x.array.any())


class NamedFields:
    """The `fields` of a run as Functions. Each is compiled when it is first asked for."""

    def __init__(self, problem: Problem, fields: Mapping[str, Expr | Reaction]) -> None:
        self.problem, self._fields = problem, fields
        self._compiled: dict[str, tuple[Scene, fem.FunctionSpace, CellValues]] = {}

    @property
    def expressions(self) -> dict[str, Expr]:
        return {name: own for name, own in self._fields.items() if isinstance(own, Expr)}

    def __len__(self) -> int:
        return len(self._fields)

    def __getitem__(self, name: str) -> Expr | Reaction:
        one_of("The name of the field", name, list(self._fields))
        return self._fields[name]

    def function(self, name: str, moment: Moment) -> fem.Function:
        """A new Function, which is discontinuous and of the solution's degree. Collective."""
        if name not in self._compiled:
            expression, mesh = self.expressions[name], self.problem.mesh
            degree = max(
                self.problem.space.ufl_element().embedded_superdegree, geometry_degree(mesh)
            )
            space = fem.functionspace(mesh, ("DG", degree, expression.ufl_shape or None))
            values = CellValues(name, expression, mesh, compat.interpolation_points(space))
            scene = Scene(self.problem, f"fields[{name!r}]", [expression])
            self._compiled[name] = scene, space, values
        scene, space, values = self._compiled[name]
        function, dofs = fem.Function(space, name=name), space.dofmap.list
        with scene.at(moment):
            function.x.array.reshape(-1, values.width)[dofs] = values(np.arange(len(dofs)))
        function.x.scatter_forward()
        return function


@dataclass(frozen=True, eq=False)
class Derived:
    """Of one slab: terms' values as [stage, dof], and reactions, by the place of their condition
    in `bcs`, as [stage, component]."""

    fields: NamedFields | None = None
    values: dict[Memory, Floats] = field(default_factory=dict)
    reactions: dict[int, Floats] = field(default_factory=dict)
