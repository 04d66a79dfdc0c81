"""The solution as an XDMF time series for ParaView and PyVista."""

import logging
from collections.abc import Iterable, Mapping
from pathlib import Path

from dolfinx import fem
from ufl.core.expr import Expr

from evodg.errors import FileError, InputError
from evodg.output import light
from evodg.output.schedule import Schedule
from evodg.output.series import Series
from evodg.problem.derived import check_names, checked_fields
from evodg.problem.problem import Problem
from evodg.runtime.parallel import on_root
from evodg.runtime.paths import PathLike, as_path, check_writable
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
        self._series: Series | None = None

    def needs(self, problem: Problem) -> list[Expr]:
        """The expressions that a run must provide for."""
        check_names(problem, self.fields)
        return list(self.fields.values())

    @property
    def statements(self) -> dict[str, Expr]:
        """What each name stands for."""
        return self.fields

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
        self._series = series = Series(path, problem, self.fields)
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

    def secure(self) -> None:
        """Put the steps so far on disk."""
        if self._series is not None:
            self._series.secure()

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
