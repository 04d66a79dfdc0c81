"""Warnings of problems that can be solved, but are hardly what was meant."""

import logging
from itertools import permutations
from typing import TYPE_CHECKING

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.algorithms.analysis import extract_arguments, extract_type

from evodg.problem.time import frozen
from evodg.runtime import compat
from evodg.runtime.parallel import anywhere

if TYPE_CHECKING:
    from evodg.problem.problem import Problem

logger = logging.getLogger(__name__)


def warn_of_pitfalls(problem: "Problem") -> None:
    """Warn on rank 0. Does not communicate."""
    _warn(problem, frozen.in_problem(problem) or frozen.unused_time(problem))
    _warn(problem, _spurious_modes(problem))


def warn_of_frozen_time(problem: "Problem") -> None:
    """At the start of a run, warn of numbers made from `time` since the problem was stated."""
    _warn(problem, frozen.in_coefficients(problem))


def warn_of_frozen_functionals(problem: "Problem", forms: list[ufl.Form]) -> None:
    """The same for forms that join a run, after its start."""
    _warn(problem, frozen.in_functionals(problem, forms))


def warn_of_ignored_values(problem: "Problem") -> None:
    """At the start of a run, warn of values that the user has put into `unknown`. Collective."""
    if (unknown := problem.unknown) is None:
        return
    is_untouched = "_evodg_has_run" not in vars(unknown)
    unknown._evodg_has_run = True
    if is_untouched and problem.initial is None and anywhere(problem.comm, unknown.x.array.any()):
        _warn(
            problem,
            "`unknown` has values, but a run does not read them, and starts from zero. To start "
            "from them, pass initial=U.copy().",
        )


def _warn(problem: "Problem", message: str | None) -> None:
    if message and problem.comm.rank == 0:
        logger.warning(message)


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
        is_pair = is_nodal and (is_twin or compat.sobolev_space(elements[j]) == "HDiv")
        forms = (form for name, form in problem.parts.linear.items() if name in ("M1", "A", "F"))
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
