"""A short description of a run, by which a checkpoint tells whether it belongs to it.

Operators and data are described by what they do to fixed vectors. That sees every coefficient,
and does not depend on how a version of UFL or a compiler writes them.
"""

import hashlib
from contextlib import suppress
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from evodg.errors import InputError, KernelError
from evodg.kernels.base import BaseKernel
from evodg.kernels.quadrature import Pieces
from evodg.problem.forms import depends_on, split_by
from evodg.problem.problem import Problem
from evodg.problem.signals import Signal, follows
from evodg.runtime import compat
from evodg.runtime.arrays import Floats
from evodg.runtime.parallel import together
from evodg.scheme.stepping import Stepper
from evodg.spatial.fields import field_dofs

# A label says what differs. Its value is a string, or rows of numbers that each have one scale.
Fingerprint = dict[str, Any]

_SAMPLED_TIMES = np.array([1e-6, 0.0031, 0.037, 0.13, 0.29, 0.41, 0.53, 0.67, 0.83, 0.97])
# A Signal has no formula to compare, so it is sampled densely, and out of step with any period.
_SIGNAL_TIMES = np.arange(1, 1001) * 0.6180339887498949 % 1
_DEPENDS_ON_UFL = " as written for UFL "
_NONLINEAR = "the nonlinear forms"


def of_discretisation(stepper: Stepper) -> list[Fingerprint]:
    """What must agree, in this order, before the rest can be compared. Collective."""
    problem, settings = stepper.problem, stepper.settings
    mesh, comm = problem.mesh, problem.comm
    owned = mesh.topology.index_map(mesh.topology.dim).size_local
    # These sums over the cells do not depend on the partition.
    corners = mesh.geometry.x[compat.cell_nodes(mesh)[:owned]]
    centres = corners.mean(axis=1)
    sums = [(centres**2).sum(axis=0), np.abs(corners - centres[:, None]).sum(axis=(0, 1))]
    sums = [comm.allreduce(s) for s in (*sums, centres.sum(axis=0))]
    cells = np.asarray(mesh.topology.original_cell_index[:owned])
    nodes = np.asarray(mesh.geometry.input_global_indices)[compat.cell_nodes(mesh)[:owned]]
    numbering = _digest(cells, nodes, problem.space.dofmap.list[:owned])
    return [
        {
            "the mesh": f"{comm.allreduce(owned)} cells ({mesh.topology.cell_type.name})",
            "the elements": _describe(problem.space),
            "the degree q": str(settings.q),
            "rho": repr(settings.rho),
            "tol": repr(settings.tol),
            "the number of ranks (partition)": str(comm.size),
            "the terms (forms)": ", ".join([*problem.forms, *["a past"] * bool(problem.past)]),
            "the derivatives": str([term.derivative for term in problem.memory]),
            "the quadrature": str([term.quadrature for term in problem.memory]),
        },
        {"the points of the mesh": [sums[0].tolist(), [*sums[1], *sums[2]]]},
        {"the partition or numbering of the mesh": _digest(*comm.allgather(numbering))},
    ]


def of_equation(stepper: Stepper, end: float) -> Fingerprint:
    """The operators, kernels and data, as seen from the start to the time `end`. Collective."""
    problem, assembly, start = stepper.problem, stepper.assembly, stepper.steps.start
    sketch, times = _Sketcher(stepper), start + (end - start) * _SAMPLED_TIMES
    origin = stepper.beginning.origin
    boundary = np.zeros((len(times), assembly.size))
    assembly.impose(times, boundary)
    prints: Fingerprint = {
        "the form or the coefficients of M0": sketch.matrix(assembly.mass),
        "the forms or the coefficients of M1 and A": sketch.matrix(assembly.steady),
        "the load F (its form or coefficients)": sketch.vectors(assembly.load(times)),
        "the Dirichlet dofs of bcs": sketch.vectors(1.0 * assembly.boundary.constrained[None]),
        "the boundary values of bcs": sketch.vectors(boundary),
        "the past": sketch.vectors(stepper.beginning.sums) if problem.past else [],
        "the times of the past": [stepper.beginning.grid[[0, -2]].tolist()] if problem.past else [],
        "the initial value": sketch.vectors(stepper.initial[None]),
        "the forms or the coefficients with `time` in M1 and A": [
            row
            for t in (times[::3] if assembly.is_varying else ())
            for row in sketch.matrix(assembly.varying(t, -1))
        ],
    }
    for index, (term, matrix) in enumerate(zip(problem.memory, assembly.memory, strict=True)):
        prints[f"the form or the coefficients of memory[{index}]"] = sketch.matrix(matrix)
        with together(problem.comm, f"memory[{index}]", KernelError):
            prints[f"the kernel of memory[{index}]"] = _of_kernel(term.kernel, origin, end)
    # A short pulse can fall between the sampled times, but not out of its formula.
    for name, form in (("F", problem.F), ("M1", problem.M1), ("A", problem.A)):
        varying = form and split_by(form, lambda part: depends_on(part, problem.time))[1]
        if varying is not None:
            label = f"the form or the Constants of {name}{_DEPENDS_ON_UFL}{ufl.__version__}"
            prints[label] = _of_formula(varying, problem)
    # No sample of a nonlinear form shows what it does to other values, as beyond a threshold.
    for name, form in problem.parts.nonlinear.items():
        label = f"the nonlinear form or the Constants of {name}{_DEPENDS_ON_UFL}{ufl.__version__}"
        prints[label] = _of_formula(form, problem)
        prints[f"the Functions in the nonlinear form of {name}"] = [
            sketch.function(f) for f in form.coefficients() if f is not problem.unknown
        ]
        if name.startswith("memory") and name in assembly.linear:
            prints[f"the linear part of {name}"] = sketch.matrix(assembly.linear[name])
    prints[_NONLINEAR] = ", ".join(problem.parts.nonlinear) or "none"
    prints["the number of sources"] = str(len(problem.sources))
    # UFL has signatures for forms only.
    entries = [s.amplitude[i] for s in problem.sources for i in np.ndindex(s.amplitude.ufl_shape)]
    formulas = [_of_formula(entry * ufl.dx(problem.mesh), problem) for entry in entries]
    prints[f"the amplitudes of the sources{_DEPENDS_ON_UFL}{ufl.__version__}"] = _digest(*formulas)
    prints["the values of a Signal"] = [_of_signal(each, start, end) for each in problem.signals]
    problem.set_time(start)
    return prints


def differences(saved: Fingerprint, present: Fingerprint) -> list[str]:
    """What is not the same, in words."""
    found = []
    for label, then in ({_NONLINEAR: "none"} | saved).items():
        if (now := present.get(label)) is None or then == now:
            continue
        label = label.partition(_DEPENDS_ON_UFL)[0]
        if isinstance(then, str):
            found.append(label if then.startswith("#") else f"{label} (then {then}, now {now})")
        elif len(then) != len(now) or not all(map(_close, then, now)):
            found.append(label)
    return found


def _close(then: list[float], now: list[float]) -> bool:
    return len(then) == len(now) and np.allclose(then, now, 0, 1e-11 * np.abs(then).max())


class _Sketcher:
    """Reduces vectors and matrices to a few numbers for each field, whose scales may differ."""

    def __init__(self, stepper: Stepper) -> None:
        self._assembly, self._comm = stepper.assembly, stepper.problem.comm
        self._fields = field_dofs(stepper.problem.space)
        # Irregular, and the same in every version of NumPy.
        index = np.arange(1, stepper.assembly.size + 1) + 7919 * self._comm.rank
        self._probe = (index * (index % 65521) % 65537) / 65537 - 0.4

    def vectors(self, vectors: Floats) -> list[list[float]]:
        rows = []
        for dofs in self._fields:
            squares = self._comm.allreduce((vectors[:, dofs] ** 2).sum(axis=1))
            products = self._comm.allreduce(vectors[:, dofs] @ self._probe[dofs[::-1]])
            rows.append([*np.sqrt(squares).tolist(), *products.tolist()])
        return rows

    def function(self, function: fem.Function) -> list[float]:
        values = function.x.array[: function.x.index_map.size_local * function.x.block_size]
        probe = np.resize(_SIGNAL_TIMES, len(values))
        squares, product = self._comm.allreduce(np.array([values @ values, values @ probe]))
        return [float(np.sqrt(squares)), float(product)]

    def matrix(self, matrix: PETSc.Mat | None) -> list[list[float]]:
        rows: list[list[float]] = []
        for dofs in self._fields if matrix is not None else ():
            probe = np.zeros_like(self._probe)
            probe[dofs] = self._probe[dofs]
            rows += self.vectors(self._assembly.multiply(matrix, probe)[None])
        return rows


def _of_formula(form: ufl.Form, problem: Problem) -> str:
    constants = [c.value for c in form.constants() if not follows(c, problem.time)]
    return _digest(form.signature(), *(c.tobytes().hex() for c in constants))


def _of_signal(signal: Signal, start: float, end: float) -> list[float]:
    """Sums over its values. With those at an interpolant's knots, every sample counts."""
    knots = signal.knots[(start <= signal.knots) & (signal.knots <= end)]
    times = np.append(start + (end - start) * _SIGNAL_TIMES, knots)
    values = np.zeros_like(times)
    for index, t in enumerate(times):
        with suppress(InputError):  # It is for the run to say whether it needs this time.
            values[index] = signal.at(t)
    return [float(np.linalg.norm(values)), float(values @ np.resize(_SIGNAL_TIMES, len(times)))]


def _of_kernel(kernel: BaseKernel, start: float, end: float) -> list[list[float]]:
    """Moments, which unlike samples notice a cut-off that has moved a little."""
    edges, rows = np.array([0, 1e-4, 1e-2, 0.25, 0.5, 0.75, 1]), []
    for t in start + (end - start) * np.array([0.137, 0.618, 1]):
        lags = (t - start) * edges
        moments = kernel.moments(Pieces(np.full(6, t), t - lags[:-1], lags[:-1], np.diff(lags)), 1)
        # The factor leaves room for the error of the quadrature.
        rows.append([*moments.ravel().tolist(), 100 * float(np.abs(moments).max())])
    return rows


def _describe(space: fem.FunctionSpace) -> str:
    element = space.ufl_element()
    if element.is_mixed:
        return " x ".join(_describe(space.sub(i)) for i in range(space.num_sub_spaces))
    shape = list(space.value_shape) or ""
    return f"{'D' * element.discontinuous}{element.family_name}{element.degree}{shape}"


def _digest(*parts: Any) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part.encode() if isinstance(part, str) else part.astype("<i8").tobytes())
    return "#" + digest.hexdigest()[:24]
