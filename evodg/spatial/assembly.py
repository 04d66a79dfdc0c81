"""A problem after discretisation in space: matrices, load, boundary and initial values."""

import warnings
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix, create_matrix
from petsc4py import PETSc

from evodg.errors import InputError
from evodg.problem.forms import depends_on, split_by
from evodg.problem.pitfalls import warn_of_frozen_time, warn_of_ignored_values
from evodg.problem.problem import Problem
from evodg.problem.time.signals import check_signals, signals_in
from evodg.runtime.arrays import Floats
from evodg.runtime.constants import reads
from evodg.runtime.parallel import anywhere, put, together
from evodg.spatial.boundary import BoundaryValues
from evodg.spatial.fields import owned_size
from evodg.spatial.forms import Inputs, assemble, compile_form, empty_regions
from evodg.spatial.loads.load import Load, PointLoad
from evodg.spatial.matrices import Multiplier, identity
from evodg.spatial.nonlinear import NonlinearForm
from evodg.spatial.values import interpolator


class Assembly:
    """Compiles and assembles each form once. All its methods are collective.

    `mass` is M0, `steady` the part of M1 + A without `time`, and `memory` has the B of each term.
    `linear` has these by name, with `steady` as "M1", and `nonlinear` the forms that are left. A
    nonlinear memory term remembers whole vectors b(U), so its B in `memory` is the identity.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.comm = problem.comm
        self.size = owned_size(problem.space)
        if len(set(self.comm.allgather((len(problem.sources), len(problem.bcs))))) > 1:
            raise InputError(
                "All ranks must have the same sources and bcs. Each source is counted once."
            )
        _report_empty_regions(problem)
        self.boundary = BoundaryValues(problem.space, problem.bcs)
        warn_of_frozen_time(problem)
        warn_of_ignored_values(problem)
        parts, names = problem.parts, [f"memory[{index}]" for index in range(len(problem.memory))]
        state = fem.Function(problem.space) if parts.nonlinear else None
        self.nonlinear = {name: NonlinearForm(problem, name, state) for name in parts.nonlinear}
        self.nonlinear_memory = {i for i, name in enumerate(names) if name in parts.nonlinear}
        own = {
            n: assemble(n, parts.linear[n], self.comm) for n in ("M0", *names) if n in parts.linear
        }
        self.mass, self.steady = own.get("M0"), self._assemble_steady()
        fixed = {"M0": self.mass, "M1": self.steady} | own
        self.linear = {name: matrix for name, matrix in fixed.items() if matrix is not None}
        self._identity = identity(self.size, self.comm) if self.nonlinear_memory else None
        self.memory = [self._identity if n in parts.nonlinear else self.linear[n] for n in names]
        self._pool: dict[int, list[PETSc.Mat]] = {}
        self._filled: set[int] = set()
        self._loads = [Load(problem, form) for form in parts.loads.values()]
        self._sources = PointLoad(problem) if problem.sources else None
        self._boundary_signals = signals_in(problem.boundary_values)
        self.multiply = Multiplier(self.comm, self.size)

    @property
    def is_varying(self) -> bool:
        """Whether the linear part of M1 or A contains `time` or a changing coefficient."""
        return bool(self._varying)

    @property
    def is_load_varying(self) -> bool:
        return any(part is not None and part.is_varying for part in (*self._loads, self._sources))

    @property
    def is_load_moving(self) -> bool:
        return any(load.is_moving for load in self._loads)

    def initial(self, t: float) -> Floats:
        """The owned coefficients of the initial value."""
        values = initial_value(self.problem, self.problem.initial, t).x.array[: self.size].copy()
        self.show(values)
        return values

    def show(self, values: Floats) -> None:
        """Leave these owned coefficients in the user's `unknown`, if there is one."""
        if (unknown := self.problem.unknown) is not None:
            put(unknown, values)

    def whole(self, name: str, values: Floats) -> Floats:
        """M0 or a memory form, with its linear and its nonlinear part, at each row of `values`."""
        vectors = self.nonlinear[name](values) if name in self.nonlinear else np.zeros_like(values)
        return (
            vectors + self.multiply(self.linear[name], values) if name in self.linear else vectors
        )

    def remembered(self, index: int, values: Floats) -> Floats:
        """What a memory term keeps of `values`, or of each of its rows: U itself, or b(U)."""
        if index not in self.nonlinear_memory:
            return values
        vectors = self.whole(name := f"memory[{index}]", np.atleast_2d(values))
        if anywhere(self.comm, not np.isfinite(vectors).all()):
            raise InputError(f"The form of {name} is not finite for the initial or past values.")
        return vectors.reshape(values.shape)

    def varying(self, t: float, slot: int) -> PETSc.Mat:
        """The part of M1 + A with `time`. The next call for this `slot` refills the matrix."""
        if slot in self._filled:
            return self._pool[slot][0]
        self.problem.set_time(t)
        if self._operator_signals:
            with together(self.comm, "Evaluating M1 and A", InputError):
                check_signals(self._operator_signals)
        total, *others = matrices = self._varying_pool(slot)
        for matrix, form in zip(matrices, self._varying, strict=True):
            matrix.zeroEntries()
            assemble_matrix(matrix, form)
            matrix.assemble()
        for other in others:
            total.axpy(1.0, other, PETSc.Mat.Structure.UNKNOWN)
        if not np.isfinite(total.norm(PETSc.NormType.FROBENIUS)):
            raise InputError(f"M1 or A has entries that are not finite at t = {t:g}.")
        if not self.has_time:
            self._filled.add(slot)
        return total

    def load(self, times: Floats) -> Floats:
        """F and the sources at each time, as [time, dof]."""
        loads, *others = [load(times) for load in self._loads] or [
            np.zeros((len(times), self.size))
        ]
        for other in others:
            loads += other
        if self._sources is not None:
            self._sources.add(times, loads)
        return loads

    def impose(self, times: Floats, stages: Floats) -> None:
        """Set the constrained dofs of each stage to their boundary values."""
        if self.problem.bcs:
            with together(self.comm, "Evaluating bcs", InputError):
                for t, stage in zip(times, stages, strict=True):
                    self.problem.set_time(t)
                    check_signals(self._boundary_signals)
                    self.boundary.impose(stage)

    def check_unchanged(self) -> None:
        """Refuse to go on with matrices that no longer stand for their forms."""
        if self._changing_inputs.changed(self.comm):
            self._filled.clear()
        if self._fixed_inputs.changed(self.comm):
            raise InputError(
                "A Constant or Function in M0, M1, A or a memory form changed during the run, but "
                "these are assembled once. Pass the Constant as Problem(time=...) if it is t. "
                "Declare a coefficient of M1, A or F that your loop changes as "
                "Problem(changing=[...]), and one that is the solution as Problem(unknown=...)."
            )

    def close(self) -> None:
        self.multiply.destroy()
        if self.problem.time is not None:
            reads(self.problem.time).clear()  # those of the last turn of the user's loop
        for matrix in self._fixed_matrices() + sum(self._pool.values(), []):
            matrix.destroy()
        for form in self.nonlinear.values():
            form.close()

    def _assemble_steady(self) -> PETSc.Mat | None:
        """Assemble or compile the linear part of M1 + A, and note what must not change."""
        problem, parts, outside = self.problem, self.problem.parts, ("M1", "A", "F")

        def varies(integral: ufl.Integral) -> bool:
            return depends_on(integral, problem.time) or problem.is_changing(integral)

        fixed = [form for name, form in problem.forms.items() if name not in outside]
        fixed += [
            split_by(parts.nonlinear[n], varies)[0] for n in ("M1", "A") if n in parts.nonlinear
        ]
        total, varying = None, {}
        for name in (name for name in outside if name in parts.linear):
            steady, rest = split_by(parts.linear[name], varies)
            fixed.append(steady)
            if steady is not None:
                total = _add(total, assemble(name, steady, self.comm))
            if rest is not None:
                varying[name] = rest
        self._varying = [compile_form(name, form, self.comm) for name, form in varying.items()]
        self.has_time = depends_on([*varying.values()], problem.time)
        self._operator_signals = signals_in(*varying.values())
        self._changing_inputs = Inputs(*([] if self.has_time else varying.values()))
        self._fixed_inputs = Inputs(*(f for f in fixed if f is not None), but=[problem.unknown])
        return total

    def _fixed_matrices(self) -> list[PETSc.Mat]:
        return [m for m in (self._identity, *self.linear.values()) if m is not None]

    def _varying_pool(self, slot: int) -> list[PETSc.Mat]:
        if slot not in self._pool:
            self._pool[slot] = [create_matrix(form) for form in self._varying]
        return self._pool[slot]


def initial_value(problem: Problem, value: Any, t: float) -> fem.Function:
    """`value` on the space, for a run which starts at the time t. Collective."""
    function = fem.Function(problem.space)
    cells = np.arange(len(problem.space.dofmap.list), dtype=np.int32)
    fill = interpolator("initial", function, value, cells)
    problem.set_time(t)
    with together(problem.comm, "Evaluating initial", InputError):
        check_signals(signals_in(value))
        fill()
        if not np.isfinite(function.x.array).all():
            raise InputError("initial has values that are not finite.")
    function.x.scatter_forward()
    return function


def _add(total: PETSc.Mat | None, matrix: PETSc.Mat) -> PETSc.Mat:
    if total is None:
        return matrix
    total.axpy(1.0, matrix, PETSc.Mat.Structure.DIFFERENT)
    matrix.destroy()
    return total


def _report_empty_regions(problem: Problem) -> None:
    for name, form in problem.forms.items():
        if empty := empty_regions(form, problem.comm):
            message = (
                f"{name} integrates over {', '.join(empty)}, which is empty. Check the number, "
                "and that the Measure has the tags as its subdomain_data."
            )
            if name.startswith("memory"):
                raise InputError(message)
            if problem.comm.rank == 0:
                warnings.warn(message, stacklevel=2)
