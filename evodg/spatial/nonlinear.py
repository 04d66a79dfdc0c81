"""A form that is nonlinear in the solution: its vector, its Jacobian and its rounding."""

from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem.petsc import assemble_matrix, create_matrix
from petsc4py import PETSc
from ufl.algorithms import expand_derivatives
from ufl.algorithms.map_integrands import map_integrands

from evodg.errors import InputError
from evodg.problem.forms import depends_on
from evodg.problem.problem import Problem
from evodg.problem.time.signals import check_signals, signals_in
from evodg.runtime.arrays import Floats
from evodg.runtime.parallel import anywhere, put, together
from evodg.spatial.fields import owned_size
from evodg.spatial.forms import compile_form
from evodg.spatial.rewriting import (
    disturbed,
    finite_derivative,
    has_sums,
    with_degrees,
    with_products,
)

_UNROLL = "-funroll-loops"  # Assembly of low degree gains up to a quarter, and none loses.
_JITTER = 1e-11  # Far above rounding, and so small that the form answers in proportion.
# The sine of such phases differs at random between the points of a cell, as rounding does.
# A stress that is off alike in a whole cell leaves some rows of degree 2 untouched.
_PHASES = 1e3
_DRAWS = 3  # One draw leaves some rows far too small by chance.


class NonlinearForm:
    """n(U) for the form of this `name`. It reads `state`, and never the user's `unknown`.

    Values that are not finite are returned as they are. All methods are collective.
    """

    def __init__(self, problem: Problem, name: str, state: fem.Function) -> None:
        self.name, self._problem, self._state = name, problem, state
        form = ufl.replace(problem.parts.nonlinear[name], {problem.unknown: state})
        self.has_time = depends_on(form, problem.time)
        self._form = with_degrees(expand_derivatives(form))
        self.has_sums = has_sums(self._form, state)
        self._signals = signals_in(form)
        self._size = owned_size(problem.space)
        self._vector = fem.Function(problem.space).x
        self._residual = compile_form(name, with_products(self._form), problem.comm, _UNROLL)
        slope = finite_derivative(self._form, state)
        if slope.empty():  # A form that only switches has the slope zero.
            arguments = ufl.TrialFunction(problem.space), ufl.TestFunction(problem.space)
            slope = fem.Constant(problem.mesh, 0.0) * ufl.inner(*arguments) * ufl.dx
        self._slope = compile_form(f"the derivative of {name}", with_products(slope), problem.comm)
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
        """The size of the terms that cancel inside n, as in exp(U) − 1."""
        plain = self(values, times)
        return np.abs([self.disturbance(values, times, plain, i) for i in range(_DRAWS)]).max(0)

    def disturbance(self, values: Floats, times: Floats, plain: Floats, draw: int = 0) -> Floats:
        """How n moves from `plain` if its sums are off at random, for an error of one."""
        form, phase = self._disturbed
        random = np.random.default_rng([draw, self._problem.comm.rank])
        phase.x.array[:] = random.uniform(0, _PHASES, len(phase.x.array))
        phase.x.scatter_forward()
        change = self._assemble(form, values, times) - plain
        return np.where(np.isfinite(change), change / _JITTER, 0.0)

    def close(self) -> None:
        for matrix in self._jacobians.values():
            matrix.destroy()

    @cached_property
    def _disturbed(self) -> tuple[fem.Form, fem.Function]:
        mesh = self._problem.mesh
        phase = fem.Function(fem.functionspace(mesh, ("P", 1)))
        jitter = _JITTER * ufl.sin(phase)
        form = map_integrands(lambda own: disturbed(own, self._state, jitter), self._form)
        return compile_form(self.name, with_products(form), mesh.comm), phase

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
