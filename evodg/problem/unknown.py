"""Forms in the `unknown` Function, sorted into bilinear forms, loads and nonlinear forms."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_arguments, extract_coefficients
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from evodg.errors import InputError
from evodg.problem.forms import checked_form
from evodg.problem.time.signals import constants_in, is_array_of_expressions
from evodg.runtime import compat

# These are linear in their first operand, and the others are indices or labels.
_LINEAR = (
    classes.Indexed
    | classes.IndexSum
    | classes.ComponentTensor
    | classes.Grad
    | classes.Restricted
    | classes.Conj
    | classes.Real
    | classes.Variable
)
_NONLINEAR = 2  # stands for any power above one, and for any other function


@dataclass(frozen=True)
class Parts:
    """The integrals of a problem by kind, under the names of the forms that they come from.

    `linear` (bilinear forms) and `nonlinear` (forms in `unknown`) stand on the left of the
    equation, and `loads` on the right.
    """

    linear: dict[str, ufl.Form] = field(default_factory=dict)
    nonlinear: dict[str, ufl.Form] = field(default_factory=dict)
    loads: dict[str, ufl.Form] = field(default_factory=dict)


def sorted_parts(forms: Mapping[str, ufl.Form], unknown: fem.Function | None) -> Parts:
    """Each integral goes where it costs least. Does not communicate."""
    parts = Parts()
    for name, form in forms.items():
        is_load = name == "F"
        if unknown is None or not contains(form, unknown):
            checked_form(name, form, 1 if is_load else 2)
            (parts.loads if is_load else parts.linear)[name] = form
            continue
        linear, nonlinear, rest = _sorted(name, form, unknown)
        if name == "M0":
            rest = []  # A constant has no derivative.
        elif name.startswith("memory"):
            nonlinear, rest = nonlinear + rest, []
        kinds = (parts.linear, linear), (parts.nonlinear, nonlinear), (parts.loads, rest)
        for kind, integrals in kinds:
            if integrals := [i for i in integrals if not isinstance(i.integrand(), classes.Zero)]:
                stays = is_load == (kind is parts.loads)
                kind[name] = ufl.Form(integrals) if stays else -ufl.Form(integrals)
    return parts


def contains(value: Any, coefficient: fem.Function | fem.Constant) -> bool:
    """Whether `coefficient`, or a field of it, is in a form, an expression or lists of them."""
    if isinstance(value, list | tuple) or is_array_of_expressions(value):
        return any(contains(item, coefficient) for item in value)
    if isinstance(coefficient, fem.Constant):
        return any(own is coefficient for own in constants_in(value))
    return isinstance(value, ufl.Form | ufl.Integral | Expr) and bool(_views(value, coefficient))


def derivative(form: Any, unknown: fem.Function) -> Any:
    """The derivative of a form or an integrand, in the direction of the trial function."""
    trial = ufl.TrialFunction(unknown.function_space)
    return expand_derivatives(ufl.derivative(form, unknown, trial))


def _sorted(name: str, form: ufl.Form, unknown: fem.Function) -> tuple[list[ufl.Integral], ...]:
    """The bilinear integrals, the nonlinear ones, and those without the solution."""
    trial = ufl.TrialFunction(unknown.function_space)
    zero = fem.Constant(unknown.function_space.mesh, np.zeros(unknown.ufl_shape))
    linear, nonlinear, rest = [], [], []
    for integral in form.integrals():
        # Beside `unknown` a trial function is the solution too, as in k(U) grad u · grad w.
        same = {view: _entries(name, view, unknown) for view in _views(integral, unknown)}
        same |= {a: unknown for a in extract_arguments(integral) if a.number() == 1}
        integrand = ufl.replace(integral.integrand(), same)
        checked_form(name, ufl.Form([integral.reconstruct(integrand)]), 1)
        powers = _powers(expand_derivatives(integrand), unknown)
        if _NONLINEAR in powers:
            nonlinear.append(integral.reconstruct(integrand))
            continue
        if powers == {1}:
            linear.append(integral.reconstruct(ufl.replace(integrand, {unknown: trial})))
        elif 1 in powers:
            linear += derivative(ufl.Form([integral.reconstruct(integrand)]), unknown).integrals()
        if 0 in powers:
            rest.append(integral.reconstruct(ufl.replace(integrand, {unknown: zero})))
    return linear, nonlinear, rest


def _powers(integrand: Expr, unknown: fem.Function) -> set[int]:
    """The powers of `unknown` in the terms of `integrand`.

    UFL's own test takes (u, 1) for linear, and a derivative is blind to a condition.
    """
    found: dict[Expr, set[int]] = {}
    for node in unique_post_traversal(integrand):
        own = [found[operand] for operand in node.ufl_operands]
        if isinstance(node, classes.Zero):
            powers = set()
        elif isinstance(node, _LINEAR):
            powers = own[0]
        elif isinstance(node, classes.Sum | classes.ListTensor):
            powers = set().union(*own)
        elif isinstance(node, classes.Product):
            powers = {min(i + j, _NONLINEAR) for i in own[0] for j in own[1]}
        elif isinstance(node, classes.Division) and own[1] == {0}:
            powers = own[0]
        elif isinstance(node, classes.Conditional) and own[0] == {0}:
            powers = own[1] | own[2]
        elif any(each - {0} for each in own):
            powers = {_NONLINEAR}
        else:
            powers = {int(node is unknown)}
        found[node] = powers
    return found[integrand]


def _views(value: Any, function: fem.Function) -> list[fem.Function]:
    """The Functions in `value` that share the storage of `function`, as `function.sub(0)` does."""
    storage = function._cpp_object.x
    candidates = (f for f in extract_coefficients(value) if isinstance(f, fem.Function))
    return [f for f in candidates if f._cpp_object.x is storage]


def _entries(name: str, view: fem.Function, unknown: fem.Function) -> Expr:
    """`view` in terms of `unknown`."""
    space, first = unknown.function_space, 0
    if not compat.contains(space, view.function_space):
        raise InputError(f"{name} has a Function on another space with the values of `unknown`.")
    if not len(view.function_space.component()):
        return unknown
    for index in view.function_space.component():
        sizes = [math.prod(compat.value_shape(space.sub(i))) for i in range(space.num_sub_spaces)]
        if sum(sizes) != math.prod(compat.value_shape(space)):
            raise InputError(
                f"{name} takes an entry of a symmetric tensor by sub(). Take it as U[i, j]."
            )
        space, first = space.sub(index), first + sum(sizes[:index])
    entries = [unknown[index] for index in np.ndindex(unknown.ufl_shape)]
    places = first + np.arange(math.prod(view.ufl_shape)).reshape(view.ufl_shape)
    picked = np.frompyfunc(entries.__getitem__, 1, 1)(places)
    return ufl.as_tensor(picked.tolist()) if view.ufl_shape else picked
