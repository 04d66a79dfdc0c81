"""A problem after discretisation in space: matrices, load, boundary and initial values."""

import warnings

import numpy as np
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix, create_matrix
from petsc4py import PETSc

from evodg.errors import InputError
from evodg.problem.forms import split_by_time
from evodg.problem.pitfalls import warn_of_frozen_time
from evodg.problem.problem import Problem
from evodg.problem.signals import check_signals, signals_in
from evodg.runtime.arrays import Floats
from evodg.runtime.constants import reads
from evodg.runtime.parallel import together
from evodg.spatial.boundary import BoundaryValues
from evodg.spatial.fields import owned_size
from evodg.spatial.forms import Inputs, compile_form, empty_regions
from evodg.spatial.load import Load, PointLoad
from evodg.spatial.matrices import Multiplier, assemble
from evodg.spatial.values import interpolator


class Assembly:
    """Compiles and assembles each form once. All its methods are collective.

    `mass` is M0, `steady` the part of M1 + A without `time`, and `memory` has the B of each term.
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
        self.mass = None if problem.M0 is None else assemble("M0", problem.M0, self.comm)
        self.memory = [
            assemble(f"memory[{index}]", term.form, self.comm)
            for index, term in enumerate(problem.memory)
        ]
        fixed = [term.form for term in problem.memory] + ([problem.M0] if self.mass else [])
        self.steady: PETSc.Mat | None = None
        self._varying: list[fem.Form] = []
        for name, form in (("M1", problem.M1), ("A", problem.A)):
            steady, varying = (None, None) if form is None else split_by_time(form, problem.time)
            if steady is not None:
                fixed.append(steady)
                self.steady = _add(self.steady, assemble(name, steady, self.comm))
            if varying is not None:
                self._varying.append(compile_form(name, varying, self.comm))
        self._fixed_inputs = Inputs(*fixed)
        self._pool: dict[int, list[PETSc.Mat]] = {}
        self._load = None if problem.F is None else Load(problem, problem.F)
        self._sources = PointLoad(problem) if problem.sources else None
        self._operator_signals = signals_in(problem.M1, problem.A)
        self._boundary_signals = signals_in(problem.boundary_values)
        self.multiply = Multiplier(self.comm, self.size)

    @property
    def is_varying(self) -> bool:
        """Whether M1 or A contains `time`."""
        return bool(self._varying)

    @property
    def is_load_varying(self) -> bool:
        return any(part is not None and part.is_varying for part in (self._load, self._sources))

    def initial(self, t: float) -> Floats:
        """The owned coefficients of the initial value."""
        function = fem.Function(self.problem.space)
        cells = np.arange(len(function.function_space.dofmap.list), dtype=np.int32)
        fill = interpolator("initial", function, self.problem.initial, cells)
        self.problem.set_time(t)
        with together(self.comm, "Evaluating initial", InputError):
            check_signals(signals_in(self.problem.initial))
            fill()
            if not np.isfinite(function.x.array).all():
                raise InputError("initial has values that are not finite.")
        return function.x.array[: self.size].copy()

    def varying(self, t: float, slot: int) -> PETSc.Mat:
        """The part of M1 + A with `time`. The next call for this `slot` refills the matrix."""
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
        return total

    def load(self, times: Floats) -> Floats:
        """F and the sources at each time, as [time, dof]."""
        loads = np.zeros((len(times), self.size)) if self._load is None else self._load(times)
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
        if self._fixed_inputs.changed(self.comm):
            raise InputError(
                "A Constant or Function in M0, M1, A or a memory form changed during the run, but "
                "these are assembled once. Pass the Constant as Problem(time=...) if it is t. "
                "Integrals of M1 and A that contain `time` are assembled anew at each stage."
            )

    def close(self) -> None:
        self.multiply.destroy()
        if self.problem.time is not None:
            reads(self.problem.time).clear()  # those of the last turn of the user's loop
        for matrix in self._fixed_matrices() + sum(self._pool.values(), []):
            matrix.destroy()

    def _fixed_matrices(self) -> list[PETSc.Mat]:
        return [m for m in (self.mass, self.steady, *self.memory) if m is not None]

    def _varying_pool(self, slot: int) -> list[PETSc.Mat]:
        if slot not in self._pool:
            self._pool[slot] = [create_matrix(form) for form in self._varying]
        return self._pool[slot]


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
