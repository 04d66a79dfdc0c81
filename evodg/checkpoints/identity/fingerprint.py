"""All that states a run, by which a checkpoint tells whether it belongs to it.

Nothing here depends on the partition. Formulas and coefficients are taken as the user gave them.
Python functions cannot be looked into, so they are sampled.
"""

import dataclasses
from collections.abc import Iterator
from contextlib import suppress
from numbers import Number
from typing import Any

import numpy as np
from dolfinx import fem

from evodg.checkpoints.identity.coefficients import Coefficients
from evodg.checkpoints.identity.evidence import Evidence
from evodg.checkpoints.identity.formulas import Formula
from evodg.checkpoints.numbering import Cells
from evodg.errors import InputError, KernelError
from evodg.kernels.base import BaseKernel
from evodg.kernels.quadrature import Pieces
from evodg.problem.conditions import Dirichlet
from evodg.problem.problem import Problem
from evodg.problem.time.signals import Signal
from evodg.runtime import compat
from evodg.runtime.arrays import Floats
from evodg.runtime.parallel import anywhere, together
from evodg.scheme.stepping import Stepper
from evodg.temporal.interval import ROUNDING

# As shares of a span of time. Many are out of step with any period.
FEW_TIMES = np.array([1e-6, 0.0031, 0.037, 0.13, 0.29, 0.41, 0.53, 0.67, 0.83, 0.97])
_MANY_TIMES = np.arange(1, 1001) * 0.6180339887498949 % 1
_QUADRATURE = 1e-9  # A kernel's moments are right to this share of the largest.
_BASIS = 1e-9  # So far may versions of Basix differ in the value of a basis function.
_OF_CELL = 1e-10  # A node may be off by this share of its cell, if a parallel solve has moved it.
BOUNDARY = "the boundary values of bcs"
SIGNAL = "the values of a Signal"
_NUMBERING = (
    "the partition or numbering of the mesh (a mesh that is refined in parallel is numbered by its "
    "ranks: to change their number, write it to a file and read it in each run)"
)


class Fingerprint:
    """That of a run which has not yet taken a step. Collective throughout.

    Attributes:
        facts: Words or digests by what they are of. Each set must agree before the next counts.
            Files hold them under these very words.
        coefficients: The problem's Constants and Functions.
        points: The coordinates of this rank's own nodes, as [axis, node].
    """

    def __init__(self, stepper: Stepper) -> None:
        self._stepper, problem = stepper, stepper.problem
        self.cells = cells = Cells(problem.mesh)
        self.coefficients = Coefficients(cells)
        self.whole = self.coefficients.numbering(problem.space._cpp_object)
        geometry = problem.mesh.geometry
        self.points = geometry.x[: geometry.index_map().size_local].T.copy()
        self.facts = [
            of_discretisation(stepper) | {"the number of unknowns": str(self.whole.total)},
            {_NUMBERING: cells.digest(cells.keys[: cells.owned])},
            {},
        ]
        self._evidence = {"basis": Evidence("the elements", self.whole.basis, floor=_BASIS)}
        opaque = set()
        for key, label, statement in _statements(problem):
            formula = Formula(statement, problem, cells)
            self.facts[-1][label] = self.facts[-1].get(label, "") + formula.digest
            self._evidence[f"{key}/bounds"] = Evidence(f"{label}, by a number", formula.bounds)
            for number, coefficient in enumerate(formula.coefficients):
                self._add_coefficient(f"{key}/{number}", label, coefficient)
            if anywhere(problem.comm, formula.is_opaque):
                opaque.add(key)
        self._sampled = [i for i in range(len(problem.bcs)) if f"bcs{i}" in opaque]
        self._add_conditions()
        self._add_the_rest(opaque)

    def evidence(self, end: float) -> dict[str, Evidence]:
        """With Python functions sampled from the start to the time `end`."""
        stepper, problem = self._stepper, self._stepper.problem
        start, given = stepper.steps.start, self.coefficients.all
        evidence = self._evidence | {name: own.at_start for name, own in given.items()}
        for index, term in enumerate(problem.memory):
            with together(problem.comm, f"memory[{index}]", KernelError):
                moments = moments_of(term.kernel, stepper.beginning.origin, end)
            floor = _QUADRATURE * np.abs(moments).max(axis=1, keepdims=True)
            label = f"the kernel of memory[{index}]"
            evidence[f"memory{index}/moments"] = Evidence(label, moments, floor=floor)
        for index, signal in enumerate(problem.signals):
            values = samples_of(signal, _signal_times(signal, start, end))
            evidence[f"signal{index}"] = Evidence(SIGNAL, values, floor=0.0)
        return evidence | self.boundary_values(start + (end - start) * FEW_TIMES)

    def boundary_values(self, times: Floats) -> dict[str, Evidence]:
        """Those that come from Python functions or arrays. Does not communicate."""
        stepper, evidence = self._stepper, {}
        for index in self._sampled:
            rows = np.full((len(times), self.whole.size_with_ghosts), np.nan)
            for t, row in zip(times, rows, strict=True):
                stepper.problem.set_time(t)
                with suppress(Exception):  # It is for the run to say whether it needs this time.
                    row[:] = stepper.assembly.boundary.value_of(index)
            held = self._evidence[f"bcs{index}/dofs"].held
            evidence[f"bcs{index}/values"] = Evidence(BOUNDARY, rows, self.whole, held)
        stepper.problem.set_time(stepper.grid[-1])
        return evidence

    def has_points(self, then: Floats) -> bool:
        """Whether the local nodes of the mesh are there, but for rounding."""
        mesh, is_off = self.cells.mesh, False
        if (gaps := np.abs(then - mesh.geometry.x).max(axis=1)).any():
            nodes = compat.cell_nodes(mesh)
            corners = mesh.geometry.x[nodes]
            widths, reach = np.ptp(corners, axis=1).max(axis=1), np.abs(corners).max(axis=(1, 2))
            allowed = _OF_CELL * widths + ROUNDING * np.spacing(reach)
            is_off = bool((gaps[nodes].max(axis=1) > allowed).any())
        return not anywhere(mesh.comm, is_off)

    def _add_coefficient(self, key: str, label: str, coefficient: Any) -> None:
        name = self.coefficients.add(key, label, coefficient)
        self.facts[-1][label] += f" {name}"
        if name == key and (numbering := self.coefficients.all[key].numbering):
            self.facts[-1][label] += f" {numbering.total} {len(numbering.table)}"
            basis = Evidence(f"{label}, by the space of a Function", numbering.basis, floor=_BASIS)
            self._evidence[f"{key}/basis"] = basis

    def _add_conditions(self) -> None:
        problem, boundary = self._stepper.problem, self._stepper.assembly.boundary
        self.facts[0]["the Dirichlet dofs of bcs"] = f"{len(problem.bcs)} condition(s)"
        for index, bc in enumerate(problem.bcs):
            held = np.zeros(self.whole.size, dtype=bool)
            held[boundary.dofs_of(index)] = True
            nothing = np.empty((0, len(held)))
            label = f"the Dirichlet dofs of bcs[{index}]"
            self._evidence[f"bcs{index}/dofs"] = Evidence(label, nothing, self.whole, held)
            if not (isinstance(bc, Dirichlet) or problem.boundary_values[index]):
                self._add_coefficient(f"bcs{index}/0", BOUNDARY, bc.g)

    def _add_the_rest(self, opaque: set[str]) -> None:
        stepper, problem, evidence = self._stepper, self._stepper.problem, self._evidence
        for index, term in enumerate(problem.memory):
            label, parameters = f"the kernel of memory[{index}]", [*_parameters(term.kernel)]
            evidence[f"memory{index}/kernel"] = Evidence(label, np.array(parameters), floor=0.0)
        for index, source in enumerate(problem.sources):
            place = np.append(np.trim_zeros(source.point, "b"), source.space.component())
            evidence[f"source{index}/place"] = Evidence(f"the place of sources[{index}]", place)
        if "initial" in opaque:
            evidence["initial/values"] = Evidence("the initial value", stepper.initial, self.whole)
        if problem.past:
            grid, sums = stepper.beginning.grid, stepper.beginning.sums
            evidence["past/times"] = Evidence("the times of the past", grid, floor=0.0)
            if "past" in opaque:
                evidence["past/values"] = Evidence("the past", sums, self.whole)


def differences(saved: dict[str, str], present: dict[str, str]) -> list[str]:
    """The facts that are not the same, in words."""
    return [
        label if then.startswith("#") else f"{label} (then {then}, now {present.get(label)})"
        for label, then in saved.items()
        if then != present.get(label)
    ]


def of_discretisation(stepper: Stepper) -> dict[str, str]:
    """What must agree before anything else can be compared."""
    problem, settings, topology = stepper.problem, stepper.settings, stepper.problem.mesh.topology
    count = topology.index_map(topology.dim).size_global
    return {
        "the mesh": f"{count} cells ({topology.cell_type.name})",
        "the elements": _describe(problem.space),
        "the degree q": str(settings.q),
        "rho": repr(settings.rho),
        "tol": repr(settings.tol),
        "the terms (forms)": ", ".join([*problem.forms, *["a past"] * bool(problem.past)]),
        "the derivatives": str([term.derivative for term in problem.memory]),
        "the quadrature": str([term.quadrature for term in problem.memory]),
    }


def moments_of(kernel: BaseKernel, start: float, end: float) -> Floats:
    """Rows of one scale each. Unlike samples, they notice a cut-off that has moved a little."""
    edges, rows = np.array([0, 1e-4, 1e-2, 0.25, 0.5, 0.75, 1]), []
    for t in start + (end - start) * np.array([0.137, 0.618, 1]):
        lags = (t - start) * edges
        moments = kernel.moments(Pieces(np.full(6, t), t - lags[:-1], lags[:-1], np.diff(lags)), 1)
        rows.append(moments.ravel())
    return np.array(rows)


def _signal_times(signal: Signal, start: float, end: float) -> Floats:
    """With an interpolant's knots among them, each of its samples counts."""
    knots = signal.knots[(start <= signal.knots) & (signal.knots <= end)]
    return np.append(start + (end - start) * _MANY_TIMES, knots)


def samples_of(signal: Signal, times: Floats) -> Floats:
    values = np.zeros_like(times)
    for index, t in enumerate(times):
        with suppress(InputError):  # It is for the run to say whether it needs this time.
            values[index] = signal.at(t)
    return values


def _statements(problem: Problem) -> Iterator[tuple[str, str, Any]]:
    """A name in the file, words for the user, and what the user gave."""
    yield "M0", "the form or the coefficients of M0", problem.M0
    yield "M1", "the forms or the coefficients of M1 and A", [problem.M1, problem.A]
    for index, term in enumerate(problem.memory):
        yield f"memory{index}", f"the form or the coefficients of memory[{index}]", term.form
    yield "F", "the load F (its form or coefficients)", problem.F
    yield "sources", "the amplitudes of the sources", [own.amplitude for own in problem.sources]
    for index, value in enumerate(problem.boundary_values):
        yield f"bcs{index}", BOUNDARY, value
    yield "initial", "the initial value", problem.initial
    yield "past", "the past", problem.past and [problem.past.value, problem.past.initial]


def _parameters(value: Any) -> Iterator[float]:
    """The numbers that a kernel was made from."""
    if isinstance(value, BaseKernel) and dataclasses.is_dataclass(value):
        shown = [field.name for field in dataclasses.fields(value) if field.repr]
        yield from _parameters([getattr(value, name) for name in shown])
    elif isinstance(value, list | tuple | np.ndarray):
        for item in value.ravel() if isinstance(value, np.ndarray) else value:
            yield from _parameters(item)
    elif isinstance(value, Number):
        yield from (np.real(value), np.imag(value))  # type: ignore[call-overload]


def _describe(space: fem.FunctionSpace) -> str:
    element = space.ufl_element()
    if element.is_mixed:
        return " x ".join(_describe(space.sub(i)) for i in range(space.num_sub_spaces))
    shape = list(space.value_shape) or ""
    return f"{'D' * element.discontinuous}{element.family_name}{element.degree}{shape}"
