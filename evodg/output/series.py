"""The XDMF and HDF5 files of a time series, while a run writes them."""

import contextlib
from collections import deque
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from dolfinx import fem
from ufl.core.expr import Expr

from evodg.errors import FileError
from evodg.meshes.xdmf_items import CELL_TYPES
from evodg.output import heavy, light
from evodg.output.matching import rows_in_file
from evodg.output.pages import write_rows
from evodg.output.sampling import Sampler
from evodg.problem.problem import Problem
from evodg.runtime.exchange import Fetch, even_share
from evodg.runtime.parallel import anywhere, on_root, together
from evodg.runtime.paths import draft_of, force_to_disk


class Series:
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
        self._reorder: Fetch | None = None
        self._target = self._heavy
        self._task = f"Writing {path}"

    def begin(self) -> None:
        """Write the mesh, under another name until the first `publish`."""
        self._target = draft_of(self._heavy)
        points, cells = on_root(
            self._comm, self._task, lambda: heavy.create(self._target, self._layout), FileError
        )
        write_rows(self._comm, self._task, self._target, self._mesh_rows(points, cells))

    def resume(self, until: float) -> None:
        """Check that the files hold this problem's mesh and fields, and drop the later steps."""
        comm, task = self._comm, f"Continuing {self._path} (move it away to begin a new series)"
        steps = on_root(comm, task, lambda: light.listed_steps(self._path), FileError)
        layout, points, cells, slots = on_root(
            comm, task, lambda: heavy.inspect(self._heavy), FileError
        )
        fits = layout == self._layout and len(steps) <= len(slots)
        fits = fits and all(names == self._names for _, names in steps)
        if not (fits and self._find_nodes(task, points, cells)):
            raise FileError(
                f"{self._path} has another mesh or other fields than this run, so it cannot be "
                "continued. Move it away, or choose another name for the output."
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
            values = self._sampler(function)
        if self._reorder:
            values = [self._reorder(rows) for rows in values]
        parts = [(d, self._first_node, rows) for d, rows in zip(slot, values, strict=True)]
        write_rows(self._comm, self._task, self._target, parts)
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

    def secure(self) -> None:
        """Each node holds back its own writes, so each rank must ask."""
        with together(self._comm, self._task, FileError):
            force_to_disk(self._heavy)
            if self._comm.rank == 0:
                if self._path.exists():  # It does from the first step that is due.
                    force_to_disk(self._path)
                force_to_disk(self._path.parent)

    def close(self) -> None:
        if self._comm.rank == 0:
            with contextlib.suppress(OSError):  # an error here would reach one rank only
                draft_of(self._heavy).unlink(missing_ok=True)
                self._xml.trim()

    def _find_nodes(self, task: str, points: heavy.Dataset, cells: heavy.Dataset) -> bool:
        """Whether the file has this mesh. If other ranks wrote it, later steps keep its order."""
        comm, layout = self._comm, self._layout
        with together(comm, task, FileError):
            is_own = all(heavy.has_rows(self._heavy, *p) for p in self._mesh_rows(points, cells))
        if not anywhere(comm, not is_own):
            return True
        nodes, some = even_share(comm, layout.nodes), even_share(comm, layout.cells)
        with together(comm, task, FileError):
            stored = (
                heavy.read_rows(self._heavy, points, nodes, 3, "<f8"),
                heavy.read_rows(self._heavy, cells, some, layout.nodes_per_cell, "<i8"),
            )
            if not ((stored[1] >= 0) & (stored[1] < layout.nodes)).all():
                raise ValueError("its cells are damaged")
        own = self._sampler.points, self._sampler.cells
        if (wanted := rows_in_file(comm, own, stored)) is None:
            return False
        self._reorder, self._first_node = Fetch(comm, len(own[0]), wanted), nodes.start
        return True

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
