"""The solution as an XDMF time series for ParaView and PyVista."""

import contextlib
import logging
from collections import deque
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
from dolfinx import fem
from ufl.core.expr import Expr

from evodg.errors import FileError, InputError
from evodg.meshes.xdmf_items import CELL_TYPES, XdmfFile
from evodg.output import heavy, light
from evodg.output.sampling import Sampler
from evodg.output.schedule import Schedule
from evodg.problem.derived import check_names, checked_fields
from evodg.problem.problem import Problem
from evodg.runtime.parallel import anywhere, on_root, together
from evodg.runtime.paths import PathLike, as_path, check_writable, draft_of
from evodg.scheme.derived.fields import Scene
from evodg.scheme.slab import Slab

logger = logging.getLogger(__name__)


class Output:
    """Writes all fields to `path` (.xdmf) and an .h5 file beside it, for `solve(output=...)`.

    It writes the initial state, the end of every n-th step and the final state; or else just the
    given `times`, from the polynomial of their slab. Earlier output of the same name is replaced
    when the first step has succeeded, or continued if the run resumes from a checkpoint.

    `fields` names further ones, such as a stress: UFL expressions in the problem's `unknown` and
    `time`, and in the `value` of memory terms.
    """

    def __init__(
        self,
        path: PathLike,
        every: int = 1,
        times: Iterable[float] | None = None,
        *,
        fields: Mapping[str, Expr] | None = None,
    ) -> None:
        self.path = as_path("output", path)
        if self.path.suffix.lower() not in (".xdmf", ".xmf"):
            raise InputError(f"The output {self.path} must be a file whose name ends in .xdmf.")
        if ":" in self.path.name or self.path.name != self.path.name.lstrip():
            raise InputError(f"XDMF cannot refer to {self.path.name!r}: no colon or leading blank.")
        self.files = (self.path, self.path.with_suffix(".h5"))
        self._schedule = Schedule.of(every, times)
        self.fields = checked_fields(fields)
        self._series: _Series | None = None

    def needs(self, problem: Problem) -> list[Expr]:
        """The expressions that a run must provide for."""
        check_names(problem, self.fields)
        return list(self.fields.values())

    def open(
        self,
        problem: Problem,
        initial: fem.Function,
        start: float,
        end: float,
        resume_at: float | None = None,
    ) -> None:
        """Prepare for a run, or keep the steps up to `resume_at` and go on from there."""
        comm = problem.comm
        self._schedule.check(start, end, warn=comm.rank == 0)
        light.check_names([*problem.names, *self.fields])
        self._scene = scene = Scene(problem, "A field of the output", self.needs(problem))
        self._end = end
        path = on_root(comm, f"Opening {self.path}", self._checked_path, FileError)
        self._series = series = _Series(path, problem, self.fields)
        if resume_at is None:
            series.begin()
            for t in self._schedule.at_start(start):
                with scene.at_start(t, initial):
                    series.write(t, initial, expected=1)
        elif on_root(comm, f"Opening {path}", path.exists, FileError):
            series.resume(self._schedule.reach(resume_at))
        else:
            if comm.rank == 0 and self._schedule.began_by(resume_at):
                logger.warning("%s is missing, so it will begin after t = %g.", path, resume_at)
            series.begin()

    def record(self, slab: Slab) -> None:
        """Write what is due in this slab."""
        if self._series is None:
            raise InputError("This Output is not open. Pass it to solve, or call open first.")
        for t in self._schedule.within(slab, self._end):
            expected = self._schedule.remaining(slab, self._end)
            with self._scene.within(slab, min(t, slab.end)):
                self._series.write(t, slab(min(t, slab.end)), expected)
        self._series.publish()

    def close(self) -> None:
        """Tidy up. The files are complete without this, and it does not communicate."""
        if self._series is not None:
            self._series.close()
            self._series = None

    def _checked_path(self) -> Path:
        for file in self.files:
            check_writable(file)
        if self.path.is_file() and _is_mesh_file(self.path):
            raise FileError(
                f"The output would overwrite the mesh {self.path}. Choose another name."
            )
        return self.path.absolute()


def _is_mesh_file(path: Path) -> bool:
    content = path.read_bytes()
    return b"<Topology" in content and b"<Time" not in content


class _Series:
    """The two files during a run. Rank 0 keeps their structure; all ranks write their values."""

    def __init__(self, path: Path, problem: Problem, fields: Mapping[str, Expr]) -> None:
        self._comm = comm = problem.comm
        self._path, self._heavy = path, path.with_suffix(".h5")
        self._sampler = sampler = Sampler(problem.space, fields)
        self._names = [*problem.names, *fields]
        counts = np.array(comm.allgather([len(sampler.points), len(sampler.cells)]))
        self._first_node, self._first_cell = counts[: comm.rank].sum(axis=0).tolist()
        nodes, cells = counts.sum(axis=0).tolist()
        self._layout = heavy.Layout(nodes, cells, sampler.shape.size, sampler.widths)
        self._xml = light.GrowingXml(path, sampler.continuous)
        self._free: deque[heavy.Slot] = deque()
        self._unpublished: list[bytes] = []
        self._target = self._heavy
        self._task = f"Writing {path}"

    def begin(self) -> None:
        """Write the mesh, under another name until the first `publish`."""
        self._target = draft_of(self._heavy)
        points, cells = on_root(
            self._comm, self._task, lambda: heavy.create(self._target, self._layout), FileError
        )
        with together(self._comm, self._task, FileError):
            heavy.write_rows(self._target, self._mesh_rows(points, cells))

    def resume(self, until: float) -> None:
        """Check that the files hold this problem's mesh and fields, and drop the later steps."""
        comm, task = self._comm, f"Continuing {self._path} (move it away to begin a new series)"
        steps = on_root(comm, task, lambda: XdmfFile(self._path).steps(), FileError)
        layout, points, cells, slots = on_root(
            comm, task, lambda: heavy.inspect(self._heavy), FileError
        )
        with together(comm, task, FileError):
            fits = (
                layout == self._layout
                and len(steps) <= len(slots)
                and all(list(fields) == self._names for _, fields in steps)
                and all(heavy.has_rows(self._heavy, *p) for p in self._mesh_rows(points, cells))
            )
        if anywhere(comm, not fits):
            raise FileError(
                f"{self._path} has another mesh, partition or other fields than this run, so it "
                "cannot be continued. Move it away, or choose another name for the output."
            )
        kept = [
            self._step(t, slot) for (t, _), slot in zip(steps, slots, strict=False) if t <= until
        ]
        self._free.extend(slots[len(kept) :])
        with together(comm, self._task, FileError):
            if comm.rank == 0:
                self._xml = light.GrowingXml(self._path, self._sampler.continuous, kept)
                if not kept:
                    self._path.unlink()

    def write(self, t: float, function: fem.Function, expected: int) -> None:
        """Store the values of a step. Readers see it after `publish`."""
        if not self._free:
            self._free += on_root(
                self._comm,
                self._task,
                lambda: heavy.add_batch(self._target, self._layout, expected),
                FileError,
            )
        slot = self._free.popleft()
        with together(self._comm, self._task, FileError):
            values = zip(slot, self._sampler(function), strict=True)
            heavy.write_rows(self._target, [(d, self._first_node, rows) for d, rows in values])
        self._unpublished.append(self._step(t, slot))

    def publish(self) -> None:
        """List the steps that all ranks have stored. The first call replaces earlier output."""
        if self._target == self._heavy and not self._unpublished:
            return
        with together(self._comm, self._task, FileError):
            if self._comm.rank == 0:
                if self._target != self._heavy:
                    self._path.unlink(missing_ok=True)
                    self._target.replace(self._heavy)
                for step in self._unpublished:
                    self._xml.append(step)
        self._target, self._unpublished = self._heavy, []

    def close(self) -> None:
        if self._comm.rank == 0:
            with contextlib.suppress(OSError):  # an error here would reach one rank only
                draft_of(self._heavy).unlink(missing_ok=True)
                self._xml.trim()

    def _mesh_rows(
        self, points: heavy.Dataset, cells: heavy.Dataset
    ) -> list[tuple[heavy.Dataset, int, np.ndarray]]:
        return [
            (points, self._first_node, self._sampler.points.astype("<f8")),
            (cells, self._first_cell, self._sampler.cells.astype("<i8")),
        ]

    def _step(self, t: float, slot: heavy.Slot) -> bytes:
        cell_type = next(name for shape, name, _ in CELL_TYPES if shape == self._sampler.shape)
        return light.step_xml(t, self._heavy.name, cell_type, self._layout, self._names, slot)
