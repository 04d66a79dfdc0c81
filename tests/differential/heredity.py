"""Increments, a past, values of terms and reactions, added to a third of the random problems."""

from dataclasses import replace
from random import Random
from typing import NamedTuple

import basix
import numpy as np
from differential import problems
from differential.spaces import fields
from dolfinx import fem

import evodg


class Heredity(NamedTuple):
    inside: bool  # in place of each derivative
    ages: bool  # The first term is against increments, with a kernel that is no convolution.
    past: int  # its number of steps
    fresh: bool  # U is zero before the past.

    def __str__(self):
        past = self.past and f"past({self.past}){'-fresh' * self.fresh}"
        return " ".join(filter(None, ("values", "inside" * self.inside, "ages" * self.ages, past)))


def draw(case):
    """None for most cases, and for those that are long or must stay quiet."""
    random = Random(f"heredity {case.seed}")
    if random.random() > 0.4 or case.size not in ("dense", "small", "large"):
        return None
    inside, ages, fresh = (random.random() < 0.5 for _ in range(3))
    past = random.choice([0, 0, 2, 30])
    return Heredity(inside, ages, past, fresh)


def build(case, comm):
    """The Setup of the case with its heredity, and the `fields` to compare. Collective."""
    if (heredity := draw(case)) is None:
        return problems.build(case, comm), {}
    terms = [
        term._replace(derivative="inside") if term.derivative and heredity.inside else term
        for term in case.memory
    ]
    if terms and heredity.ages:
        terms[0] = terms[0]._replace(kind="ageing", derivative="inside")
    problem, times, options = problems.build(replace(case, memory=tuple(terms)), comm)
    if heredity.past:
        problem = replace(problem, past=_past(heredity, problem, case.units))
    shown = evodg.Memory(evodg.kernels.Fractional(1), problem.A)
    wanted = {f"value {i}": term.value for i, term in enumerate([*problem.memory[:1], shown])}
    if problem.bcs[0].space.ufl_element().map_type == basix.MapType.identity:
        wanted["reaction"] = evodg.Reaction(problem.bcs[0])
    return problems.Setup(problem, times, options), wanted


def _past(heredity, problem, units):
    """A wave in the first field, times a Signal."""
    shape = fem.Function(problem.space)
    first = fields(shape)[0]
    rows = int(np.prod(first.ufl_shape))
    first.interpolate(
        lambda x: np.tile(units.fields[0] * np.sin(3 * x[0] / units.length), (rows, 1))
    )
    shape.x.scatter_forward()
    course = evodg.Signal(problem.time, lambda t: 0.3 * np.cos(1 + 5 * t / units.time))
    times = -0.4 * units.time * np.linspace(1, 0, heredity.past + 1) ** 1.3
    return evodg.Past(times, course * shape, initial=0 if heredity.fresh else None)
