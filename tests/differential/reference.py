"""The scheme of docs/method.md in plain SciPy, on one rank, without evodg's solvers or history."""

from typing import NamedTuple

import numpy as np
from differential.convolution import Weights
from differential.spaces import fields
from dolfinx import fem, mesh
from scipy import sparse
from scipy.sparse.linalg import splu

from evodg.runtime.compat import interpolation_points
from evodg.temporal.radau import radau

LONG = np.longdouble
MAX_REFINEMENTS = 12
# Against each field's size: a correction that ends the refinement, and one that does if it stalls.
SETTLED, STALLED = 1e-13, 1e-6
# Rounds of scaling rows and columns to unit sums, enough to take out any units.
EQUILIBRATIONS = 30
# Data at a slab's end are read so many units in the last place to its left.
MARGIN = 8


class Reference(NamedTuple):
    stages: np.ndarray  # [slab, stage, dof]
    doubt: float  # the largest last correction, against its field's size over the run


class Term(NamedTuple):
    """(coupling ⊗ matrix) (U − origin) + matrix known, whose parts are never summed in double."""

    coupling: np.ndarray
    matrix: sparse.csr_matrix
    origin: np.ndarray | float = 0.0
    known: np.ndarray | float = 0.0

    def __call__(self, U):
        return (self.matrix @ (self.coupling @ (U - self.origin) + self.known).T).T


def solve(problem, times, q, rho):
    """For an `initial` that is a Function, and Dirichlet values that are UFL or None."""
    data = Data(problem)
    solver = Solver(data.free, [np.unique(_dofs(field)) for field in fields(problem.space)])
    rules = [radau(q, rho * length) for length in np.diff(times)]
    nodes = np.array([rule.nodes for rule in rules])
    stages = np.empty((len(rules), q + 1, len(data.free)))
    before = problem.initial.x.array.astype(LONG)
    for n, rule in enumerate(rules):
        start, end = times[n : n + 2]
        length, offsets = end - start, (end - start) * rule.nodes
        margin = min(MARGIN * np.spacing(end), length / 1000)
        data_times = np.append(start + offsets[:-1], end - margin)
        # Ω⁻¹D takes a constant to Ω⁻¹φ(a) times it, so the value at a− can be subtracted first.
        derivative = rule.derivative / length
        terms = [] if data.mass is None else [Term(derivative, data.mass, before)]
        terms += [Term(np.eye(q + 1), matrix) for matrix in data.steady]
        for t, stage in zip(data_times, np.eye(q + 1), strict=True):
            terms += [Term(np.diag(stage), matrix) for matrix in data.varying(t)]
        for memory, matrix in zip(problem.memory, data.memory, strict=True):
            weights = Weights(memory.kernel, times[: n + 1], nodes[:n])
            origin = problem.initial.x.array if memory.derivative == "caputo" else 0.0
            outer = derivative if memory.derivative else np.eye(q + 1)
            weigh = weights.change if memory.derivative else weights.past
            past = np.array([weigh(offset) for offset in offsets], dtype=float)
            known = outer.astype(LONG) @ np.tensordot(past, stages[:n] - origin, 2)
            terms.append(Term(outer.astype(LONG) @ weights.own(offsets), matrix, origin, known))
        U = np.array([np.where(data.free, before, data.boundary(t)) for t in data_times])
        solver.solve(terms, np.array([data.load(t) for t in data_times]), U)
        stages[n], before = U, U[-1]
    return Reference(stages, solver.doubt)


class Data:
    """The matrices, the load and the boundary values of a problem."""

    def __init__(self, problem):
        self._time, self._values = problem.time, fem.Function(problem.space)
        self.mass = None if problem.M0 is None else _matrix(fem.form(problem.M0))
        self.memory = [_matrix(fem.form(term.form)) for term in problem.memory]
        self.steady, self._varying = [], []
        for form in filter(None, (problem.M1, problem.A)):
            if any(constant is problem.time for constant in form.constants()):
                self._varying.append(fem.form(form))
            else:
                self.steady.append(_matrix(fem.form(form)))
        self._load = None if problem.F is None else fem.form(problem.F)
        self.free = np.ones(len(self._values.x.array), dtype=bool)
        self._moving = []
        for condition in problem.bcs:
            self._hold(condition)

    def varying(self, t):
        self._time.value = t
        return [_matrix(form) for form in self._varying]

    def load(self, t):
        self._time.value = t
        return (
            0.0 * self.free if self._load is None else fem.assemble_vector(self._load).array.copy()
        )

    def boundary(self, t):
        self._time.value = t
        for target, expression, cells in self._moving:
            target.interpolate(expression, cells)
        return self._values.x.array

    def _hold(self, condition):
        space, target = condition.space, self._values
        topology, dim = space.mesh.topology, space.mesh.topology.dim
        facets = mesh.locate_entities_boundary(space.mesh, dim - 1, condition.facets)
        topology.create_connectivity(dim - 1, dim)
        dofs = fem.locate_dofs_topological(space, dim - 1, facets)
        self.free.reshape(-1, space.dofmap.bs)[dofs] = False
        if condition.value is not None:
            for index in space.component():
                target = target.sub(index)
            expression = fem.Expression(
                condition.value, interpolation_points(space), space.mesh.comm
            )
            cells = mesh.compute_incident_entities(topology, facets, dim - 1, dim)
            self._moving.append((target, expression, cells))


class Solver:
    """LU of the equilibrated stage matrix, refined with residuals in extended precision."""

    def __init__(self, free, field_dofs):
        self._free, self._fields = free, field_dofs
        self._sizes, self._corrections = np.zeros((2, len(field_dofs)))
        self._factored = []

    @property
    def doubt(self):
        return float(np.max(self._corrections / np.maximum(self._sizes, np.finfo(float).tiny)))

    def solve(self, terms, loads, U):
        """Correct the free entries of U in place."""
        if not self._has_factors_of(terms):
            self._factorise(terms)
        last = np.inf
        for _ in range(MAX_REFINEMENTS):
            residual = (loads - sum(term(U) for term in terms))[:, self._free]
            scaled = self._lu.solve((self._rows * residual.ravel()).astype(float))
            correction = np.zeros(U.shape)
            correction[:, self._free] = (self._columns * scaled).reshape(len(U), -1)
            U += correction
            sizes, changes = np.maximum(self._sizes, self._maxima(U)), self._maxima(correction)
            change = np.max(changes / np.maximum(sizes, np.finfo(float).tiny))
            if change < SETTLED or last <= change < STALLED:
                break
            last = change / 2
        self._sizes, self._corrections = sizes, np.maximum(self._corrections, changes)

    def _maxima(self, values):
        return np.array([np.abs(values[:, dofs]).max() for dofs in self._fields], dtype=float)

    def _has_factors_of(self, terms):
        """Equal steps differ by rounding, which the refinement takes out."""
        return len(terms) == len(self._factored) and all(
            (new.matrix is old.matrix or (new.matrix != old.matrix).nnz == 0)
            and np.allclose(new.coupling, old.coupling, rtol=1e-12, atol=0)
            for new, old in zip(terms, self._factored, strict=True)
        )

    def _factorise(self, terms):
        free = self._free
        matrix = sum(
            sparse.kron(
                term.coupling.astype(float), term.matrix[free][:, free].astype(float), "csr"
            )
            for term in terms
        )
        rows, columns = np.ones((2, matrix.shape[0]))
        sizes = abs(matrix)
        for _ in range(EQUILIBRATIONS):
            rows = 1 / (sizes @ columns)
            columns = 1 / (rows @ sizes)
        self._lu = splu((sparse.diags(rows) @ matrix @ sparse.diags(columns)).tocsc())
        self._rows, self._columns, self._factored = rows, columns, terms


def _matrix(form):
    matrix = fem.assemble_matrix(form).to_scipy().tocsr(copy=True)
    matrix.eliminate_zeros()
    return matrix.astype(LONG)


def _dofs(field):
    bs = field.dofmap.bs
    return bs * field.dofmap.list[..., None] + np.arange(bs)
