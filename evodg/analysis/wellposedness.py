"""The conditions under which Franz and Trostorff prove well-posedness and convergence."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import ufl
from petsc4py import PETSc
from scipy import sparse
from scipy.optimize import brentq
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_arguments, extract_type

from evodg.analysis.linearisation import bilinear_forms
from evodg.analysis.report import Report
from evodg.analysis.spectrum import is_semidefinite, operator_norm, smallest_eigenvalue
from evodg.errors import InputError
from evodg.kernels.norms import KernelNorms
from evodg.problem.forms import depends_on
from evodg.problem.problem import Problem
from evodg.runtime.arguments import real_number, whole_number
from evodg.runtime.arrays import Floats, Indices
from evodg.runtime.parallel import on_root
from evodg.spatial.boundary import BoundaryValues
from evodg.spatial.fields import FieldMap, global_size
from evodg.spatial.forms import assemble
from evodg.temporal.adaptive import Adaptive
from evodg.temporal.grids import FixedSteps
from evodg.temporal.radau import MAX_DECAY, MAX_DEGREE

# By the dimension of the mesh. Rank 0 factorises matrices of this size.
_MAX_UNKNOWNS = {1: 10**6, 2: 500_000, 3: 100_000}
_CANCELLED = 1e-11  # What is left of two entries that are equal but for rounding.


def check(problem: Problem, times: Any, *, q: int = 1, rho: float = 1.0) -> Report:
    """Test the paper's assumptions on the free unknowns; print the result to read it. Collective.

    The conditions are sufficient only, and no solve depends on them. A nonlinear problem is
    linearised at its initial value.
    """
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be an evodg.Problem, not a {type(problem).__name__}.")
    q = whole_number("q", q, at_least=0, at_most=MAX_DEGREE)
    rho = real_number("rho", rho, at_least=0)
    grid = None if isinstance(times, Adaptive) else FixedSteps(times, q, 0.0).grid
    span = (times.start, times.T) if grid is None else (float(grid[0]), float(grid[-1]))
    if global_size(problem.space) > (limit := _MAX_UNKNOWNS[problem.mesh.topology.dim]):
        raise InputError(
            f"check takes up to {limit:,} unknowns, not {global_size(problem.space):,}. "
            "Check it on a coarser mesh: the constants belong to the equation."
        )
    operators = _Operators(problem, span)
    return on_root(problem.comm, "check", lambda: _report(problem, operators, span, grid, q, rho))


class _Operators:
    """The matrices on the free unknowns, gathered on rank 0. Those with `time` at five times."""

    def __init__(self, problem: Problem, span: tuple[float, float]) -> None:
        space, self._problem = problem.space, problem
        fields = FieldMap(space)
        field = fields.innermost.copy()
        field[BoundaryValues(space, problem.bcs).constrained] = -1
        field = np.concatenate(problem.comm.allgather(field))
        self._free = np.flatnonzero(field >= 0)
        if len(self._free) == 0:
            raise InputError("bcs fix every unknown, so there is nothing to check.")
        self._innermost = field[self._free]
        named = np.array(fields.named)[self._innermost]
        self.fields = [np.flatnonzero(named == i) for i in np.unique(named)]
        plain = ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space)) * ufl.dx
        self.forms = forms = bilinear_forms(problem, span[0])
        self.mass, self.M0 = self._gather("mass", plain), self._gather("M0", forms.get("M0"))
        self.M1, self.A = self._sample(["M1", "F"], span), self._sample(["A"], span)
        names = (f"memory[{index}]" for index in range(len(problem.memory)))
        self.memory = [self._gather(name, forms.get(name)) for name in names]

    def block_norms(self, matrix: sparse.csr_matrix) -> Floats:
        """The norm of `matrix` from each field to each field."""

        def part(whole: sparse.csr_matrix, rows: Indices, columns: Indices) -> sparse.csr_matrix:
            return whole[rows][:, columns]

        pairs = [(dofs, part(self.mass, dofs, dofs)) for dofs in self.fields]
        return np.array(
            [[operator_norm(part(matrix, i, j), g, h) for j, h in pairs] for i, g in pairs]
        )

    def cancels(self, matrix: sparse.csr_matrix, other: sparse.spmatrix) -> bool:
        """Whether the sum is rounding, against the entries nearby that have the same units."""
        total, entries, field = (matrix + other).tocoo(), matrix.tocoo(), self._innermost
        sizes = np.zeros((len(field), field.max() + 1))
        np.maximum.at(sizes, (entries.row, field[entries.col]), np.abs(entries.data))
        own = np.maximum(sizes[total.row, field[total.col]], sizes[total.col, field[total.row]])
        return bool((np.abs(total.data) <= _CANCELLED * own).all())

    def _sample(self, names: list[str], span: tuple[float, float]) -> list[sparse.csr_matrix]:
        problem, matrices = self._problem, []

        def total() -> sparse.csr_matrix:
            return sum(self._gather(name, self.forms.get(name)) for name in names)

        if problem.time is None or not depends_on([*map(self.forms.get, names)], problem.time):
            return [total()]
        before = float(problem.time.value)
        for t in np.linspace(*span, 5):
            problem.set_time(t)
            matrices.append(total())
        problem.set_time(before)
        return matrices

    def _gather(self, name: str, form: ufl.Form | None) -> sparse.csr_matrix:
        empty = sparse.csr_matrix((len(self._free), len(self._free)))
        if form is None:
            return empty
        if name in self._problem.parts.nonlinear:
            name = f"The derivative of {name} at the initial value"
        matrix: PETSc.Mat = assemble(name, form, self._problem.comm)
        starts, columns, values = matrix.getValuesCSR()
        own = sparse.csr_matrix((values, columns, starts), (len(starts) - 1, matrix.getSize()[1]))
        matrix.destroy()
        parts = self._problem.comm.gather(own)
        return sparse.vstack(parts, format="csr")[self._free][:, self._free] if parts else empty


def _report(
    problem: Problem,
    operators: _Operators,
    span: tuple[float, float],
    grid: Floats | None,
    q: int,
    rho: float,
) -> Report:
    m0, mass = operators.M0, operators.mass
    structure = {
        "M0 is not symmetric": operators.cancels(m0, -m0.T),
        "M0 is not non-negative": is_semidefinite((m0 + m0.T) / 2, mass),
        "A is not skew on the free unknowns": all(operators.cancels(a, a.T) for a in operators.A),
    }
    uncovered = _uncovered_memory(problem, operators.forms)
    outside = [fault for fault, holds in structure.items() if not holds] + uncovered
    if len(operators.M1) > 1 or len(operators.A) > 1:
        outside.append("M1 or A depends on time, and was tested at five times only")
    if names := ", ".join(problem.parts.nonlinear):
        outside.append(
            f"the problem is nonlinear in {names}. These figures are those of its linearisation at "
            "the initial value, and the paper's theory does not cover the rest"
        )

    @cache
    def gamma(rho: float) -> float:
        sums = (rho * m0 + m1 for m1 in operators.M1)
        return min(smallest_eigenvalue((total + total.T) / 2, mass) for total in sums)

    norm = discrete = smallest = smallest_discrete = None
    if not uncovered:
        sizes = np.array([operators.block_norms(matrix) for matrix in operators.memory])
        kernels = [
            term.kernel for term, own in zip(problem.memory, sizes, strict=True) if own.any()
        ]
        norms = (
            KernelNorms(kernels, sizes[[own.any() for own in sizes]], *span, grid)
            if kernels
            else None
        )
        unit = 1 / (span[1] - span[0])

        def continuous(rho: float) -> float:
            return norms.continuous(rho) if norms else 0.0

        norm = continuous(rho)
        smallest = _first_positive(lambda r: gamma(r) - continuous(r), unit, 1e15 * unit, 10)
        if grid is not None:
            most = MAX_DECAY / float(np.diff(grid).max())

            def semidiscrete(rho: float) -> float:
                return norms.semidiscrete(grid, q, rho) if norms else 0.0

            discrete = semidiscrete(rho) if rho <= most else None
            if smallest is not None and discrete != np.inf:
                first = max(smallest, unit)
                smallest_discrete = _first_positive(
                    lambda r: gamma(r) / 2 - semidiscrete(r), first, most, 2
                )
    symmetric, nonnegative, skew = structure.values()
    numbers = gamma(rho), norm, discrete, smallest, smallest_discrete
    return Report(rho, symmetric, nonnegative, skew, *numbers, tuple(outside))


def _uncovered_memory(problem: Problem, forms: dict[str, ufl.Form]) -> list[str]:
    reasons = []
    for index, term in enumerate(problem.memory):
        gradients = extract_type(
            expand_derivatives(forms.get(f"memory[{index}]", term.form)), ufl.classes.Grad
        )
        if term.derivative:
            reasons.append(f"memory[{index}] stands under a time derivative")
        if any(extract_arguments(gradient) for gradient in gradients):
            reasons.append(f"memory[{index}] is in a stiffness form, which is unbounded in L²")
        if any(part.integral_type() != "cell" for part in term.form.integrals()):
            reasons.append(f"memory[{index}] is on a boundary or on facets, unbounded in L²")
    return reasons


def _first_positive(
    margin: Callable[[float], float], first: float, last: float, factor: float
) -> float | None:
    """The ρ at which `margin` turns positive, sought upwards from `first`."""
    known, low, high = cache(margin), 0.0, first
    while high <= last and not known(high) > 0:
        low, high = high, factor * high
    if high > last:
        return None
    if low == 0 and known(0.0) >= 0:
        return 0.0
    return brentq(lambda rho: max(known(rho), -1e300), low, high, xtol=1e-12 * high, rtol=1e-7)
