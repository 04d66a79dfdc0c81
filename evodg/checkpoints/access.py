"""A file's bytes on every rank. Rank 0 reads and writes for those whose nodes do not see it."""

import io
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mpi4py import MPI

from evodg.runtime.parallel import reduced
from evodg.runtime.paths import write_at

BLOCK = 2**22  # The bytes that have one checksum, and the most in one message.
_TAIL = 256  # A checkpoint's last bytes hold its manifest's checksum, which covers all the others.


class Access:
    """The file that rank 0 has at `path`. Opening it does not communicate, and fails only there.

    Attributes:
        is_remote: Whether this rank goes through rank 0, which it cannot do from other threads.
        size: That of a file that is read. Both are known while it is `serving`.
    """

    def __init__(self, comm: MPI.Comm, path: Path, mode: str) -> None:
        self._comm, self._line, self.is_remote, self.size = comm, comm, False, 0
        self._stream: io.FileIO | None = None
        self._mark: tuple[int, bytes] | None = None
        self._clients: int | None = None  # the number of remote ranks
        try:
            self._stream = stream = io.FileIO(path, mode)
            # A node's own disk may hold an older checkpoint of this name. A draft's name is new.
            size = 0 if stream.writable() else os.fstat(stream.fileno()).st_size
            self._mark = size, os.pread(stream.fileno(), min(_TAIL, size), max(size - _TAIL, 0))
        except OSError:
            if comm.rank == 0:
                raise

    @contextmanager
    def serving(self) -> Iterator[None]:
        """Around all reading and writing. Collective, and the block must not communicate."""
        comm = self._comm
        if self._clients is None:
            mark = comm.bcast(self._mark)
            self.size, self.is_remote = mark[0], mark != self._mark
            self._clients = int(reduced(comm, self.is_remote))
        if not (clients := self._clients):
            yield
            return
        self._line = comm.Dup()  # The user's own messages may be under way.
        try:
            yield
        finally:
            if self.is_remote:
                self._line.send(None, 0)
            while clients and comm.rank == 0:
                clients -= not self._answer()
            self._line.Free()

    def read(self, left: memoryview, offset: int) -> None:
        """Fill `left` with the bytes from `offset` on."""
        while left:
            if self.is_remote:
                count = min(len(left), BLOCK)
                left[:count] = self._ask(offset, count)
            elif not (count := os.preadv(self._descriptor, [left], offset)):
                raise EOFError("it ends too early")
            left, offset = left[count:], offset + count

    def write(self, block: memoryview | bytes, offset: int) -> None:
        if self.is_remote:
            self._ask(offset, bytes(block))
        else:
            write_at(self._descriptor, block, offset)

    def release(self, offset: int, length: int) -> None:
        """Tell the system that it need not keep these bytes."""
        with suppress(AttributeError, OSError):  # It is mere advice, which macOS does not take.
            if not self.is_remote:
                os.posix_fadvise(self._descriptor, offset, length, os.POSIX_FADV_DONTNEED)

    def force_to_disk(self) -> None:
        """What this rank has written itself."""
        if not self.is_remote:
            os.fsync(self._descriptor)

    def close(self) -> None:
        if self._stream:
            self._stream.close()

    @property
    def _descriptor(self) -> int:
        assert self._stream
        return self._stream.fileno()

    def _ask(self, offset: int, wish: int | bytes) -> bytes:
        """Have rank 0 read so many bytes, or write these."""
        self._line.send((offset, wish), 0)
        if isinstance(answer := self._line.recv(source=0), Exception):
            raise answer
        return answer

    def _answer(self) -> bool:
        """Serve the next rank that asks. False if it only says that it is done."""
        status = MPI.Status()
        if (request := self._line.recv(status=status)) is None:
            return False
        offset, wish = request
        answer: bytearray | Exception = bytearray()
        try:
            if isinstance(wish, bytes):
                self.write(wish, offset)
            else:
                self.read(memoryview(answer := bytearray(wish)), offset)
        except Exception as error:
            answer = error
        self._line.send(answer, status.source)
        return True
