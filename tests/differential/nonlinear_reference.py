"""Collocation by a plain Newton method in SciPy. It shares no code with evodg.

All stages go into one matrix, with exact Jacobians, and all of the past is summed in each slab.
DOLFINx assembles the forms. Each rank solves the whole system.
"""

import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem.petsc import assemble_matrix
from numpy.polynomial import legendre
from scipy import sparse, special
from scipy.sparse.linalg import spsolve


class Rule:
    """The right Radau nodes on (0, 1], their basis, and the derivative with the jump."""

    def __init__(self, q):
        self.nodes = np.sort((legendre.legroots([0] * q + [-1, 1]).real + 1) / 2)
        self.nodes[-1] = 1.0
        self._series = np.linalg.inv(legendre.legvander(2 * self.nodes - 1, q))
        weights, first = self._series[0], self.basis(0.0)
        slopes = 2 * legendre.legval(2 * self.nodes - 1, legendre.legder(self._series)).T
        self.lift = first / weights
        self.derivative = slopes + np.outer(self.lift, first)

    def basis(self, x):
        return legendre.legval(2 * x - 1, self._series)


def moments(kernel, rule, start, length, t, nearest):
    """∫ K φ_j over a slab, from the lag `nearest` on. K is smooth(t, s) (t − s)^(order − 1)."""
    smooth, order = kernel
    farthest = t - start
    if nearest == 0:
        x, w = special.roots_jacobi(24, 0, order - 1)
        lags, weights = farthest * (x + 1) / 2, w * (farthest / 2) ** order
    else:
        x, w = legendre.leggauss(16)
        edges = np.geomspace(nearest, farthest, 2 + int(np.log2(farthest / nearest)))
        halves = np.diff(edges)[:, None] / 2
        lags = (edges[:-1, None] + halves * (x + 1)).ravel()
        weights = (halves * w).ravel() * lags ** (order - 1)
    return rule.basis((farthest - lags) / length) @ (weights * smooth(t, t - lags))


class Form:
    """A form in U on whole vectors, and its derivative."""

    def __init__(self, form, U, time):
        self._U, self._time, self._comm = U, time, U.function_space.mesh.comm
        self._vector, self._out = fem.form(form), U.copy().x
        slope = ufl.algorithms.expand_derivatives(ufl.derivative(form, U))
        self._slope = fem.form(slope)

    def __call__(self, values, t):
        self._move(values, t)
        self._out.array[:] = 0
        fem.assemble_vector(self._out.array, self._vector)
        self._out.scatter_reverse(la.InsertMode.add)
        return gathered(self._U.function_space, self._out.array)

    def slope(self, values, t):
        self._move(values, t)
        matrix = assemble_matrix(self._slope)
        matrix.assemble()
        starts, columns, entries = matrix.getValuesCSR()
        matrix.destroy()
        own = sparse.csr_matrix((entries, columns, starts), (len(starts) - 1, len(values)))
        return sparse.vstack(self._comm.allgather(own))

    def _move(self, values, t):
        dofmap = self._U.function_space.dofmap
        first, last = np.array(dofmap.index_map.local_range) * dofmap.index_map_bs
        self._U.x.array[: last - first], self._time.value = values[first:last], t
        self._U.x.scatter_forward()


def gathered(space, values):
    owned = space.dofmap.index_map.size_local * space.dofmap.index_map_bs
    return np.concatenate(space.mesh.comm.allgather(values[..., :owned]), axis=-1)


def solve(family, kernel, derivative, times, q, is_held, held, scales):
    """The stages of each slab. `held(t)` has the values where `is_held`; `scales` are U's units."""
    rule, forms = Rule(q), family.forms
    mass, steady, memory = (
        None if form is None else Form(form, family.U, family.time)
        for form in (forms.M0, forms.M1 - forms.F, forms.B)
    )
    before = gathered(family.space, family.initial.x.array)
    origin = memory(before, times[0]) * (derivative in ("caputo", "inside"))
    integral, past, slabs = np.zeros_like(before), [], []
    for start, end in zip(times[:-1], times[1:], strict=True):
        length = end - start
        stage_times = start + length * rule.nodes
        own = np.array([moments(kernel, rule, start, length, t, 0) for t in stage_times])
        known = -np.outer(own.sum(axis=1), origin)
        for i, t in enumerate(stage_times):
            for a, b, vectors in past:
                known[i] += moments(kernel, rule, a, b - a, t, t - b) @ vectors
        slope, lift = rule.derivative / length, rule.lift / length
        terms = [(np.eye(q + 1), steady), (slope @ own if derivative else own, memory)]
        rest = slope @ known - np.outer(lift, integral) if derivative else known.copy()
        if mass:
            terms.append((slope, mass))
            rest -= np.outer(lift, mass(before, start))
        stages = np.tile(before, (q + 1, 1))
        wanted = np.array([held(t) for t in stage_times])
        stages = newton(terms, rest, stages, stage_times, is_held, wanted, scales)
        vectors = np.array([memory(stage, end) for stage in stages])
        past.append((start, end, vectors - origin))
        integral, before = (known + own @ vectors)[-1], stages[-1]
        slabs.append(stages)
    return np.array(slabs)


def newton(terms, rest, stages, times, is_held, wanted, scales):
    free, columns = np.tile(~is_held, len(stages)), sparse.diags(np.tile(scales, len(stages)))
    for _ in range(100):
        residual, matrix = rest.copy(), 0
        for coupling, form in terms:
            pairs = list(zip(stages, times, strict=True))
            residual += coupling @ [form(*pair) for pair in pairs]
            slopes = sparse.block_diag([form.slope(*pair) for pair in pairs])
            matrix = matrix + sparse.kron(coupling, sparse.eye(len(scales))) @ slopes @ columns
        rows = free / np.ravel(abs(matrix).sum(axis=1))
        matrix = sparse.diags(rows) @ matrix + sparse.diags(1.0 * ~free)
        rhs = np.where(free, -rows * residual.ravel(), ((wanted - stages) / scales).ravel())
        step = spsolve(matrix.tocsc(), rhs).reshape(stages.shape)
        stages = stages + scales * step / max(1, np.abs(step).max())
        if np.abs(step).max() <= 1e-11 * np.abs(stages / scales).max():
            return stages
    raise ArithmeticError("The reference does not converge.")
