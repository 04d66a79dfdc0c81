"""The load F, assembled no more often than it must be."""

import math
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from ufl.corealg.traversal import traverse_unique_terminals

from evodg.errors import InputError
from evodg.problem.forms import depends_on
from evodg.problem.problem import Problem
from evodg.runtime.arrays import Floats
from evodg.runtime.parallel import anywhere
from evodg.spatial.fields import owned_size
from evodg.spatial.forms import Inputs, compile_form


class Load:
    """A load g(t) f(x) is assembled once, and scaled. Any other is assembled at each time."""

    def __init__(self, problem: Problem, form: ufl.Form) -> None:
        self.is_varying = depends_on(form, problem.time)
        self._problem = problem
        self._comm = problem.comm
        self._form = compile_form("F", form, self._comm)
        self._vector = fem.Function(problem.space).x
        self._size = owned_size(problem.space)
        self._constants = form.constants()
        first, *others = (_time_factors(p.integrand(), problem.time) for p in form.integrals())
        self._factors = first if all(repr(own) == repr(first) for own in others) else None
        self._inputs = Inputs(*([] if self._factors is None else [form]), but=problem.time)
        self._profile: Floats | None = None

    def __call__(self, times: Floats) -> Floats:
        """F at each time, as [time, dof]. Collective."""
        loads = np.empty((len(times), self._size))
        if self._inputs.changed(self._comm):
            self._profile = None
        for t, load in zip(times, loads, strict=True):
            self._problem.set_time(t)
            amplitude = self._amplitude()
            if anywhere(self._comm, self._profile is None or not math.isfinite(amplitude)):
                load[:] = self._assemble()
                if 1e-100 < abs(amplitude) < 1e100:
                    self._profile = load / amplitude
            elif self._profile is not None:
                np.multiply(amplitude, self._profile, out=load)
        if anywhere(self._comm, not np.isfinite(loads).all()):
            raise InputError(f"F is not finite between t = {times[0]:g} and {times[-1]:g}.")
        return loads

    def _assemble(self) -> Floats:
        self._vector.array[:] = 0.0
        fem.assemble_vector(self._vector.array, self._form)
        self._vector.scatter_reverse(la.InsertMode.add)
        return self._vector.array[: self._size]

    def _amplitude(self) -> float:
        """g at this moment, or NaN where only assembly can tell the load."""
        if self._factors is None:
            return math.nan
        values = {constant: constant.value.tolist() for constant in self._constants}
        try:
            return math.prod(float(factor((), values)) for factor in self._factors)
        except (ArithmeticError, TypeError, ValueError):
            return math.nan


def _time_factors(term: Any, time: fem.Constant | None) -> list[Any] | None:
    """The factors of a product that contain `time`, or None unless they are uniform in space."""
    if not depends_on(term, time):
        return []
    uniform = fem.Constant | ufl.classes.ScalarValue | ufl.classes.Zero
    if all(isinstance(terminal, uniform) for terminal in traverse_unique_terminals(term)):
        return [term]
    if not isinstance(term, ufl.classes.Product):
        return None
    left, right = (_time_factors(operand, time) for operand in term.ufl_operands)
    return None if left is None or right is None else left + right
