"""An exact solution, in any of the ways that a user may give it, as one UFL expression."""

from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_constants
from ufl.domain import extract_domains

from evodg.analysis.transfer import broken_space
from evodg.errors import InputError
from evodg.problem.problem import Problem
from evodg.runtime.parallel import together
from evodg.spatial.fields import is_mixed
from evodg.spatial.values import Fill, interpolator

# The exact solution is resolved as a polynomial of this many degrees more than the discrete one.
EXTRA_DEGREES = 3


class ExactTrajectory:
    """`expression` holds the exact solution, once `move` and the problem's `time` are at t."""

    def __init__(self, problem: Problem, exact: Any) -> None:
        self._problem = problem
        self._fills: list[Fill] = []
        self.degree: int = problem.space.ufl_element().embedded_superdegree + EXTRA_DEGREES
        whole = ufl.TestFunction(problem.space)
        mixed = is_mixed(problem.space)
        fields = ufl.split(whole) if mixed else (whole,)
        if not isinstance(exact, list | tuple):
            self.expression = self._as_ufl("reference", exact, whole.ufl_shape)
        elif len(exact) == len(fields):
            parts = [
                self._as_ufl(f"reference[{i}]", value, field.ufl_shape)
                for i, (value, field) in enumerate(zip(exact, fields, strict=True))
            ]
            entries = [part[index] for part in parts for index in np.ndindex(part.ufl_shape)]
            self.expression = ufl.as_vector(entries) if mixed else parts[0]
        else:
            raise InputError(
                f"reference has {len(exact)} entries, and the problem has {len(fields)} field(s). "
                "Give one for each field, and a vector as ufl.as_vector(...)."
            )

    def move(self, t: float, inside: float) -> None:
        """Sample the functions f(t, x). `inside` matters only to a solution with jumps."""
        self._t = t
        for fill in self._fills:
            with together(self._problem.comm, "The reference f(t, x)", InputError):
                fill()

    def _as_ufl(self, name: str, value: Any, shape: tuple[int, ...]) -> Any:
        if value is None or (isinstance(value, Real) and value == 0):
            return ufl.zero(*shape)
        if isinstance(value, Real | ufl.core.expr.Expr):
            return self._checked(name, ufl.as_ufl(value), shape)
        if not callable(value):
            raise InputError(
                f"{name} must be a Solution, a UFL expression, a function f(t, x), a number or "
                f"None, not {value!r:.80}."
            )
        function = fem.Function(broken_space(self._problem.mesh, self.degree, shape))
        cells = np.arange(len(function.function_space.dofmap.list), dtype=np.int32)
        self._fills.append(interpolator(name, function, lambda x: value(self._t, x), cells))
        return function

    def _checked(self, name: str, value: Any, shape: tuple[int, ...]) -> Any:
        if value.ufl_shape != shape:
            raise InputError(f"{name} must have the shape {shape}, not {value.ufl_shape}.")
        if any(domain != self._problem.mesh.ufl_domain() for domain in extract_domains(value)):
            raise InputError(f"{name} is an expression on another mesh than the solution's.")
        if self._problem.time is None and extract_constants(value):
            raise InputError(
                f"{name} has a Constant, but the problem does not say which one is the time. "
                "Give Problem(time=t), or the reference as a function f(t, x)."
            )
        return value
