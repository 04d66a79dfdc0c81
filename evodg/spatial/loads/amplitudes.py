"""Scalar UFL expressions of time as NumPy functions, which need no compiler."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy import special
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from evodg.errors import InputError
from evodg.problem.time.signals import Signal
from evodg.runtime.arrays import Floats

# UFL's own evaluation raises where compiled code goes on, as in 1 / cosh(1000).
_OPERATIONS: dict[type, Callable[..., Any]] = {
    classes.Sum: np.add,
    classes.Product: np.multiply,
    classes.Division: np.divide,
    classes.Power: np.power,
    classes.Abs: np.abs,
    classes.MinValue: np.minimum,
    classes.MaxValue: np.maximum,
    classes.Sqrt: np.sqrt,
    classes.Exp: np.exp,
    classes.Ln: np.log,
    classes.Erf: special.erf,
    classes.Sin: np.sin,
    classes.Cos: np.cos,
    classes.Tan: np.tan,
    classes.Sinh: np.sinh,
    classes.Cosh: np.cosh,
    classes.Tanh: np.tanh,
    classes.Asin: np.arcsin,
    classes.Acos: np.arccos,
    classes.Atan: np.arctan,
    classes.Atan2: np.arctan2,
    classes.BesselJ: special.jv,
    classes.BesselY: special.yv,
    classes.BesselI: special.iv,
    classes.BesselK: special.kv,
    classes.LT: np.less,
    classes.LE: np.less_equal,
    classes.GT: np.greater,
    classes.GE: np.greater_equal,
    classes.EQ: np.equal,
    classes.NE: np.not_equal,
    classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not,
    classes.Conditional: np.where,
    classes.Conj: np.conj,
    classes.Real: np.real,
    classes.Imag: np.imag,
    classes.Indexed: lambda array, index: array[index],
    classes.Variable: lambda value, label: value,
    classes.PositiveRestricted: lambda value: value,
    classes.NegativeRestricted: lambda value: value,
}


class Amplitudes:
    """Evaluates scalars made of numbers, Constants, `time` and Signals. They share common parts."""

    def __init__(self, scalars: Sequence[Expr], time: fem.Constant | None) -> None:
        self._time = time
        # Each node is computed from those before it, or is a leaf.
        self._nodes: list[tuple[Expr, list[int]]] = []
        self._results = []
        places: dict[Expr, int] = {}
        for scalar in scalars:
            plain = expand_indices(expand_derivatives(scalar))
            for node in unique_post_traversal(plain):
                if node.ufl_operands and type(node) not in _OPERATIONS:
                    raise InputError(
                        f"UFL's {type(node).__name__} cannot stand in an amplitude. Use a Signal."
                    )
                if node not in places:
                    places[node] = len(self._nodes)
                    self._nodes.append((node, [places[own] for own in node.ufl_operands]))
            self._results.append(places[plain])

    def __call__(self, times: Floats) -> Floats:
        """The values as [time, scalar]. A Signal may raise. Does not communicate."""
        values: list[Any] = []
        with np.errstate(all="ignore"):
            for node, operands in self._nodes:
                if operands:
                    values.append(_OPERATIONS[type(node)](*[values[i] for i in operands]))
                else:
                    values.append(self._leaf(node, times))
        table = np.empty((len(times), len(self._results)))
        for column, place in enumerate(self._results):
            table[:, column] = values[place]
        return table

    def _leaf(self, node: Expr, times: Floats) -> Any:
        if node is self._time:
            return times
        if isinstance(node, Signal):
            return np.array([node.at(t) for t in times])
        if isinstance(node, ufl.Constant):
            return node.value
        if isinstance(node, classes.MultiIndex):
            return tuple(map(int, node))
        return None if isinstance(node, classes.Label) else float(node)
