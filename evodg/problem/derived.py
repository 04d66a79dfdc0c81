"""What a run is asked for beside U: named fields, the values of memory terms, and reactions."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_arguments, extract_coefficients
from ufl.core.expr import Expr

from evodg.errors import InputError
from evodg.problem.conditions import Reaction
from evodg.problem.memory import Memory, MemoryValue
from evodg.problem.problem import Problem
from evodg.problem.time.signals import is_array_of_expressions
from evodg.problem.unknown import contains, sorted_parts


@dataclass(frozen=True)
class Wanted:
    """`fields` are those that slabs can give by name. `keep` says whether all slabs are kept."""

    fields: Mapping[str, Expr | Reaction]
    terms: tuple[Memory, ...] = ()
    reactions: tuple[Reaction, ...] = ()
    keep: bool = False

    @classmethod
    def of(
        cls,
        problem: Problem,
        fields: Mapping[str, Expr | Reaction],
        recorded: Iterable[Any] = (),
        gives_slabs: bool = False,
        keep: bool = False,
    ) -> "Wanted":
        """All that `fields` and the `recorded` forms, expressions and reactions need.

        A user who is given slabs may also read the `value` of any term that has one.
        """
        check_names(problem, fields)
        used = [*fields.values(), *recorded]
        terms = terms_in(used)
        for term in terms:
            _check_term(problem, term)
        if gives_slabs:
            terms += [t for t in problem.memory if t.has_value and not _is_nonlinear(problem, t)]
        reactions = tuple(item for item in used if isinstance(item, Reaction))
        return cls(fields, tuple(dict.fromkeys(terms)), reactions, keep)


def checked_fields(fields: Any, with_reactions: bool = False) -> dict[str, Any]:
    """`fields` as a dictionary of UFL expressions."""
    if not isinstance(fields, Mapping | None):
        raise InputError(f"fields must map names to UFL expressions, not be {fields!r:.80}.")
    checked = {}
    for name, field in (fields or {}).items():
        if not isinstance(name, str) or not name.strip():
            raise InputError(f"Each name in fields must be a non-empty string, not {name!r}.")
        checked[name] = field
        if isinstance(field, Reaction) and with_reactions:
            continue
        if isinstance(field, Reaction | ufl.Form):
            raise InputError(f"fields[{name!r}] is a number. Put it in Probes(functionals=...).")
        if not isinstance(field, Expr) or field.ufl_free_indices:
            cure = " Use its .value." if isinstance(field, Memory) else ""
            raise InputError(
                f"fields[{name!r}] must be a UFL expression, not a {type(field).__name__}.{cure}"
            )
        if extract_arguments(field):
            raise InputError(
                f"fields[{name!r}] has a trial or a test function. Write it with a Function U on "
                "the space, and give Problem(unknown=U)."
            )
    return checked


def check_names(problem: Problem, fields: Iterable[str]) -> None:
    for name in set(fields) & set(problem.names):
        raise InputError(f"fields has {name!r}, as the problem's names do. Rename one.")


def functions_in(value: Any) -> list[fem.Function]:
    """The Functions in forms, expressions and nested lists of them."""
    if isinstance(value, ufl.Form | Expr):
        return [f for f in extract_coefficients(value) if isinstance(f, fem.Function)]
    if isinstance(value, list | tuple) or is_array_of_expressions(value):
        return [function for item in value for function in functions_in(item)]
    return []


def terms_in(value: Any) -> list[Memory]:
    """The memory terms whose values stand in `value`."""
    return list(dict.fromkeys(f.term for f in functions_in(value) if isinstance(f, MemoryValue)))


def follows_run(problem: Problem, value: Any) -> bool:
    """Whether `value` contains the problem's `unknown`, or the value of a term."""
    return bool(terms_in(value)) or problem.unknown is not None and contains(value, problem.unknown)


def refuse_values_in_equation(problem: Problem) -> None:
    """There a term's value would lag a step behind."""
    places: dict[str, Any] = dict(problem.forms)
    places["A source"] = [source.amplitude for source in problem.sources]
    places["A boundary value"] = problem.boundary_values
    for name, value in places.items():
        if terms_in(value):
            raise InputError(
                f"{name} contains the value of a Memory, which is for fields= and functionals= "
                "only. Put the term into Problem(memory=[...]). To use the value that an earlier "
                "run left, take value.copy()."
            )


def _check_term(problem: Problem, term: Memory) -> None:
    if term.value.function_space != problem.space:
        raise InputError(
            "A field or functional has the value of a Memory on another space than the problem's."
        )
    if _is_nonlinear(problem, term):
        raise InputError(
            "A Memory whose form is nonlinear has no value: it integrates the form's result, which "
            "is no Function of the space. Reaction gives its forces. For its stress, make the "
            "elastic stress a field of the problem, with a Memory that is linear in that field."
        )


def _is_nonlinear(problem: Problem, term: Memory) -> bool:
    return bool(sorted_parts({"memory": term.form}, problem.unknown).nonlinear)
