"""Forms and values as a digest of their structure, and the numbers and coefficients in it.

UFL's own signature would not do. It changes with UFL's version, and with the last digit of a
number that a script has computed, as such a digit does with the number of ranks.
"""

import hashlib
from collections.abc import Iterator
from numbers import Real
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals, unique_post_traversal

from evodg.checkpoints.numbering import Cells
from evodg.problem.memory import MemoryValue
from evodg.problem.problem import Problem
from evodg.problem.time.signals import Signal
from evodg.problem.unknown import contains

_ALIKE = 1e-10  # Numbers this close may be equal on other ranks, so they count as one.


class Formula:
    """That of a form, an expression, a value, or nested lists of them. Making it is collective.

    Attributes:
        digest: Stands for all but the values of what is listed here.
        numbers: The distinct plain numbers, in rising order.
        bounds: Those, and then the largest that counts as alike to each.
        coefficients: The Constants and then the Functions, oldest first, but for `time`, its
            Signals and `unknown`.
        is_opaque: Whether it has a Python function or an array, which may change unseen.
    """

    def __init__(self, statement: Any, problem: Problem, cells: Cells) -> None:
        self._problem, self._cells = problem, cells
        leaves = list(_leaves(statement))
        self.is_opaque = _is_opaque(statement)
        terminals = dict.fromkeys(
            terminal
            for leaf in leaves
            if isinstance(leaf, Expr)
            for terminal in traverse_unique_terminals(leaf)
        )
        given = [t for t in terminals if isinstance(t, fem.Constant | fem.Function)]
        given.sort(key=lambda own: (isinstance(own, fem.Function), own.count()))
        signals = [own for own in given if isinstance(own, Signal)]
        self.coefficients = [own for own in given if not self._is_run_by_evodg(own)]
        self._names = {own: f"coefficient {i}" for i, own in enumerate(self.coefficients)}
        signals = list(dict.fromkeys([*problem.signals, *signals]))
        self._names |= {own: f"signal {index}" for index, own in enumerate(signals)}

        numbers = [leaf for leaf in leaves if isinstance(leaf, Real)]
        numbers += [t.value() for t in terminals if isinstance(t, classes.RealValue)]
        values = np.unique(np.array([n for n in numbers if not _is_one(n)], dtype=float))
        with np.errstate(invalid="ignore"):
            is_first = ~(np.diff(values, prepend=np.nan) < _ALIKE * np.abs(values))
        self.numbers = values[is_first]
        self.bounds = np.append(self.numbers, values[np.roll(is_first, -1)])

        counts = {t.count() for t in terminals if isinstance(t, classes.Label)}
        self._labels = {count: rank for rank, count in enumerate(sorted(counts))}
        self.digest = "#" + self._of(statement) + " opaque" * self.is_opaque

    def _is_run_by_evodg(self, coefficient: Any) -> bool:
        problem = self._problem
        is_unknown = problem.unknown is not None and contains(coefficient, problem.unknown)
        return (
            is_unknown
            or coefficient is problem.time
            or isinstance(coefficient, Signal | MemoryValue)
        )

    def _of(self, statement: Any) -> str:
        if isinstance(statement, ufl.Form):
            return _digest(*sorted(map(self._of_integral, statement.integrals())))
        if isinstance(statement, Expr):
            return self._of_expression(statement)
        if _is_nested(statement):
            return _digest("list", *map(self._of, statement))
        if callable(statement):
            return "function"
        return "nothing" if statement is None else self._of_number(float(statement))

    def _of_integral(self, integral: ufl.Integral) -> str:
        kind, tags = integral.integral_type(), integral.subdomain_data()
        regions = [
            str(number) if isinstance(number, str) else self._cells.region(kind, tags, number)
            for number in np.atleast_1d(integral.subdomain_id())
        ]
        options = sorted(f"{k}={np.asarray(v).tolist()}" for k, v in integral.metadata().items())
        return _digest(kind, *sorted(regions), *options, self._of_expression(integral.integrand()))

    def _of_expression(self, expression: Expr) -> str:
        nodes = list(unique_post_traversal(expression))
        lists = (node for node in nodes if isinstance(node, classes.MultiIndex))
        free = {i.count() for indices in lists for i in indices if isinstance(i, classes.Index)}
        indices = {count: f"i{rank}" for rank, count in enumerate(sorted(free))}
        found: dict[Expr, str] = {}
        for node in nodes:
            own = [found[operand] for operand in node.ufl_operands]
            if isinstance(node, classes.Sum | classes.Product | classes.Inner):
                own.sort(key=lambda digest: (digest == "one", digest))
            if isinstance(node, classes.MultiIndex):
                words = [indices[i.count()] if isinstance(i, classes.Index) else i for i in node]
                found[node] = _digest(*map(str, words))
            elif not own:
                found[node] = self._of_terminal(node)
            elif isinstance(node, classes.Conj) or (
                own[-1] == "one" and isinstance(node, classes.Product | classes.Division)
            ):
                found[node] = own[0]  # UFL drops a factor that is exactly one.
            else:
                found[node] = _digest(node._ufl_class_.__name__, *own)
        return found[expression]

    def _of_terminal(self, node: Expr) -> str:
        if node in self._names:
            return f"{self._names[node]} {node.ufl_shape}"
        if node is self._problem.time:
            return "time"
        if isinstance(node, MemoryValue):
            terms = [*self._problem.memory, node.term]
            return (
                f"value {terms.index(node.term)} {list(map(int, node.function_space.component()))}"
            )
        if isinstance(node, fem.Function):
            return f"unknown {list(map(int, node.function_space.component()))}"
        if isinstance(node, classes.RealValue):
            return self._of_number(node.value())
        if isinstance(node, classes.Argument):
            return f"argument {node.number()}"
        if isinstance(node, classes.Label):
            return f"label {self._labels[node.count()]}"
        return f"{node._ufl_class_.__name__} {node.ufl_shape}"

    def _of_number(self, value: float) -> str:
        rank = np.searchsorted(self.numbers, value, side="right")
        return "one" if _is_one(value) else f"number {rank}"


def _is_one(value: Any) -> bool:
    return abs(value - 1) < _ALIKE


def _is_nested(statement: Any) -> bool:
    is_array = isinstance(statement, np.ndarray) and statement.ndim > 0
    return is_array or isinstance(statement, list | tuple)


def _is_opaque(statement: Any) -> bool:
    if isinstance(statement, list | tuple):
        return any(map(_is_opaque, statement))
    is_formula = isinstance(statement, Expr | ufl.Form)
    return not is_formula and (callable(statement) or isinstance(statement, np.ndarray))


def _leaves(statement: Any) -> Iterator[Any]:
    if isinstance(statement, ufl.Form):
        yield from (integral.integrand() for integral in statement.integrals())
    elif _is_nested(statement):
        for item in statement:
            yield from _leaves(item)
    else:
        yield statement.item() if isinstance(statement, np.ndarray) else statement


def _digest(*words: str) -> str:
    return hashlib.sha256("|".join(words).encode()).hexdigest()[:24]
