"""Loads at single points."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl.corealg.traversal import traverse_unique_terminals

from evodg.errors import InputError
from evodg.problem.forms import UNIFORM, as_expression
from evodg.problem.time.signals import constants_in
from evodg.runtime import compat
from evodg.runtime.arrays import Floats


@dataclass(frozen=True, eq=False)
class PointSource:
    """The load `amplitude · w(point)`, for `Problem(sources=[...])`. Give the same on all ranks.

    w is the test function of `space`: the problem's space, a field `W.sub(i)`, or a component.
    `amplitude` has its shape: numbers, or UFL expressions in Constants, `time` and Signals.
    Where w jumps at the point, the mean over the cells that touch it counts.
    """

    space: fem.FunctionSpace
    point: Any
    amplitude: Any

    def __post_init__(self) -> None:
        if not isinstance(self.space, fem.FunctionSpace):
            raise InputError(
                "The first argument of PointSource must be a function space, such as W or "
                f"W.sub(0), not a {type(self.space).__name__}."
            )
        object.__setattr__(self, "point", checked_point("The point of PointSource", self.point))
        object.__setattr__(self, "amplitude", self._checked_amplitude())

    def _checked_amplitude(self) -> ufl.core.expr.Expr:
        name, shape = "The amplitude of PointSource", compat.value_shape(self.space)
        amplitude = as_expression("the amplitude of PointSource", self.amplitude)
        if {amplitude.ufl_shape, shape} == {(), (1,)}:
            amplitude = ufl.as_vector([amplitude]) if shape else amplitude[0]
        if amplitude.ufl_shape != shape:
            is_mixed = self.space.ufl_element().is_mixed
            cure = "Name one field, as W.sub(0)" if is_mixed else "Give each component"
            raise InputError(
                f"{name} has the shape {amplitude.ufl_shape}, but its space has {shape}. {cure}."
            )
        for terminal in traverse_unique_terminals(amplitude):
            if not isinstance(terminal, UNIFORM | ufl.SpatialCoordinate):
                raise InputError(
                    f"{name} may hold real numbers, Constants, Signals and x, but no "
                    f"{type(terminal).__name__}. Put its value at the point into a Constant."
                )
        return amplitude


def checked_point(name: str, point: Any) -> Floats:
    """`point` as an array of one to three finite coordinates."""
    if constants_in(point):
        raise InputError(f"{name} must be plain numbers: it cannot move during a run.")
    try:
        x = np.array(point, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        x = np.empty(0)
    if x.ndim != 1 or not 1 <= len(x) <= 3 or not np.isfinite(x).all():
        raise InputError(f"{name} must have 1 to 3 coordinates, not {point!r:.80}.")
    return x
