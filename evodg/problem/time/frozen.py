"""Messages about a time that does not vary where it seems meant to.

They are only warnings: that a script read the time is known, but seldom what became of the number.
"""

import ast
import linecache
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any
from weakref import WeakKeyDictionary

import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_coefficients

from evodg.problem.time.signals import follows, is_clock
from evodg.runtime.constants import Read, outside, reads, storage

if TYPE_CHECKING:
    from evodg.problem.problem import Problem

_PRINTERS = ("print", "Print", "write", "debug", "info", "warning", "set_description")
_CURE = (
    "Write it in UFL, as ufl.cos(t), or wrap the Python function, as evodg.Signal(t, function), "
    "where function takes a number."
)
# The reads before a problem's latest run that cannot have entered the problem itself.
_spare: WeakKeyDictionary["Problem", set[Read]] = WeakKeyDictionary()


def in_problem(problem: "Problem") -> str | None:
    """Any number that was made before the problem may be in its forms."""
    noted = _reads(problem)
    return _report(noted, {None, *_storages(_data(problem))})


def in_coefficients(problem: "Problem") -> str | None:
    """A number that was made after the problem can enter only its Constants and Functions."""
    noted = _reads(problem)
    stored = {read for read in noted if read.into is not None or any(map(_stores, _at(read)))}
    noted -= stored
    message = _report(stored, {None, *_storages(_data(problem))})
    _spare[problem] = noted | stored
    noted.clear()
    return message


def in_functionals(problem: "Problem", forms: list[ufl.Form]) -> str | None:
    """These may have been written at any moment before the run, or just now."""
    noted = _spare.pop(problem, set()) | _reads(problem)
    return _report(noted, {None, *_storages(forms)}) if forms else None


def unused_time(problem: "Problem") -> str | None:
    if (time := problem.time) is None:
        return _undeclared_time(problem)
    occurs = any(follows(constant, time) for constant in problem.constants)
    if occurs or _has_callable(problem.boundary_values):
        return None
    return (
        "`time` occurs in no form, source or value of the problem, so nothing in it varies with t. "
        f"np.interp(t, ...), math.cos(t) and t.value give one number for the whole run. {_CURE}"
    )


def _reads(problem: "Problem") -> set[Read]:
    return set() if problem.time is None else reads(problem.time)


def _report(noted: set[Read], targets: set[int | None]) -> str | None:
    """Take the reads that went into these targets out of `noted`, and name them."""
    taken = {read for read in noted if read.into in targets}
    noted -= taken
    lines = {(read.file, read.line) for read in taken if not _is_harmless(read)}
    if not lines:
        return None
    places = "".join(
        f"\n  {file}, line {line}: {linecache.getline(file, line).strip()}"
        for file, line in sorted(lines)
    )
    return (
        "The Constant `time` was turned into a plain number. Whatever was computed from that "
        f"stays as it is for the whole run. {_CURE} It happened in{places}"
    )


def _data(problem: "Problem") -> list[Any]:
    """All that holds throughout a run, as the initial value does not."""
    values = [bc.g if isinstance(bc, fem.DirichletBC) else bc.value for bc in problem.bcs]
    return [*problem.forms.values(), *values]


def _storages(value: Any) -> Iterator[int]:
    """Those of the Functions in forms, values and nested lists of them."""
    if isinstance(value, ufl.Form | ufl.core.expr.Expr):
        yield from (storage(f) for f in extract_coefficients(value) if isinstance(f, fem.Function))
    elif isinstance(value, list | tuple):
        for item in value:
            yield from _storages(item)
    elif hasattr(value, "interpolate") and hasattr(value, "x"):  # as DOLFINx's conditions hold it
        yield storage(value)


def _nodes(file: str) -> list[ast.AST]:
    """The syntax of a script, outermost first, or nothing if it cannot be had."""
    try:
        return list(ast.walk(ast.parse("".join(linecache.getlines(file)))))
    except (SyntaxError, ValueError):
        return []


def _at(read: Read) -> list[ast.stmt | None]:
    """The statements that may have made this read. None stands for an unknown one."""
    around = [
        node
        for node in _nodes(read.file)
        if isinstance(node, ast.stmt) and node.lineno <= read.line <= (node.end_lineno or 0)
    ]
    return [node for node in around if not hasattr(node, "body")] or [*around[-1:]] or [None]


def _is_harmless(read: Read) -> bool:
    return all(map(_keeps_nothing, _at(read)))


def _keeps_nothing(statement: ast.stmt | None) -> bool:
    """Whether it shows, tests or sets the time, and keeps no number from it."""
    match statement:
        case ast.Assert() | ast.While() | ast.Assign(value=ast.JoinedStr()):
            return True
        case ast.Expr(value=ast.Call(func=ast.Name(id=name) | ast.Attribute(attr=name))):
            return name in _PRINTERS
        case ast.AugAssign(target=target, value=new) | ast.Assign(targets=[target], value=new):
            return ".value" in ast.unparse(target) and isinstance(new, ast.Constant | ast.Name)
    return False


def _stores(statement: ast.stmt | None) -> bool:
    """Whether it may write to a Constant or a Function."""
    match statement:
        case ast.AugAssign(target=target) | ast.Assign(targets=[target]):
            return any(part in ast.unparse(target) for part in (".value", ".array"))
        case ast.Expr(value=ast.Call(func=ast.Attribute(attr=name))):
            return name in ("fill", "set", "interpolate")
    return statement is None


def _undeclared_time(problem: "Problem") -> str | None:
    """Only its name, and that it is zero, tell a forgotten time from any other Constant."""
    frame = outside(("evodg", "dataclasses"), sys._getframe())
    for name in ("t", "time"):
        named: Any = frame.f_locals.get(name, frame.f_globals.get(name))
        is_forgotten = is_clock(named) and named in problem.constants and named.value == 0
        if is_forgotten and not _is_stepped_by_hand(name, frame.f_code.co_filename):
            return (
                f"The problem contains the Constant `{name}`, which the run will not change. If it "
                f"is the time, say so: Problem(..., time={name})."
            )
    return None


def _is_stepped_by_hand(name: str, file: str) -> bool:
    """Whether a loop over `march` in this script sets the Constant of this name."""
    return any(
        isinstance(getattr(node, "ctx", None), ast.Store)
        and ast.unparse(node).startswith(f"{name}.value")
        for loop in _nodes(file)
        if isinstance(loop, ast.For) and "march(" in ast.unparse(loop.iter)
        for node in ast.walk(loop)
    )


def _has_callable(value: Any) -> bool:
    """Whether a value has a Python function of x, which may read the time as it is called."""
    if isinstance(value, list | tuple):
        return any(map(_has_callable, value))
    return callable(value) and not isinstance(value, ufl.core.expr.Expr)
