"""The checkpoint file: each rank's arrays as raw bytes, and then a zip archive with the manifest.

All ranks write at once. Each part begins on a page of its own, since NFS caches whole pages, and
a rank opens the file only after rank 0 has made it, and closes it before rank 0 completes it.
"""

import glob
import json
import math
import mmap
import os
import secrets
import zipfile
import zlib
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

from mpi4py import MPI

import numpy as np

from evodg.checkpoints.access import BLOCK, Access
from evodg.errors import CheckpointError
from evodg.runtime.exchange import first_of
from evodg.runtime.parallel import on_root, reduced, together
from evodg.runtime.paths import check_writable, force_to_disk

FORMAT = 2
_WINDOW = 2**25  # After so many bytes, the system is told that it need not keep them.
_KIND = "evodg checkpoint"
_MANIFEST = "manifest.json"
_TOKEN_BYTES = 4


class Entry(NamedTuple):
    """An array to be saved, as pieces that follow each other, so that none need be copied."""

    dtype: str
    shape: tuple[int, ...]
    pieces: Sequence[np.ndarray]

    @classmethod
    def of(cls, values: np.ndarray | Sequence[np.ndarray]) -> "Entry":
        if isinstance(values, Sequence) and values:
            return cls(values[0].dtype.str, (len(values), *values[0].shape), values)
        array = np.asarray(values)
        return cls(array.dtype.str, array.shape, [array])


class Checksums:
    """The CRC-32 of each block of a stream of bytes."""

    def __init__(self) -> None:
        self.values: list[int] = []
        self._room = 0

    def add(self, *pieces: memoryview) -> None:
        for left in pieces:
            while left:
                if not self._room:
                    self.values.append(0)
                    self._room = BLOCK
                head, left = left[: self._room], left[self._room :]
                self.values[-1] = zlib.crc32(head, self.values[-1])
                self._room -= len(head)


def bytes_of(array: np.ndarray) -> memoryview:
    return np.ascontiguousarray(array).reshape(-1).view(np.uint8).data


def size_in_bytes(dtype: str, shape: Sequence[int]) -> int:
    return np.dtype(dtype).itemsize * math.prod(shape)


class CheckpointFile:
    """One file, which a complete draft replaces in one step. Collective but for `damaged`."""

    def __init__(self, path: Path, comm: MPI.Comm) -> None:
        self.path, self.comm = path, comm
        self.location: Path = comm.bcast(path.resolve())

    def prepare(self) -> None:
        """Refuse a path that cannot be written, and clear away the drafts of killed runs."""

        def clear() -> None:
            check_writable(self.location, CheckpointError)
            pattern = f".{glob.escape(self.location.name)}.{'[0-9a-f]' * 2 * _TOKEN_BYTES}.draft"
            for draft in self.location.parent.glob(pattern):
                draft.unlink(missing_ok=True)

        on_root(self.comm, f"Preparing {self.path}", clear, CheckpointError)

    def read_manifest(self) -> dict[str, Any] | None:
        """None if there is no file."""

        def read() -> dict[str, Any] | None:
            if not self.location.exists():
                return None
            try:
                with zipfile.ZipFile(self.location) as archive:
                    manifest = json.loads(archive.read(_MANIFEST))
                if manifest["kind"] != _KIND:
                    raise ValueError("it is no checkpoint")
                is_newer = manifest["format"] > FORMAT
            except PermissionError:
                raise
            except Exception as error:
                raise self.damaged(error) from error
            if is_newer:
                raise CheckpointError(
                    f"The checkpoint {self.path} has format {manifest['format']}, and this evodg "
                    f"reads formats up to {FORMAT}. Upgrade evodg."
                )
            return manifest

        return on_root(self.comm, f"Reading {self.path}", read, CheckpointError)

    @contextmanager
    def drafted(self, manifest: dict[str, Any], entries: Mapping[str, Entry]) -> Iterator[None]:
        """Put these arrays of each rank on disk. After the block they replace the checkpoint."""
        comm = self.comm
        size = sum(size_in_bytes(entry.dtype, entry.shape) for entry in entries.values())
        page = int(reduced(comm, mmap.PAGESIZE, MPI.MAX))
        room = -(-size // page) * page
        offset, end = first_of(comm, room), comm.allreduce(room)
        with self._draft(end) as draft:
            with self._writing():
                access = Access(comm, draft, "r+")
            with self._writing(), closing(access), access.serving():
                checksums = _write_part(access, offset, entries)
            arrays = {name: [entry.dtype, entry.shape] for name, entry in entries.items()}
            parts = comm.gather({"offset": offset, "arrays": arrays, "checksums": checksums})
            with self._writing():
                if comm.rank == 0:
                    header = {"kind": _KIND, "format": FORMAT}
                    _append_manifest(draft, end, header | manifest | {"parts": parts})
            yield
            with self._writing():
                if comm.rank == 0:
                    os.replace(draft, self.location)
                    force_to_disk(self.location.parent)

    @contextmanager
    def reading(self) -> Iterator[None]:
        """If the block fails on any rank, all report a damaged file. It must not communicate."""
        with together(self.comm, f"Reading {self.path}", CheckpointError):
            try:
                yield
            except (MemoryError, CheckpointError):
                raise
            except Exception as error:
                raise self.damaged(error) from error

    def damaged(self, cause: Exception) -> CheckpointError:
        return CheckpointError(
            f"The checkpoint {self.path} is damaged, or is no checkpoint ({type(cause).__name__}: "
            f"{cause}). It was left untouched: move it away to start afresh."
        )

    @contextmanager
    def _draft(self, size: int) -> Iterator[Path]:
        """A new file. An NFS client could take a name that was used before for the checkpoint."""
        token = self.comm.bcast(secrets.token_hex(_TOKEN_BYTES))
        draft = self.location.with_name(f".{self.location.name}.{token}.draft")
        try:
            with self._writing():
                if self.comm.rank == 0:
                    with draft.open("xb") as file:
                        file.truncate(size)
            yield draft
        finally:
            if self.comm.rank == 0:
                with suppress(OSError):
                    draft.unlink()

    @contextmanager
    def _writing(self) -> Iterator[None]:
        with together(self.comm, f"Writing the checkpoint {self.path}", CheckpointError):
            try:
                yield
            except OSError as error:
                raise CheckpointError(
                    f"The checkpoint {self.path} could not be written: {error}. The last good one "
                    "is kept: make room, and run again."
                ) from error


def _write_part(access: Access, offset: int, entries: Mapping[str, Entry]) -> list[int]:
    """Returns the checksums, which take about as long as a fast disk, and are made meanwhile."""
    pieces = [bytes_of(piece) for entry in entries.values() for piece in entry.pieces]
    checksums, done, released = Checksums(), 0, 0
    with ThreadPoolExecutor(1) as helper:
        summing = helper.submit(checksums.add, *pieces)
        for block in (p[i : i + BLOCK] for p in pieces for i in range(0, len(p), BLOCK)):
            access.write(block, offset + done)
            if (done := done + len(block)) >= released + _WINDOW:
                # The disk begins early, and the page cache does not grow by a second copy.
                access.release(offset, released := done)
        access.force_to_disk()
    summing.result()
    return checksums.values


def _append_manifest(path: Path, offset: int, manifest: dict[str, Any]) -> None:
    with path.open("r+b") as file:
        file.seek(offset)
        with zipfile.ZipFile(file, "w") as archive:
            archive.writestr(_MANIFEST, json.dumps(manifest))
        file.flush()
        os.fsync(file.fileno())
