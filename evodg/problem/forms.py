"""Questions about UFL forms."""

from collections.abc import Callable
from numbers import Real
from typing import Any

import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_arguments
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from evodg.errors import InputError
from evodg.problem.time.signals import constants_in, follows

# The leaves of an expression that is the same everywhere in space.
UNIFORM = (
    fem.Constant
    | ufl.classes.RealValue
    | ufl.classes.Zero
    | ufl.classes.Identity
    | ufl.classes.MultiIndex
    | ufl.classes.Label
)

_KINDS = {
    1: "linear UFL form, such as f * p * dx, with a test function p and no trial function",
    2: "bilinear UFL form, such as u * p * dx, with a trial function u and a test function p (a "
    "Function U may stand for u, also nonlinearly, with Problem(unknown=U))",
}


def checked_form(name: str, form: Any, arity: int) -> ufl.Form | None:
    """`form` if it has this many arguments and is linear in each; None if it is absent or zero."""
    wanted = f"{name} must be a {_KINDS[arity]}"
    if form is None or (isinstance(form, Real | ufl.ZeroBaseForm) and form == 0):
        return None
    if isinstance(form, ufl.core.expr.Expr):
        raise InputError(f"{wanted}. It has no measure: multiply it by dx.")
    if not isinstance(form, ufl.Form):
        raise InputError(
            f"{wanted}, not a {type(form).__name__}. Pass it without compiling it; point sources "
            "go in sources=[...]."
        )
    if all(isinstance(part.integrand(), ufl.classes.Zero) for part in form.integrals()):
        return None
    try:
        arguments = form.arguments()
        if any(argument.part() is not None for argument in arguments):
            raise InputError(
                f"{name} is on a ufl.MixedFunctionSpace. Put all fields on one space, with "
                "fem.functionspace(mesh, basix.ufl.mixed_element([...]))."
            )
        if [argument.number() for argument in arguments] != list(range(arity)):
            raise InputError(f"{wanted}, but it has {_describe(arguments)}.")
        check_form_arity(remove_complex_nodes(expand_derivatives(form)), arguments)
    except InputError:
        raise
    except (ArityMismatch, ValueError) as error:
        raise InputError(f"{wanted}, linear in every term and on one space: {error}") from None
    return form


def checked_operator(name: str, form: Any) -> ufl.Form | None:
    """The same for a bilinear form. One with a Function passes, as that may be the unknown."""
    if isinstance(form, ufl.Form) and form.coefficients():
        numbers = {a.number() for part in form.integrals() for a in extract_arguments(part)}
        if numbers in ({0}, {0, 1}):
            return form
    return checked_form(name, form, 2)


def _describe(arguments: tuple[ufl.Argument, ...]) -> str:
    kinds = ["a test function" if a.number() == 0 else "a trial function" for a in arguments]
    return " and ".join(kinds) or "neither"


def as_expression(name: str, value: Any) -> ufl.core.expr.Expr:
    """A number, a UFL expression, or an array or nested lists of them, as one expression."""
    try:
        nested = value.tolist() if hasattr(value, "tolist") else value
        return ufl.as_tensor(nested) if isinstance(nested, list | tuple) else ufl.as_ufl(nested)
    except (AttributeError, IndexError, TypeError, ValueError):
        cure = " Wrap a function of time as evodg.Signal(t, function)." if callable(value) else ""
        raise InputError(
            f"Expected a number, an array or a UFL expression as {name}, not {value!r:.80}.{cure}"
        ) from None


def depends_on(form: Any, time: fem.Constant | None) -> bool:
    """Whether the UFL form, integral or expression contains `time`, or a Signal of it."""
    return any(follows(constant, time) for constant in constants_in(form))


def split_by(
    form: ufl.Form, varies: Callable[[ufl.Integral], bool]
) -> tuple[ufl.Form | None, ufl.Form | None]:
    """The integrals of `form` that do not vary, and those that do."""
    steady = [part for part in form.integrals() if not varies(part)]
    varying = [part for part in form.integrals() if varies(part)]
    return ufl.Form(steady) if steady else None, ufl.Form(varying) if varying else None
