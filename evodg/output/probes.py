"""Point values and functionals of the solution as time series."""

import logging
from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
import ufl
from dolfinx import fem
from numpy.typing import ArrayLike
from ufl.core.expr import Expr

from evodg.errors import FileError, InputError
from evodg.output.fields import Fields
from evodg.output.rows import as_csv, headings, read_rows
from evodg.output.schedule import Schedule
from evodg.problem.conditions import Reaction
from evodg.problem.derived import check_names, checked_fields, follows_run
from evodg.problem.pitfalls import warn_of_frozen_functionals
from evodg.problem.problem import Problem
from evodg.problem.sources import checked_point
from evodg.problem.time.signals import Signal, check_signals, signals_in
from evodg.runtime.arrays import Floats
from evodg.runtime.parallel import on_root, reduced, together
from evodg.runtime.paths import PathLike, as_path, check_writable, force_to_disk, replace_content
from evodg.scheme.derived.fields import Scene
from evodg.scheme.slab import Slab
from evodg.spatial.forms import compile_form
from evodg.spatial.pointwise.expressions import PointValues
from evodg.spatial.pointwise.points import Points
from evodg.spatial.reactions import number_of, shape_of

logger = logging.getLogger(__name__)

Functional: TypeAlias = ufl.Form | Reaction | Callable[..., ufl.Form]


class Probes:
    """Records values at points and functionals, for `solve(probes=...)`; then holds the series.

    Args:
        path: A CSV file, which gets each row as it is computed. None keeps them in memory only.
        points: Coordinates by name, or a list of them, which are then named 0, 1, ...
            All fields are recorded, as "pressure@name", "velocity_x@name" and so on.
        functionals: By name, a bilinear form a for a(U, U), a linear form L for L(U), or a
            function that takes the fields and gives an integral. Forms may contain all that
            `fields` may. Or a `Reaction`, as "force_x" and so on; at the start it is the
            limit from the right.
        every, times, fields: As for `Output`.

    `probes[name]` is an array over `probes.times`, on all ranks, for each of `probes.columns`.
    `probes["velocity@name"]` has all components.
    """

    def __init__(
        self,
        path: PathLike | None = None,
        points: Mapping[str, ArrayLike] | Iterable[ArrayLike] = (),
        functionals: Mapping[str, Functional] | None = None,
        every: int = 1,
        times: Iterable[float] | None = None,
        *,
        fields: Mapping[str, Expr] | None = None,
    ) -> None:
        self.path = None if path is None else as_path("path", path)
        self.files = () if self.path is None else (self.path,)
        self._points = _named_points(points)
        if not isinstance(functionals, Mapping | None):
            raise InputError("functionals must map names to forms, as in {'energy': M0}.")
        self._functionals = {str(name): form for name, form in (functionals or {}).items()}
        if not self._points and not self._functionals:
            raise InputError("Probes has nothing to record. Give it points or functionals.")
        self.fields = checked_fields(fields)
        if self.fields and not self._points:
            raise InputError("Probes records fields at points. Give it points=.")
        self._is_prepared = False
        self._schedule = Schedule.of(every, times)
        self.columns: list[str] = []
        self._places: dict[str, int | slice] = {}
        self._rows: list[Floats] = []
        self._saved: int | None = None  # how many rows the file has, once it is this run's

    @property
    def times(self) -> Floats:
        return np.array([row[0] for row in self._rows])

    def __getitem__(self, column: str) -> Floats:
        if column not in self._places:
            raise InputError(f"There is no series {column!r}, only {self.columns}.")
        return np.array([row[self._places[column]] for row in self._rows])

    def needs(self, problem: Problem) -> list[Expr | ufl.Form | Reaction]:
        """The expressions, forms and reactions that a run must provide for."""
        check_names(problem, self.fields)
        self._problem, self._fields = problem, Fields(problem.space)
        self._is_prepared = True
        self._signals: list[Signal] = []
        given = self._functionals.items()
        self._reactions = {n: number_of(problem, f) for n, f in given if isinstance(f, Reaction)}
        self._integrals = {n: self._integral(n, f) for n, f in given if n not in self._reactions}
        return [*self.fields.values(), *(self._integrals.get(name, f) for name, f in given)]

    @property
    def statements(self) -> dict[str, Any]:
        """What each name stands for. It follows `needs`."""
        points = {f"@{name}": point.tolist() for name, point in self._points.items()}
        return points | self.fields | self._integrals | self._reactions

    def open(
        self,
        problem: Problem,
        initial: fem.Function,
        start: float,
        end: float,
        resume_at: float | None = None,
    ) -> None:
        """Find the points and compile the forms; keep the rows up to `resume_at`."""
        if not (self._is_prepared and self._problem is problem):
            self.needs(problem)
        self._end = end
        self._schedule.check(start, end, warn=problem.comm.rank == 0)
        self._name_columns(problem)
        points = {f"The probe {name!r}": point for name, point in self._points.items()}
        self._at_points = Points(problem.mesh, points) if points else None
        fields, forms = self.fields.items(), self._integrals
        places = self._at_points
        self._derived = [PointValues(*f, problem.mesh, places) for f in fields] if places else []
        moving = [form for form in forms.values() if follows_run(problem, form)]
        self._scene = Scene(problem, "A field of the probes", [*self.fields.values(), *moving])
        warn_of_frozen_functionals(problem, list(forms.values()))
        self._forms = [
            compile_form(f"the functional {name!r}", form, problem.comm)
            for name, form in forms.items()
        ]
        self._rows, self._saved = [], None
        if (path := self.path) is not None:
            on_root(problem.comm, f"Opening {path}", lambda: check_writable(path), FileError)
        if resume_at is None:
            for t in self._schedule.at_start(start):
                with self._scene.at_start(t, initial):
                    self._rows.append(self._measure(t, initial))
            return
        rows = on_root(problem.comm, f"Continuing {path}", self._earlier_rows, FileError)
        self._rows = [row for row in rows if row[0] <= self._schedule.reach(resume_at)]
        self._save()

    def record(self, slab: Slab) -> None:
        """Measure and save what is due in this slab."""
        for row in self._rows if slab.index == 0 else ():
            self._add_reactions(row, slab, slab.start)
        for t in self._schedule.within(slab, self._end):
            with self._scene.within(slab, inside := min(t, slab.end)):
                row = self._measure(t, slab(inside))
            self._add_reactions(row, slab, inside)
            self._rows.append(row)
        self._save()

    def secure(self) -> None:
        """Put the rows so far on disk."""
        if self.path is not None:
            with together(self._problem.comm, f"Writing {self.path}", FileError):
                if self._problem.comm.rank == 0:
                    force_to_disk(self.path)
                    force_to_disk(self.path.parent)

    def close(self) -> None:
        """Release the forms; the series stay."""
        self._forms, self._derived, self._at_points, self._is_prepared = [], [], None, False

    def _name_columns(self, problem: Problem) -> None:
        columns, vectors = ["t"], {}

        def add(name: str, place: str, shape: tuple[int, ...]) -> None:
            first, axes = len(columns), "xyz" if max(shape, default=0) <= 3 else range(max(shape))
            for index in np.ndindex(shape):
                component = "".join(str(axes[i]) for i in index)
                columns.append(f"{name}_{component}{place}" if shape else name + place)
            if shape:
                vectors[name + place] = slice(first, len(columns))

        fields = dict(zip(problem.names, self._fields.expressions, strict=True)) | self.fields
        for point in self._points:
            for name, field in fields.items():
                add(name, f"@{point}", field.ufl_shape)
        for name, given in self._functionals.items():
            add(name, "", shape_of(problem, given) if isinstance(given, Reaction) else ())
        self.columns = columns
        self._places = {**vectors, **{column: i for i, column in enumerate(columns)}}
        if len(self._places) < len(columns) + len(vectors):
            raise InputError(f"Two columns have the same name in {columns}. Rename one.")

    def _integral(self, name: str, functional: Functional) -> ufl.Form:
        state, comm, task = self._fields.function, self._problem.comm, f"The functional {name!r}"
        with together(comm, task, InputError):
            form = functional
            if not isinstance(form, ufl.Form) and callable(form):
                form = form(*self._fields.expressions)
            if not isinstance(form, ufl.Form):
                raise InputError(f"{task} is no UFL form. Multiply it by a measure, such as dx.")
            arguments = form.arguments()
            if any(argument.ufl_function_space() != state.function_space for argument in arguments):
                raise InputError(f"{task} has a trial or test function of another space.")
            self._signals += signals_in(form)
            if any(signal.time is not self._problem.time for signal in self._signals):
                raise InputError(f"{task} has a Signal of t, so it needs Problem(time=t).")
            return ufl.replace(form, dict.fromkeys(arguments, state)) if arguments else form

    def _measure(self, t: float, function: fem.Function) -> Floats:
        self._fields.load(function)
        row = np.full(len(self.columns), float(t))
        if self._at_points is not None:
            own = self._at_points.values(sum(self._fields.parts, []))
            values = np.hstack([own, *(field() for field in self._derived)])
            row[1 : 1 + values.size] = values.ravel()
        if self._forms:
            places = [self.columns.index(name) for name in self._integrals]
            row[places] = reduced(self._problem.comm, self._assembled(t))
        for name in self._reactions:
            row[self._places[name]] = np.nan  # until there is a slab
        return row

    def _add_reactions(self, row: Floats, slab: Slab, t: float) -> None:
        for name, number in self._reactions.items():
            row[self._places[name]] = slab.reaction(number, t).squeeze()

    def _assembled(self, t: float) -> Floats:
        problem = self._problem
        before = 0.0 if problem.time is None else float(problem.time.value)
        problem.set_time(t)
        try:
            with together(problem.comm, "Evaluating the functionals", InputError):
                check_signals(self._signals)
            return np.array([fem.assemble_scalar(form) for form in self._forms])
        finally:
            problem.set_time(before)

    def _save(self) -> None:
        """Replace the file at the first call, and append to it afterwards."""
        if self.path is None or self._saved == len(self._rows):
            return
        with together(self._problem.comm, f"Writing {self.path}", FileError):
            if self._problem.comm.rank == 0:
                if self._saved is None:
                    replace_content(self.path, as_csv([headings(self.columns), *self._rows]))
                else:
                    with self.path.open("ab") as file:
                        file.write(as_csv(self._rows[self._saved :]))
        self._saved = len(self._rows)

    def _earlier_rows(self) -> list[Floats]:
        if self.path is None or not self.path.exists():
            logger.warning("The probes have no file of earlier rows, so they begin at the restart.")
            return []
        return read_rows(self.path, self.columns)


def _named_points(points: Any) -> dict[str, Floats]:
    if not isinstance(points, Iterable):
        raise InputError(f"points must be a list of points, or map names to them, not {points!r}.")
    pairs = points.items() if isinstance(points, Mapping) else enumerate(points)
    return {str(name): checked_point(f"The point {name!r}", point) for name, point in pairs}
