"""A form that is nonlinear in the solution: its vector, its Jacobian and its rounding."""

import math
import operator
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem.petsc import assemble_matrix, create_matrix
from petsc4py import PETSc
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.algorithms.map_integrands import map_integrands
from ufl.core.expr import Expr
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.traversal import unique_post_traversal

from evodg.errors import InputError
from evodg.problem.forms import depends_on
from evodg.problem.memory import put
from evodg.problem.problem import Problem
from evodg.problem.time.signals import check_signals, signals_in
from evodg.problem.unknown import derivative
from evodg.runtime.arrays import Floats
from evodg.runtime.parallel import anywhere, together
from evodg.spatial.fields import owned_size
from evodg.spatial.forms import compile_form

_JITTER = 1e-11  # Far above rounding, and so small that the form answers in proportion.
_DRAWS = 3  # One draw leaves some rows far too small by chance.
_WHOLE_POWERS = range(2, 9)  # Longer products would round more than the acceptance allows for.


class NonlinearForm:
    """n(U) for the form of this `name`. It reads `state`, and never the user's `unknown`.

    Values that are not finite are returned as they are. All methods are collective.
    """

    def __init__(self, problem: Problem, name: str, state: fem.Function) -> None:
        self.name, self._problem, self._state = name, problem, state
        form = ufl.replace(problem.parts.nonlinear[name], {problem.unknown: state})
        self.has_time = depends_on(form, problem.time)
        self._form = _with_degrees(expand_derivatives(form))
        self._signals = signals_in(form)
        self._size = owned_size(problem.space)
        self._vector = fem.Function(problem.space).x
        self._residual = compile_form(name, _multiplied_out(self._form), problem.comm)
        slope = derivative(self._form, state)
        if slope.empty():  # A form that only switches has the slope zero.
            arguments = ufl.TrialFunction(problem.space), ufl.TestFunction(problem.space)
            slope = fem.Constant(problem.mesh, 0.0) * ufl.inner(*arguments) * ufl.dx
        self._slope = compile_form(
            f"the derivative of {name}", _multiplied_out(slope), problem.comm
        )
        self._jacobians: dict[int, PETSc.Mat] = {}

    def __call__(self, values: Floats, times: Floats | None = None) -> Floats:
        """n at each row of `values`, and at its time."""
        return self._assemble(self._residual, values, times)

    def jacobian(self, values: Floats, t: float, slot: int) -> tuple[PETSc.Mat, bool]:
        """n′, and whether it is finite; other entries are zero. The next call refills the slot."""
        if slot not in self._jacobians:
            self._jacobians[slot] = create_matrix(self._slope)
        matrix = self._jacobians[slot]
        self._move(values, t)
        matrix.zeroEntries()
        assemble_matrix(matrix, self._slope)
        matrix.assemble()
        if not anywhere(self._problem.comm, not np.isfinite(matrix.norm(PETSc.NormType.FROBENIUS))):
            return matrix, True
        starts, columns, entries = matrix.getValuesCSR()
        matrix.setValuesCSR(starts, columns, np.where(np.isfinite(entries), entries, 0.0))
        matrix.assemble()
        return matrix, False

    def noise(self, values: Floats, times: Floats) -> Floats:
        """The size of the terms that cancel inside n, as in exp(U) − 1, for each row of `values`.

        It is measured by disturbing each sum. Few problems need it, so it is compiled on demand.
        """
        form, jitter, overall = self._disturbed
        plain, sizes = self(values, times), np.zeros_like(values)
        for draw in range(_DRAWS):
            random = np.random.default_rng([draw, self._problem.comm.rank])
            jitter.x.array[:] = _JITTER * random.uniform(-1, 1, len(jitter.x.array))
            jitter.x.scatter_forward()
            overall.value = _JITTER
            sizes = np.fmax(sizes, np.abs(self._assemble(form, values, times) - plain))
        return np.where(np.isfinite(sizes), sizes / _JITTER, 0.0)

    def close(self) -> None:
        for matrix in self._jacobians.values():
            matrix.destroy()

    @cached_property
    def _disturbed(self) -> tuple[fem.Form, fem.Function, fem.Constant]:
        mesh = self._problem.mesh
        jitter, overall = fem.Function(fem.functionspace(mesh, ("DG", 0))), fem.Constant(mesh, 0.0)
        integrals = [
            # A facet between two cells has no single value of `jitter`.
            part.reconstruct(
                _disturb(part.integrand(), self._state, overall if "interior" in kind else jitter)
            )
            for part in self._form.integrals()
            for kind in [part.integral_type()]
        ]
        return compile_form(self.name, ufl.Form(integrals), mesh.comm), jitter, overall

    def _assemble(self, form: fem.Form, values: Floats, times: Floats | None) -> Floats:
        vectors = np.empty_like(values)
        for index, own in enumerate(values):
            self._move(own, None if times is None else times[index])
            self._vector.array[:] = 0.0
            fem.assemble_vector(self._vector.array, form)
            self._vector.scatter_reverse(la.InsertMode.add)
            vectors[index] = self._vector.array[: self._size]
        return vectors

    def _move(self, values: Floats, t: float | None) -> None:
        put(self._state, values)
        if self.has_time and t is not None:
            self._problem.set_time(t)
        if self._signals:
            with together(self._problem.comm, f"Evaluating {self.name}", InputError):
                check_signals(self._signals)


def _with_degrees(form: ufl.Form) -> ufl.Form:
    """`form` with the quadrature that it would get, so that its derivative gets the same."""

    def degree(integral: ufl.Integral) -> int:
        own = np.max(estimate_total_polynomial_degree(integral.integrand()))
        return int(own + np.max(compute_integrand_scaling_factor(integral)[1]))

    def rule(integral: ufl.Integral) -> tuple[object, ...]:
        return integral.integral_type(), integral.subdomain_id(), repr(integral.metadata())

    integrals = []
    for part in form.integrals():
        if part.metadata().get("quadrature_degree", -1) < 0:
            shared = max(degree(other) for other in form.integrals() if rule(other) == rule(part))
            part = part.reconstruct(metadata=part.metadata() | {"quadrature_degree": shared})
        integrals.append(part)
    return ufl.Form(integrals)


def _multiplied_out(form: ufl.Form) -> ufl.Form:
    """`form` with products for its whole powers. C's pow would take most of the assembly's time."""

    def rewritten(node: Expr, *operands: Expr) -> Expr:
        power = operands[1] if isinstance(node, classes.Power) else None
        if isinstance(power, classes.RealValue) and abs(float(power)) in _WHOLE_POWERS:
            product = math.prod([operands[0]] * int(abs(float(power))))
            return product if float(power) > 0 else 1 / product
        is_same = all(map(operator.is_, operands, node.ufl_operands))
        return node if is_same else node._ufl_expr_reconstruct_(*operands)

    return map_integrands(lambda integrand: map_expr_dag(rewritten, integrand), form)


def _disturb(integrand: Expr, state: fem.Function, jitter: Expr) -> Expr:
    """`integrand`, and one term of each sum that depends on `state`, times about 1 + `jitter`."""
    random = np.random.default_rng(0)
    disturbed: dict[Expr, Expr] = {state: state}
    for node in unique_post_traversal(integrand):
        operands = [disturbed.get(operand, operand) for operand in node.ufl_operands]
        if isinstance(node, classes.Condition):  # A switch that flips is no rounding.
            continue
        if any(operand in disturbed for operand in node.ufl_operands):
            if isinstance(node, classes.Sum):
                operands[0] = (1 + random.uniform(1, 2) * jitter) * operands[0]
            disturbed[node] = node._ufl_expr_reconstruct_(*operands)
    return (1 + jitter) * disturbed.get(integrand, integrand)
