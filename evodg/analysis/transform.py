"""The paper's unweighted form of a problem."""

import dataclasses
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from evodg.errors import InputError
from evodg.kernels import Convolution, Kernel
from evodg.kernels.base import BaseKernel, Combination
from evodg.problem.conditions import Dirichlet
from evodg.problem.forms import as_expression
from evodg.problem.memory import Memory
from evodg.problem.problem import Problem
from evodg.runtime import compat
from evodg.runtime.arguments import real_number
from evodg.runtime.constants import reads
from evodg.runtime.parallel import anywhere, together
from evodg.spatial.values import interpolator


def unweighted(problem: Problem, rho: float, start: float = 0.0) -> Problem:
    """The problem for V = exp(−ρ(t − start)) U, to be solved with `rho=0`. Collective.

    M1 gains ρ M0, each kernel the factor exp(−ρ(t − s)), and the data that of V.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be an evodg.Problem, not a {type(problem).__name__}.")
    rho, start = real_number("rho", rho, at_least=0), real_number("start", start)
    if problem.parts.nonlinear or problem.past:
        raise InputError(
            "A problem that is nonlinear, or has a past, has no unweighted form. Solve it with rho "
            "as it is."
        )
    linear, loads = problem.parts.linear, problem.parts.loads
    time = fem.Constant(problem.mesh, start) if problem.time is None else problem.time
    rate = fem.Constant(problem.mesh, rho)
    decay = ufl.exp(-rate * (time - fem.Constant(problem.mesh, start)))
    m1 = [linear[name] for name in ("M1", "F") if name in linear]
    m1 += [_times(rate, linear["M0"])] if "M0" in linear else []
    memory = []
    for index, term in enumerate(problem.memory):
        if term.treatment == "inside":
            raise InputError(
                f'memory[{index}] has derivative="inside" and no convolution, so it has no '
                "unweighted form. Solve with rho as it is."
            )
        if term.treatment == "caputo" and problem.initial is not None:
            raise InputError(
                f"memory[{index}] is a Caputo derivative, which has no unweighted form unless "
                "initial is None. Take U − U(0) as the unknown, or solve with rho as it is."
            )
        damped = _damped(term.kernel, rho)
        memory.append(dataclasses.replace(term, kernel=damped))
        if term.derivative:  # ∂t becomes ∂t + ρ.
            memory.append(Memory(rho * damped, term.form, quadrature=term.quadrature))
    bcs = [scaled for bc in problem.bcs for scaled in _scaled_conditions(problem, bc, decay)]
    has_data = loads or problem.sources or bcs != list(problem.bcs)
    return dataclasses.replace(
        problem,
        M1=sum(m1) if m1 else None,
        memory=memory,
        A=linear.get("A"),
        F=_times(decay, sum(loads.values())) if loads else None,
        sources=[dataclasses.replace(s, amplitude=decay * s.amplitude) for s in problem.sources],
        time=time if has_data else problem.time,
        bcs=bcs,
    )


def _times(factor: Any, form: ufl.Form) -> ufl.Form:
    return ufl.Form([part.reconstruct(factor * part.integrand()) for part in form.integrals()])


def _damped(kernel: BaseKernel, rho: float) -> BaseKernel:
    def damp(part: BaseKernel) -> BaseKernel:
        if part.is_convolution:
            return Convolution(lambda r: np.exp(-rho * r) * part(r, 0.0))
        return Kernel(lambda t, s: np.exp(-rho * (t - s)) * part(t, s))

    return Combination(tuple((factor, damp(part)) for factor, part in kernel.parts))


def _scaled_conditions(problem: Problem, condition: Any, decay: Any) -> list[Any]:
    if not isinstance(condition, Dirichlet):
        values = fem.Function(problem.space).x.array
        condition.set(values)
        is_moving = problem.boundary_values[problem.bcs.index(condition)]
        if anywhere(problem.comm, values.any() or is_moving):
            raise InputError(
                "A DOLFINx condition in bcs cannot be scaled in time. State it as evodg.Dirichlet."
            )
        return [condition]
    space, value = condition.space, condition.value
    if value is None:
        return [condition]
    if isinstance(value, list | tuple) and len(value) == space.num_sub_spaces:
        parts = [
            dataclasses.replace(condition, space=space.sub(i), value=own)
            for i, own in enumerate(value)
        ]
        return [scaled for part in parts for scaled in _scaled_conditions(problem, part, decay)]
    if isinstance(value, list | tuple) and any(isinstance(v, ufl.core.expr.Expr) for v in value):
        value = ufl.as_tensor(value)
    if isinstance(value, fem.Constant) and not value.ufl_shape:  # It stands for each component.
        value = value * as_expression("ones", np.ones(compat.value_shape(space)))
    if not isinstance(value, ufl.core.expr.Expr):
        given, value = value, fem.Function(space.collapse()[0] if len(space.component()) else space)
        cells = np.arange(len(space.dofmap.list), dtype=np.int32)
        fill = interpolator("A value in bcs", value, given, cells)
        with together(problem.comm, "Evaluating bcs", InputError):
            seen = set() if problem.time is None else reads(problem.time)
            seen.clear()
            fill()
            if seen:
                raise InputError(
                    "A callable in bcs that reads the time cannot be scaled. Write the value as a "
                    "UFL expression, with a Signal for a Python function of t."
                )
    return [dataclasses.replace(condition, value=decay * value)]
