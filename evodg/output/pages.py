"""All ranks writing to one file at once, so that no two of them touch the same page.

An NFS client caches whole pages, and may write back bytes that it has not changed. So a rank
writes only the pages that it fills, and leaves the ragged ends to rank 0. Each closes the file
before the ranks go on, which is when NFS promises that others will see its bytes.
"""

import mmap
import struct
from collections.abc import Iterator, Sequence
from pathlib import Path

from mpi4py import MPI

import numpy as np

from evodg.errors import FileError
from evodg.output.heavy import Dataset
from evodg.runtime.parallel import reduced, together
from evodg.runtime.paths import write_at

Piece = tuple[int, memoryview]  # a place in the file, and the bytes for it
_HEADER = struct.Struct("<qq")  # the place and the length of a piece in a message


def write_rows(
    comm: MPI.Comm, task: str, path: Path, parts: Sequence[tuple[Dataset, int, np.ndarray]]
) -> None:
    """Put this rank's rows into datasets, each from a given first row on. Collective."""
    pieces = [
        (dataset.offset + first * rows[0].nbytes, np.ascontiguousarray(rows).data.cast("B"))
        for dataset, first, rows in parts
        if rows.size
    ]
    if comm.size > 1:
        pieces = _by_pages(comm, pieces)
    with together(comm, task, FileError), path.open("r+b", buffering=0) as file:
        for offset, content in pieces:
            write_at(file.fileno(), content, offset)


def _by_pages(comm: MPI.Comm, pieces: list[Piece]) -> list[Piece]:
    page, whole, ends = int(reduced(comm, mmap.PAGESIZE, MPI.MAX)), [], bytearray()
    for offset, content in pieces if comm.rank else ():
        first = min(-offset % page, len(content))
        last = max(len(content) - (offset + len(content)) % page, first)
        whole.append((offset + first, content[first:last]))
        for place, end in (offset, content[:first]), (offset + last, content[last:]):
            ends += _HEADER.pack(place, len(end)) + end
    lengths = np.zeros(comm.size, np.int64)
    comm.Gather(np.array(len(ends), np.int64), lengths)
    gathered = np.empty(lengths.sum(), np.uint8)
    comm.Gatherv(np.frombuffer(ends, np.uint8), [gathered, lengths])
    return whole if comm.rank else [*pieces, *_unpacked(gathered.data)]


def _unpacked(message: memoryview) -> Iterator[Piece]:
    while message:
        place, length = _HEADER.unpack_from(message)
        yield place, message[_HEADER.size :][:length]
        message = message[_HEADER.size + length :]
