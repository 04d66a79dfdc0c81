"""Warnings of problems that can be solved, but are hardly what was meant."""

import ast
import linecache
import logging
import sys
from itertools import permutations
from typing import TYPE_CHECKING, Any

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.algorithms.analysis import extract_arguments, extract_type

from evodg.problem.signals import follows, is_clock
from evodg.runtime import compat
from evodg.runtime.constants import outside, reads

if TYPE_CHECKING:
    from evodg.problem.problem import Problem

logger = logging.getLogger(__name__)

_PRINTERS = ("print", "Print", "write", "debug", "info", "warning", "set_description")
_CURE = (
    "Write it in UFL, as ufl.cos(t), or wrap the Python function, as evodg.Signal(t, function), "
    "where function takes a number."
)


def warn_of_pitfalls(problem: "Problem") -> None:
    """Warn on rank 0. Does not communicate."""
    _warn(problem, _frozen_time(problem) or _unused_time(problem))
    _warn(problem, _spurious_modes(problem))


def warn_of_frozen_time(problem: "Problem") -> None:
    """Warn of numbers made from `time` since the problem was stated, as for a functional."""
    _warn(problem, _frozen_time(problem))


def _warn(problem: "Problem", message: str | None) -> None:
    if message and problem.comm.rank == 0:
        logger.warning(message)


def _frozen_time(problem: "Problem") -> str | None:
    """Only a warning, since such a number may be meant, as in an initial value."""
    noted = set() if problem.time is None else reads(problem.time)
    places = "".join(
        f"\n  {file}, line {line}: {linecache.getline(file, line).strip()}"
        for file, line in sorted(noted)
        if not _is_harmless(file, line)
    )
    noted.clear()
    if not places:
        return None
    return (
        "The Constant `time` was turned into a plain number. Whatever was computed from that "
        f"stays as it is for the whole run. {_CURE} It happened in{places}"
    )


def _is_harmless(file: str, line: int) -> bool:
    """Whether the statement there shows, tests or sets the time, and keeps no number from it."""
    try:
        nodes = ast.walk(ast.parse("".join(linecache.getlines(file))))
    except (SyntaxError, ValueError):
        return False
    statements = [
        n for n in nodes if isinstance(n, ast.stmt) and n.lineno <= line <= (n.end_lineno or 0)
    ]
    match statements[-1] if statements else None:
        case ast.Assert() | ast.While() | ast.Assign(value=ast.JoinedStr()):
            return True
        case ast.Expr(value=ast.Call(func=ast.Name(id=name) | ast.Attribute(attr=name))):
            return name in _PRINTERS
        case ast.AugAssign(target=target, value=new) | ast.Assign(targets=[target], value=new):
            return ".value" in ast.unparse(target) and isinstance(new, ast.Constant | ast.Name)
    return False


def _unused_time(problem: "Problem") -> str | None:
    if (time := problem.time) is None:
        return _undeclared_time(problem)
    occurs = any(follows(constant, time) for constant in problem.constants)
    if occurs or _has_callable(problem.boundary_values):
        return None
    return (
        "`time` occurs in no form, source or value of the problem, so nothing in it varies with t. "
        f"np.interp(t, ...), math.cos(t) and t.value give one number for the whole run. {_CURE}"
    )


def _undeclared_time(problem: "Problem") -> str | None:
    """Only its name, and that it is zero, tell a forgotten time from any other Constant."""
    frame = outside(("evodg", "dataclasses"), sys._getframe())
    for name in ("t", "time"):
        named: Any = frame.f_locals.get(name, frame.f_globals.get(name))
        if is_clock(named) and named in problem.constants and named.value == 0:
            return (
                f"The problem contains the Constant `{name}`, which the run will not change. If it "
                f"is the time, say so: Problem(..., time={name})."
            )
    return None


def _has_callable(value: Any) -> bool:
    """Whether a value has a Python function of x, which may read the time as it is called."""
    if isinstance(value, list | tuple):
        return any(map(_has_callable, value))
    return callable(value) and not isinstance(value, ufl.core.expr.Expr)


def _spurious_modes(problem: "Problem") -> str | None:
    space = problem.space
    if not problem.sources or not space.ufl_element().is_mixed:
        return None
    elements = space.ufl_element().sub_elements
    sizes = [int(np.prod(compat.value_shape(space.sub(i)))) for i in range(len(elements))]
    components = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
    for i, j in permutations(range(len(elements)), 2):
        if elements[i].is_mixed or elements[j].is_mixed:
            continue
        is_nodal = sizes[i] == 1 and elements[i].sobolev_space == ufl.H1
        is_twin = space.mesh.topology.dim == 1 and elements[j] == elements[i]
        is_pair = is_nodal and (is_twin or elements[j].sobolev_space == ufl.HDiv)
        forms = (form for form in (problem.A, problem.M1) if form is not None)
        if is_pair and any(_is_first_order(form, components[i], components[j]) for form in forms):
            return (
                "A PointSource excites the spurious modes of the pair P × RT (in 1D, P × P), and "
                "the error can be as large as the wave on any mesh. Put the flux in DG of one "
                'degree less, as systems.grad(mesh, degree, flux="discontinuous") does.'
            )
    return None


def _is_first_order(form: ufl.Form, trial: np.ndarray, test: np.ndarray) -> bool:
    """Whether `form` couples these components with a derivative on one side only."""
    block = {
        argument: ufl.as_vector([argument[k] if k in kept else 0 for k in range(len(argument))])
        for argument, kept in zip(form.arguments(), (test, trial), strict=True)
    }
    differentiated = set()
    for part in form.integrals_by_type("cell"):
        integrand = expand_indices(expand_derivatives(ufl.replace(part.integrand(), block)))
        for gradient in extract_type(integrand, ufl.classes.Grad):
            differentiated.update(extract_arguments(gradient))
    return len(differentiated) == 1
