"""Checkpoints of format 1, which hold each rank's arrays in a zip archive, for these ranks only.

They know their run by what its operators and data do to fixed vectors. That must stay as it is.
"""

import hashlib
import io
import zipfile
from contextlib import closing
from typing import Any

import numpy as np
import ufl
from petsc4py import PETSc

from evodg.checkpoints.access import Access
from evodg.checkpoints.file import CheckpointFile
from evodg.checkpoints.identity import fingerprint
from evodg.checkpoints.identity.fingerprint import FEW_TIMES
from evodg.errors import KernelError
from evodg.kernels.base import BaseKernel
from evodg.problem.forms import depends_on, split_by
from evodg.problem.problem import Problem
from evodg.problem.time.signals import follows
from evodg.runtime import compat
from evodg.runtime.arrays import Floats, State
from evodg.runtime.parallel import together
from evodg.scheme.stepping import Stepper
from evodg.spatial.fields import field_dofs

# A label says what differs. Its value is a string, or rows of numbers that each have one scale.
Fingerprint = dict[str, Any]

_DEPENDS_ON_UFL = " as written for UFL "
_NONLINEAR = "the nonlinear forms"


class _Stream(io.RawIOBase):
    """An `Access` as the file that `zipfile` wants."""

    def __init__(self, access: Access) -> None:
        self._access, self._place = access, 0

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._place = offset + (0, self._place, self._access.size)[whence]
        return self._place

    def readinto(self, buffer: Any) -> int:
        wanted = memoryview(buffer)[: max(self._access.size - self._place, 0)]
        self._access.read(wanted, self._place)
        self._place += len(wanted)
        return len(wanted)


def read_state(file: CheckpointFile, manifest: dict[str, Any]) -> State:
    """This rank's arrays. Collective."""
    rank = file.comm.rank
    with file.reading():
        access = Access(file.comm, file.location, "r")
    with file.reading(), closing(access), access.serving():
        archive = zipfile.ZipFile(_Stream(access))
        names = manifest.get("arrays_of_rank", {}).get(str(rank), manifest["arrays"])
        # Reading an entry whole is what checks its CRC.
        return {
            name: np.load(io.BytesIO(archive.read(f"{rank}/{name}.npy")), allow_pickle=False)
            for name in names
        }


def of_discretisation(stepper: Stepper) -> list[Fingerprint]:
    """What must agree, in this order, before the rest can be compared. Collective."""
    problem = stepper.problem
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
    ranks = {"the number of ranks (partition)": str(comm.size)}
    return [
        fingerprint.of_discretisation(stepper) | ranks,
        {"the points of the mesh": [sums[0].tolist(), [*sums[1], *sums[2]]]},
        {"the partition or numbering of the mesh": _digest(*comm.allgather(numbering))},
    ]


def of_equation(stepper: Stepper, end: float) -> Fingerprint:
    """The operators, kernels and data, as seen from the start to the time `end`. Collective."""
    problem, assembly, start = stepper.problem, stepper.assembly, stepper.steps.start
    sketch, times = _Sketcher(stepper), start + (end - start) * FEW_TIMES
    boundary = np.zeros((len(times), assembly.size))
    assembly.impose(times, boundary)
    prints: Fingerprint = {
        "the form or the coefficients of M0": sketch.matrix(assembly.mass),
        "the forms or the coefficients of M1 and A": sketch.matrix(assembly.steady),
        "the load F (its form or coefficients)": sketch.vectors(assembly.load(times)),
        "the Dirichlet dofs of bcs": sketch.vectors(1.0 * assembly.boundary.constrained[None]),
        "the boundary values of bcs": sketch.vectors(boundary),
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
            prints[f"the kernel of memory[{index}]"] = _of_kernel(term.kernel, start, end)
    # A short pulse can fall between the sampled times, but not out of its formula.
    for name, form in (("F", problem.F), ("M1", problem.M1), ("A", problem.A)):
        varying = form and split_by(form, lambda part: depends_on(part, problem.time))[1]
        if varying is not None:
            label = f"the form or the Constants of {name}{_DEPENDS_ON_UFL}{ufl.__version__}"
            prints[label] = _of_formula(varying, problem)
    prints[_NONLINEAR] = ", ".join(problem.parts.nonlinear) or "none"  # Format 1 knew none.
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


def _of_kernel(kernel: BaseKernel, start: float, end: float) -> list[list[float]]:
    # The factor leaves room for the error of the quadrature.
    return [[*row, 100 * np.abs(row).max()] for row in fingerprint.moments_of(kernel, start, end)]


def _digest(*parts: Any) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part.encode() if isinstance(part, str) else part.astype("<i8").tobytes())
    return "#" + digest.hexdigest()[:24]
