"""The bilinear forms of a problem, however it was written."""

import ufl

from evodg.problem.problem import Problem
from evodg.spatial.assembly import initial_value
from evodg.spatial.rewriting import finite_derivative


def bilinear_forms(problem: Problem, start: float) -> dict[str, ufl.Form]:
    """Those on the left side by name, with nonlinear ones linearised at the start. Collective."""
    forms = dict(problem.parts.linear)
    if not problem.parts.nonlinear:
        return forms
    before = 0.0 if problem.time is None else float(problem.time.value)
    value = problem.past.value if problem.initial is None and problem.past else problem.initial
    initial = initial_value(problem, value, start)
    problem.set_time(before)
    for name, form in problem.parts.nonlinear.items():
        if not (slope := finite_derivative(form, problem.unknown)).empty():
            forms[name] = forms.get(name, 0) + ufl.replace(slope, {problem.unknown: initial})
    return forms
