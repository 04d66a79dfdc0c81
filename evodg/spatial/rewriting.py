"""Nonlinear UFL forms, rewritten for their assembly."""

import math
import operator
from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.algorithms.map_integrands import map_integrands
from ufl.core.expr import Expr
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.traversal import unique_post_traversal

from evodg.problem.unknown import contains, derivative

_WHOLE_POWERS = range(2, 9)  # Longer products would round more than the acceptance allows for.
# The derivatives of smooth switches become ∞ / ∞ far from the switch. So their arguments end where
# tanh is 1 to rounding, and where the square of an exponential still fits a double.
_SATURATED, _LARGEST = 40.0, 300.0


def with_degrees(form: ufl.Form) -> ufl.Form:
    """`form` with the quadrature that it would get, so that its derivative gets the same."""

    def degree(integral: ufl.Integral) -> int:
        own = np.max(estimate_total_polynomial_degree(integral.integrand()))
        return int(own + np.max(compute_integrand_scaling_factor(integral)[1]))

    def rule(integral: ufl.Integral) -> tuple[object, ...]:
        return integral.integral_type(), integral.subdomain_id(), repr(integral.metadata())

    integrals = []
    for part in form.integrals():
        if part.metadata().get("quadrature_degree", -1) < 0:
            shared = max(degree(other) for other in form.integrals() if rule(other) == rule(part))
            part = part.reconstruct(metadata=part.metadata() | {"quadrature_degree": shared})
        integrals.append(part)
    return ufl.Form(integrals)


def with_products(form: ufl.Form) -> ufl.Form:
    """`form` with products for its whole powers. C's pow would take most of the assembly's time."""
    return _rewritten(form, _multiplied_out)


def finite_derivative(form: ufl.Form, state: fem.Function) -> ufl.Form:
    """That with respect to `state`, also far from a smooth switch."""
    return _rewritten(derivative(_rewritten(form, _saturated), state), _bounded)


def _rewritten(form: ufl.Form, rule: Callable[[Expr], Expr]) -> ufl.Form:
    """`form` with `rule` applied to each node, from the leaves up."""

    def visit(node: Expr, *operands: Expr) -> Expr:
        is_same = all(map(operator.is_, operands, node.ufl_operands))
        return rule(node if is_same else node._ufl_expr_reconstruct_(*operands))

    return map_integrands(lambda integrand: map_expr_dag(visit, integrand), form)


def _multiplied_out(node: Expr) -> Expr:
    base, power = node.ufl_operands if isinstance(node, classes.Power) else (node, None)
    if isinstance(power, classes.RealValue) and abs(float(power)) in _WHOLE_POWERS:
        product = math.prod([base] * int(abs(float(power))))
        return product if float(power) > 0 else 1 / product
    return node


def _saturated(node: Expr) -> Expr:
    return _within(node, _SATURATED) if isinstance(node, classes.Tanh) else node


def _bounded(node: Expr) -> Expr:
    grows = isinstance(node, classes.Exp | classes.Cosh | classes.Sinh)
    return _within(node, _LARGEST) if grows else node


def _within(node: Expr, limit: float) -> Expr:
    """A function of one argument, with that kept within ± `limit`."""
    return type(node)(ufl.max_value(ufl.min_value(node.ufl_operands[0], limit), -limit))


def has_sums(form: ufl.Form, state: fem.Function) -> bool:
    """Whether `state` stands in a sum, whose terms may cancel."""
    nodes = (n for part in form.integrals() for n in unique_post_traversal(part.integrand()))
    return any(isinstance(node, classes.Sum) and contains(node, state) for node in nodes)


def disturbed(integrand: Expr, state: fem.Function, jitter: Expr) -> Expr:
    """`integrand`, and the terms of each sum that depends on `state`, times about 1 + `jitter`."""
    random = np.random.default_rng(0)
    found: dict[Expr, Expr] = {state: state}
    for node in unique_post_traversal(integrand):
        operands = [found.get(operand, operand) for operand in node.ufl_operands]
        if isinstance(node, classes.Condition):  # A switch that flips is no rounding.
            continue
        if any(operand in found for operand in node.ufl_operands):
            if isinstance(node, classes.Sum):
                first, second = random.uniform(0.5, 1, 2)  # Of other signs, lest they cancel too.
                operands = [(1 + first * jitter) * operands[0], (1 - second * jitter) * operands[1]]
            found[node] = node._ufl_expr_reconstruct_(*operands)
    return (1 + jitter) * found.get(integrand, integrand)
