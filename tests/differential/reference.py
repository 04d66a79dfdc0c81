"""The scheme of docs/method.md in plain SciPy, on one rank, without evodg's solvers or history."""

from typing import NamedTuple

import numpy as np
import ufl
from differential.convolution import Weights
from differential.spaces import fields
from dolfinx import fem, mesh
from scipy import sparse
from scipy.sparse.linalg import splu
from ufl.algorithms.analysis import extract_type

from evodg import Reaction, Signal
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
# A simplex holds a point if no barycentric coordinate is below this.
INSIDE = -1e-9


class Reference(NamedTuple):
    stages: np.ndarray  # [slab, stage, dof]
    doubt: float  # the largest last correction, against its field's size over the run
    derived: dict  # by name, each wanted value or reaction at the slabs' ends, and its gross size


class Term(NamedTuple):
    """(coupling ⊗ matrix) (U − origin) + matrix known, whose parts are never summed in double."""

    coupling: np.ndarray
    matrix: sparse.csr_matrix
    origin: np.ndarray | float = 0.0
    known: np.ndarray | float = 0.0

    def __call__(self, U):
        return (self.matrix @ (self.coupling @ (U - self.origin) + self.known).T).T

    def gross(self, U):
        """The size of its parts, before they cancel."""
        return (abs(self.matrix) @ (abs(self.coupling) @ abs(U) + abs(self.known)).T).T


def solve(problem, times, q, rho, wanted=None):
    """For an `initial` that is a Function, and simplices.

    Dirichlet values are None, UFL on facets, and one Signal for all components at points. A past
    is a Signal times a Function. `wanted` names values of terms, and a reaction on facets.
    """
    data = Data(problem)
    solver = Solver(data.free, [np.unique(_dofs(field)) for field in fields(problem.space)])
    earlier = [] if problem.past is None else problem.past.times[:-1]
    rules = [radau(q, 0.0)] * len(earlier) + [radau(q, rho * length) for length in np.diff(times)]
    times = np.append(earlier, times)
    nodes = np.array([rule.nodes for rule in rules])
    stages = np.empty((len(rules), q + 1, len(data.free)))
    before = problem.initial.x.array.astype(LONG)
    first = problem.initial.x.array
    if problem.past:
        first = data.past(times[0]) * (problem.past.initial is None)
    derived = {name: [] for name in wanted or {}}
    for n, rule in enumerate(rules):
        start, end = times[n : n + 2]
        length, offsets = end - start, (end - start) * rule.nodes
        margin = min(MARGIN * np.spacing(max(abs(start), abs(end))), length / 1000)
        data_times = np.append(start + offsets[:-1], end - margin)
        if n < len(earlier):
            stages[n] = [data.past(t) for t in data_times]
            continue
        slab = rule, times[: n + 2], nodes[:n], stages[:n], first
        # Ω⁻¹D takes a constant to Ω⁻¹φ(a) times it, so the value at a− can be subtracted first.
        derivative = rule.derivative / length
        terms = [] if data.mass is None else [Term(derivative, data.mass, before)]
        terms += [Term(np.eye(q + 1), matrix) for matrix in data.steady]
        for t, stage in zip(data_times, np.eye(q + 1), strict=True):
            terms += [Term(np.diag(stage), matrix) for matrix in data.varying(t)]
        terms += [_memory(*term, *slab) for term in zip(problem.memory, data.memory, strict=True)]
        U = np.array([np.where(data.free, before, data.boundary(t)) for t in data_times])
        loads = np.array([data.load(t) for t in data_times])
        solver.solve(terms, loads, U)
        # Terms with a derivative see a step from the past too, and Riemann–Liouville's from zero.
        derivatives, lefts = {term.derivative for term in problem.memory} - {None}, [before]
        if n == len(earlier) and (derivatives if n else "riemann-liouville" in derivatives):
            lefts.append(stages[n - 1, -1] if n else 0 * before)
        step = np.where(data.free, 0, data.boundary(start + margin) - np.array(lefts))
        is_stepped = abs(step).max() > 1e-12 * abs(U[:, ~data.free]).max(initial=0)
        stages[n], before = U, U[-1]
        for name, found in derived.items():
            if isinstance(wanted[name], Reaction):
                rows, own = data.rows_of(wanted[name].condition), terms
            else:
                rows = sparse.identity(len(before), format="csr")
                own = [_memory(wanted[name].term, rows, *slab)]
            load = loads[-1] * (own is terms)
            total = sum(term(U)[-1] for term in own) - load
            gross = sum(term.gross(U)[-1] for term in own) + abs(load)
            # After a step of held values, a run may give the pointwise response instead.
            is_open = is_stepped and (own is terms or wanted[name].term.derivative)
            found.append([rows @ total * (np.nan if is_open else 1), rows @ gross])
    derived = {name: np.array(found, float).transpose(1, 0, 2) for name, found in derived.items()}
    return Reference(stages[len(earlier) :], solver.doubt, derived)


def _memory(memory, matrix, rule, grid, nodes, stages, first):
    """The term on the last slab of `grid`, after the slabs with these nodes and stages."""
    weights, length = Weights(memory.kernel, grid[:-1], nodes), grid[-1] - grid[-2]
    origin = first if memory.derivative in ("caputo", "inside") else 0.0
    if memory.derivative == "inside" and not memory.kernel.is_convolution:
        whole = weights.increments(rule.nodes, length)
        return Term(whole[:, -1], matrix, origin, np.tensordot(whole[:, :-1], stages - origin, 2))
    offsets = length * rule.nodes
    outer = rule.derivative / length if memory.derivative else np.eye(len(offsets))
    weigh = weights.change if memory.derivative else weights.past
    past = np.array([weigh(offset) for offset in offsets], dtype=float)
    known = outer.astype(LONG) @ np.tensordot(past, stages - origin, 2)
    return Term(outer.astype(LONG) @ weights.own(offsets), matrix, origin, known)


class Data:
    """The matrices, the load and the boundary values of a problem."""

    def __init__(self, problem):
        self._time, self._values = problem.time, fem.Function(problem.space)
        self._signals, self._past, self._held = {}, problem.past, {}
        self.mass = None if problem.M0 is None else _matrix(fem.form(problem.M0))
        self.memory = [_matrix(fem.form(term.form)) for term in problem.memory]
        self.steady, self._varying = [], []
        for form in filter(None, (problem.M1, problem.A)):
            if any(constant is problem.time for constant in form.constants()):
                self._varying.append(fem.form(self._plain(form)))
            else:
                self.steady.append(_matrix(fem.form(form)))
        self._load = None if problem.F is None else fem.form(self._plain(problem.F))
        self._sources = [
            (self._plain(source.amplitude), self._basis(source.space, source.point).mean(axis=0))
            for source in problem.sources
        ]
        self.free = np.ones(len(self._values.x.array), dtype=bool)
        self._moving, self._pins = [], []
        for condition in problem.bcs:
            (self._hold if condition.points is None else self._pin)(condition)

    def varying(self, t):
        self._set_time(t)
        return [_matrix(form) for form in self._varying]

    def load(self, t):
        self._set_time(t)
        load = np.zeros(len(self.free))
        if self._load is not None:
            load += fem.assemble_vector(self._load).array
        for amplitude, basis in self._sources:
            values = {c: c.value.tolist() for c in extract_type(amplitude, ufl.Constant)}
            load += basis @ [amplitude((), values, i) for i in np.ndindex(amplitude.ufl_shape)]
        return load

    def boundary(self, t):
        self._set_time(t)
        for target, expression, cells in self._moving:
            target.interpolate(expression, cells)
        for dofs, signal in self._pins:  # They come last in `bcs`.
            self._values.x.array[dofs] = signal.function(t) if signal is not None else 0.0
        return self._values.x.array

    def past(self, t):
        (course,) = extract_type(self._past.value, ufl.Constant)
        (shape,) = extract_type(self._past.value, ufl.Coefficient)
        return course.function(t) * shape.x.array

    def rows_of(self, condition):
        """The matrix that sums each component over the dofs which no pin takes from `condition`."""
        held, space = self._held[condition].copy(), condition.space
        for dofs, _ in self._pins:
            held[dofs] = False
        parts = [space.sub(i) for i in range(space.num_sub_spaces)] or [space]
        return np.array(
            [held & np.isin(range(len(held)), part.dofmap.list) for part in parts], LONG
        )

    def _plain(self, expression):
        """With a Constant of our own for each Signal, of which only the function is used."""
        for constant in extract_type(expression, ufl.Constant):
            if isinstance(constant, Signal) and constant not in self._signals:
                self._signals[constant] = fem.Constant(self._values.function_space.mesh, 0.0)
        return ufl.replace(expression, self._signals)

    def _set_time(self, t):
        self._time.value = t
        for signal, constant in self._signals.items():
            constant.value = signal.function(t)

    def _basis(self, space, point):
        """All basis functions of a field at a point, as [cell, dof, component], by DOLFINx's eval.

        The cells are those that hold the point, in the order in which they were made.
        """
        domain, whole = space.mesh, fem.Function(self._values.function_space)
        field = whole
        for index in space.component():
            field = field.sub(index)
        vertices = fem.functionspace(domain, ("P", 1))
        corners = vertices.tabulate_dof_coordinates()[vertices.dofmap.list][..., : len(point)]
        edges = (corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)
        shares = np.linalg.solve(edges, (point - corners[:, 0])[..., None])[..., 0]
        cells = np.flatnonzero(np.minimum(shares.min(axis=1), 1 - shares.sum(axis=1)) > INSIDE)
        cells = cells[np.argsort(np.array(domain.topology.original_cell_index)[cells])]
        places = np.tile(np.pad(point, (0, 3 - len(point))), (len(cells), 1))
        basis = np.zeros((len(cells), len(whole.x.array), int(np.prod(field.ufl_shape))))
        for dof in np.unique(_dofs(space)[cells]):
            whole.x.array[dof] = 1
            basis[:, dof] = field.eval(places, cells.astype(np.int32)).reshape(len(cells), -1)
            whole.x.array[dof] = 0
        return basis

    def _pin(self, condition):
        signal = condition.value[0] if isinstance(condition.value, list) else condition.value
        for point in condition.points:
            dofs = self._basis(condition.space, point)[0].argmax(axis=0)
            self.free[dofs] = False
            self._pins.append((dofs, signal))

    def _hold(self, condition):
        space, target = condition.space, self._values
        topology, dim = space.mesh.topology, space.mesh.topology.dim
        facets = mesh.locate_entities_boundary(space.mesh, dim - 1, condition.facets)
        topology.create_connectivity(dim - 1, dim)
        dofs = fem.locate_dofs_topological(space, dim - 1, facets)
        self._held[condition] = held = np.zeros_like(self.free)
        held.reshape(-1, space.dofmap.bs)[dofs] = True
        self.free &= ~held
        if condition.value is not None:
            for index in space.component():
                target = target.sub(index)
            expression = fem.Expression(
                self._plain(condition.value), interpolation_points(space), space.mesh.comm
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
