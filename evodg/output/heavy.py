"""An HDF5 file of time steps that all ranks fill at once, and that a kill cannot damage.

HDF5 is not safe against a kill while it changes its own structure. So the datasets are laid out
in batches ahead of time, and a step is only raw bytes at known offsets. A new batch goes after the
end of the file and into a group that was left empty for it. These groups share the first page of
the file with the superblock, so that one atomic write of that page adds the whole batch.
"""

import io
import os
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from evodg.errors import FileError
from evodg.runtime.paths import write_at

PAGE = 4096
BATCHES = 24  # their empty groups fit the page; batch b holds at least 2^b steps
_FORMAT = ("v108", "v108")  # its groups are small, and it does not mark a file as being open


class Dataset(NamedTuple):
    name: str
    offset: int  # of its first byte in the file


# The dataset of each field in one step.
Slot = list[Dataset]


class Layout(NamedTuple):
    """The sizes of the arrays in a file."""

    nodes: int
    cells: int
    nodes_per_cell: int
    widths: tuple[int, ...]  # the number of components of each field

    def field_shape(self, width: int) -> tuple[int, ...]:
        """VTK takes a field that is no scalar, vector or tensor only as a matrix at each node."""
        return (self.nodes, width) if width in (1, 3, 9) else (self.nodes, width, 1)


def create(path: Path, layout: Layout) -> tuple[Dataset, Dataset]:
    """Start a file, with room for the points and the cells."""
    with path.open("w+b") as raw, h5py.File(raw, "w", libver=_FORMAT) as file:
        properties = h5py.h5p.create(h5py.h5p.GROUP_CREATE)
        properties.set_obj_track_times(False)
        batches = [h5py.h5g.create(file.id, None, gcpl=properties) for _ in range(BATCHES)]
        for number, batch in enumerate(batches):
            file[f"steps{number}"] = h5py.Group(batch)
        return (
            _allocate(file, "points", (layout.nodes, 3), "<f8"),
            _allocate(file, "cells", (layout.cells, layout.nodes_per_cell), "<i8"),
        )


def add_batch(path: Path, layout: Layout, expected: int) -> list[Slot]:
    """Make room for about `expected` more steps. Unused room takes no space on most disks."""
    with _FirstPageLast(path) as raw:
        with h5py.File(raw, "r+", libver=_FORMAT) as file:
            sizes = [len(file[f"steps{b}"]) // len(layout.widths) for b in range(BATCHES)]
            if all(sizes):
                raise FileError(f"{path} is full with {sum(sizes)} steps. Write fewer with every=.")
            number, first = sizes.index(0), sum(sizes)
            count = min(max(expected, 2**number), max(64, first))
            group = file[f"steps{number}"]
            slots = [
                [
                    _allocate(group, f"{step}_{field}", layout.field_shape(width), "<f8")
                    for field, width in enumerate(layout.widths)
                ]
                for step in range(first, first + count)
            ]
        raw.commit()
    return slots


def inspect(path: Path) -> tuple[Layout, Dataset, Dataset, list[Slot]]:
    """The layout of an existing file, its points and cells, and all of its slots."""
    with path.open("rb") as raw, h5py.File(raw, "r") as file:
        slots: dict[int, Slot] = {}
        for number in range(BATCHES):
            group = file[f"steps{number}"]
            for name in sorted(group, key=lambda name: [int(i) for i in name.split("_")]):
                slots.setdefault(int(name.split("_")[0]), []).append(_locate(group[name]))
        widths = tuple(file[dataset.name].shape[1] for dataset in slots[0])
        cells, nodes_per_cell = file["cells"].shape
        layout = Layout(len(file["points"]), cells, nodes_per_cell, widths)
        return layout, _locate(file["points"]), _locate(file["cells"]), list(slots.values())


def read_rows(path: Path, dataset: Dataset, rows: range, width: int, dtype: Any) -> np.ndarray:
    offset = dataset.offset + rows.start * width * np.dtype(dtype).itemsize
    return np.fromfile(path, dtype, len(rows) * width, offset=offset).reshape(len(rows), width)


def has_rows(path: Path, dataset: Dataset, first: int, rows: np.ndarray) -> bool:
    """Whether a dataset holds `rows` from its row `first` on, but for rounding."""
    if not rows.size:
        return True
    stored = read_rows(path, dataset, range(first, first + len(rows)), rows.shape[1], rows.dtype)
    return bool(abs(stored - rows).max() <= 1e-12 * abs(rows).max())


def _allocate(group: h5py.Group, name: str, shape: tuple[int, ...], dtype: str) -> Dataset:
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_alloc_time(h5py.h5d.ALLOC_TIME_EARLY)
    properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
    properties.set_obj_track_times(False)
    kind, space = h5py.h5t.py_create(np.dtype(dtype)), h5py.h5s.create_simple(shape)
    dataset = h5py.h5d.create(group.id, name.encode(), kind, space, dcpl=properties)
    return Dataset(f"{group.name.rstrip('/')}/{name}", dataset.get_offset())


def _locate(dataset: h5py.Dataset) -> Dataset:
    return Dataset(dataset.name, dataset.id.get_offset())


class _FirstPageLast(io.FileIO):
    """A file for h5py whose first page changes only in memory until `commit`."""

    def __init__(self, path: Path) -> None:
        super().__init__(path, "r+")
        self._page = bytearray(os.pread(self.fileno(), PAGE, 0))

    def readinto(self, buffer: Any) -> int:
        start, count = self.tell(), super().readinto(buffer) or 0
        held = self._page[start : start + count]
        memoryview(buffer).cast("B")[: len(held)] = held
        return count

    def write(self, buffer: Any) -> int:
        start, content = self.tell(), bytes(buffer)
        held = content[: max(0, PAGE - start)]
        self._page[start : start + len(held)] = held
        write_at(self.fileno(), content[len(held) :], start + len(held))
        self.seek(start + len(content))
        return len(content)

    def commit(self) -> None:
        os.fsync(self.fileno())  # After a power cut, the page must not point to what was lost.
        write_at(self.fileno(), bytes(self._page), 0)
