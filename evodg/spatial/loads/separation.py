"""An integrand as a sum of products g(t) f(x), where its formula shows that it is one."""

from collections.abc import Iterable

import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from evodg.problem.forms import UNIFORM
from evodg.problem.time.signals import follows

# Σ g f, as the profile f of each amplitude g. g is a scalar that is uniform in space, and f has
# no time.
Products = dict[Expr, Expr]

# Each product costs an assembly of all of them, and a vector.
MAX_PRODUCTS = 128

_ONE = ufl.as_ufl(1)
# These are linear in their first operand, and the others are indices.
_LINEAR = (
    classes.Indexed
    | classes.IndexSum
    | classes.ComponentTensor
    | classes.Conj
    | classes.Real
    | classes.Restricted
)


def separated(integrand: Expr, time: fem.Constant | None) -> Products | None:
    """The products whose sum is `integrand`, or None if time and space are mixed in it."""
    integrand = expand_derivatives(integrand)
    varying: set[Expr] = set()
    uniform: set[Expr] = set()
    found: dict[Expr, Products | None] = {}
    for node in unique_post_traversal(integrand):
        operands = node.ufl_operands
        if follows(node, time) or varying.intersection(operands):
            varying.add(node)
        if uniform.issuperset(operands) if operands else isinstance(node, UNIFORM):
            uniform.add(node)
        if node not in varying:
            found[node] = _summed([(_ONE, node)])
        elif isinstance(node, classes.Condition):
            found[node] = None
        elif node in uniform and not (node.ufl_shape or node.ufl_free_indices):
            found[node] = {node: _ONE}
        elif isinstance(node, classes.Conditional) and operands[0] in uniform:
            found[node] = _switched(operands[0], found[operands[1]], found[operands[2]])
        else:
            parts = [part for operand in operands if (part := found[operand]) is not None]
            found[node] = _distributed(node, parts) if len(parts) == len(operands) else None
        if len(found[node] or ()) > MAX_PRODUCTS:
            found[node] = None
    return found[integrand]


def _switched(
    condition: Expr, then: Products | None, otherwise: Products | None
) -> Products | None:
    if then is None or otherwise is None:
        return None
    terms = [(ufl.conditional(condition, g, 0), f) for g, f in then.items()]
    return _summed(terms + [(ufl.conditional(condition, 0, g), f) for g, f in otherwise.items()])


def _distributed(node: Expr, parts: list[Products]) -> Products | None:
    """`node` from the products of its operands, if it is linear in them."""
    first, last, rebuilt = parts[0], parts[-1], node._ufl_expr_reconstruct_
    if isinstance(node, classes.Variable):
        return first
    if isinstance(node, _LINEAR):
        return _summed((g, rebuilt(f, *node.ufl_operands[1:])) for g, f in first.items())
    if isinstance(node, classes.Sum):
        return _summed([*first.items(), *last.items()])
    if isinstance(node, classes.Product) or (isinstance(node, classes.Division) and len(last) == 1):
        return _summed(
            (rebuilt(g, h), rebuilt(f, k)) for g, f in first.items() for h, k in last.items()
        )
    if isinstance(node, classes.ListTensor | classes.Conditional):
        kept = node.ufl_operands[:1] if isinstance(node, classes.Conditional) else ()
        entries, like = parts[len(kept) :], node.ufl_operands[-1]
        zero = classes.Zero(like.ufl_shape, like.ufl_free_indices, like.ufl_index_dimensions)
        amplitudes = dict.fromkeys(g for entry in entries for g in entry)
        return _summed(
            (g, rebuilt(*kept, *(entry.get(g, zero) for entry in entries))) for g in amplitudes
        )
    return None


def _summed(terms: Iterable[tuple[Expr, Expr]]) -> Products:
    products: Products = {}
    for g, f in terms:
        if not isinstance(f, classes.Zero):
            products[g] = products[g] + f if g in products else f
    return products
