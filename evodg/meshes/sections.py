"""The $Name ... $EndName sections of a Gmsh file, and the numbers in them."""

import codecs
import re
import warnings
from typing import Literal

import numpy as np

from evodg.errors import FileError
from evodg.runtime.arrays import Floats, Indices

ByteOrder = Literal["<", ">", None]  # None for text

_HEADING = re.compile(rb"\$(\w+)[ \t]*(\r\n|\n|\r|\Z)")


def without_byte_order_mark(content: bytes) -> bytes:
    """Text that an editor saved as UTF-16, or as UTF-8 with a mark, in plain UTF-8."""
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return content.decode("utf-16").encode()
    return content.removeprefix(codecs.BOM_UTF8)


def sections(content: bytes) -> dict[str, list[bytes]]:
    """The bodies of the sections of each name."""
    content = without_byte_order_mark(content)
    if re.search(rb"\$MeshFormat\s+\S+\s+0\s", content):
        content = content.replace(b"\r", b"\n")
    found: dict[str, list[bytes]] = {}
    position = 0
    while heading := _HEADING.search(content, position):
        name, closing = heading[1].decode(), b"$End" + heading[1]
        end = content.find(closing, heading.end())
        if end < 0:
            raise FileError(f"it is truncated: ${name} has no $End{name}")
        found.setdefault(name, []).append(content[heading.end() : end])
        position = end + len(closing)
    if "MeshFormat" in found:
        found["MeshFormat"][0] = found["MeshFormat"][0].lstrip()
    return found


def parse_numbers(text: str | bytes) -> Floats:
    """The numbers in a text. Anything else in it is a ValueError."""
    if not text.strip():
        return np.empty(0)
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # NumPy before 2.3 only warns, and stops at the bad word
        try:
            return np.fromstring(text, sep=" ")
        except DeprecationWarning as warning:
            raise ValueError(str(warning)) from None


class Numbers:
    """Reads the numbers of a section in turn."""

    def __init__(self, name: str, body: bytes, byte_order: ByteOrder, size_bytes: int) -> None:
        self._name, self._body = name, body
        self._byte_order, self._size_bytes = byte_order, size_bytes
        self._position = 0
        self.is_binary = byte_order is not None
        try:
            self._parsed = parse_numbers(b"" if self.is_binary else body)
        except ValueError:
            word = next((word for word in body.split() if not _is_number(word)), b"")
            shown = word[:40].decode(errors="replace")
            raise FileError(f"${name} has {shown!r} where a number should be") from None

    def damaged(self) -> FileError:
        return FileError(f"${self._name} is damaged: it does not hold what its counts announce")

    def floats(self, count: int) -> Floats:
        return self._take(count, "f8").astype(np.float64)

    def ints(self, count: int) -> Indices:
        return self._whole(self._take(count, "i4"))

    def sizes(self, count: int) -> Indices:
        return self._whole(self._take(count, f"u{self._size_bytes}"))

    def count(self) -> int:
        return int(self.sizes(1)[0])

    def count_in_text(self) -> int:
        """The count that opens a section of format 2, where it is text in binary files too."""
        if not self.is_binary:
            return self.count()
        self._position = self._body.index(b"\n") + 1
        return int(self._body[: self._position])

    def tagged_points(self, count: int) -> tuple[Indices, Floats]:
        """Rows of one integer and three coordinates."""
        if not self.is_binary:
            rows = self.floats(4 * count).reshape(count, 4)
            return self._whole(rows[:, 0]), rows[:, 1:]
        records = self._take(count, "i4,(3,)f8")
        return self._whole(records["f0"]), records["f1"].astype(np.float64)

    def remaining_ints(self) -> Indices:
        if self.is_binary:
            return self.ints((len(self._body) - self._position) // 4)
        return self.ints(len(self._parsed) - self._position)

    def finish(self) -> None:
        """Refuse numbers that are left over."""
        left = self._body[self._position :].strip() if self.is_binary else None
        if left or len(self._parsed) > self._position:
            raise self.damaged()

    def _take(self, count: int, code: str) -> np.ndarray:
        start = self._position
        if self._byte_order is None:
            self._position += count
            if not start <= self._position <= len(self._parsed):
                raise self.damaged()
            return self._parsed[start : self._position]
        dtype = np.dtype(code).newbyteorder(self._byte_order)
        self._position += count * dtype.itemsize
        if not start <= self._position <= len(self._body):
            raise self.damaged()
        return np.frombuffer(self._body, dtype, count, start)

    def _whole(self, values: np.ndarray) -> Indices:
        with np.errstate(invalid="ignore"):
            whole = values.astype(np.int64)
        if (whole != values).any():
            raise self.damaged()
        return whole


def _is_number(word: bytes) -> bool:
    try:
        float(word)
    except ValueError:
        return False
    return True
