"""Reading the arrays that the ranks of an earlier run have saved."""

import math
import zlib
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any

import numpy as np

from evodg.checkpoints.access import BLOCK, Access
from evodg.checkpoints.file import CheckpointFile, Checksums, bytes_of, size_in_bytes
from evodg.runtime.exchange import even_share


class Parts:
    """The parts of a file of format 2, one from each rank that wrote it.

    Joined along their last axes, the like-named arrays of all parts make one. Each rank of this run
    has an even share of its columns. Making it checks the whole file. It is collective, as are
    the methods that read.
    """

    def __init__(self, file: CheckpointFile, parts: Sequence[dict[str, Any]]) -> None:
        self.file, self.comm, self.count = file, file.comm, len(parts)
        self._parts = parts
        self._own: dict[str, np.ndarray] = {}
        with file.reading():
            self._access = Access(self.comm, file.location, "r")
        try:
            with self.reading():
                if self.count == self.comm.size:
                    self._load_own()
                else:
                    self._check_share()
        except BaseException:
            self.close()
            raise

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Around all reading, which must not communicate. If it fails anywhere, all ranks fail."""
        with self.file.reading(), self._access.serving():
            yield

    def forget_own(self) -> None:
        """Free this rank's part, which was read in the hope that the partition is the same."""
        self._own.clear()

    def close(self) -> None:
        self.forget_own()
        self._access.close()

    def shapes(self, part: int) -> dict[str, tuple[int, ...]]:
        return {name: tuple(shape) for name, (_, shape) in self._parts[part]["arrays"].items()}

    def of_part(self, part: int, name: str) -> np.ndarray:
        """One whole array. It does not communicate, so it belongs inside `reading()`."""
        if part == self.comm.rank and name in self._own:
            return self._own[name]
        dtype, shape, offset = self._find(part, name)
        flat = np.empty(math.prod(shape), dtype)
        self._access.read(bytes_of(flat), offset)
        return flat.reshape(shape)

    def share(self, name: str) -> range:
        """This rank's columns."""
        return even_share(self.comm, int(self._ends(name)[-1]))

    def columns(self, name: str, rows: range | None = None) -> np.ndarray:
        """This rank's share of some rows, as [column, row]. All axes but the last count as one."""
        dtype, shape = self._parts[0]["arrays"][name]
        rows = range(math.prod(shape[:-1])) if rows is None else rows
        share, ends = self.share(name), self._ends(name)
        values = np.empty((len(rows), len(share)), dtype)
        with self.reading():
            first, last = np.searchsorted(ends, [share.start, share.stop - 1], side="right")
            for part in range(first, last + 1) if share else ():
                _, (*_, width), offset = self._find(part, name)
                begin = int(ends[part]) - width
                low, high = max(begin, share.start), min(begin + width, share.stop)
                for row, own in zip(rows, values, strict=True):
                    place = offset + (row * width + low - begin) * values.itemsize
                    self._access.read(bytes_of(own[low - share.start : high - share.start]), place)
        return values.T

    def _ends(self, name: str) -> np.ndarray:
        return np.cumsum([part["arrays"][name][1][-1] for part in self._parts])

    def _find(self, part: int, name: str) -> tuple[str, list[int], int]:
        """The type, the shape and the place in the file."""
        offset = self._parts[part]["offset"]
        for own, (dtype, shape) in self._parts[part]["arrays"].items():
            if own == name and np.dtype(dtype).kind in "biuf":
                return dtype, shape, offset
            offset += size_in_bytes(dtype, shape)
        raise KeyError(name)

    def _load_own(self) -> None:
        """Read this rank's part, and check it meanwhile."""
        part, checksums = self.comm.rank, Checksums()
        with ThreadPoolExecutor(1) as helper:
            for name in self._parts[part]["arrays"]:
                dtype, shape, offset = self._find(part, name)
                content = bytes_of(flat := np.empty(math.prod(shape), dtype))
                for first in range(0, len(content), BLOCK):
                    self._access.read(block := content[first : first + BLOCK], offset + first)
                    helper.submit(checksums.add, block)
                    self._access.release(offset + first, len(block))  # No second copy is cached.
                self._own[name] = flat.reshape(shape)
        if checksums.values != self._parts[part]["checksums"]:
            raise ValueError(f"part {part} fails its checksums")

    def _check_share(self) -> None:
        def check(place: tuple[int, int, int]) -> None:
            offset, size, checksum = place
            self._access.read(block := np.empty(size, np.uint8).data, offset)
            if zlib.crc32(block) != checksum:
                raise ValueError(f"the block at byte {offset} fails its checksum")

        counts = [len(part["checksums"]) for part in self._parts]
        share, first, places = even_share(self.comm, sum(counts)), 0, []
        for part, count in zip(self._parts, counts, strict=True):
            if blocks := range(max(share.start - first, 0), min(share.stop - first, count)):
                size = sum(size_in_bytes(*array) for array in part["arrays"].values())
            for block in blocks:
                start, checksum = block * BLOCK, part["checksums"][block]
                places.append((part["offset"] + start, min(size - start, BLOCK), checksum))
            first += count
        with ThreadPoolExecutor(2) as helpers:  # One sums while the other waits for the disk.
            list((map if self._access.is_remote else helpers.map)(check, places))
