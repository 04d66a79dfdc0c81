"""A text file's lines, whatever wrote it."""

import codecs
import os
import re

from evodg.errors import FileError, InputError

SIZE_LIMIT = 16 * 2**20  # bytes

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_OTHER_FORMATS = {
    b"\x1f\x8b": "compressed with gzip",
    b"%PDF-": "a PDF document",
    b"\x89HDF": "an HDF5 file",
    b"\x93NUMPY": "a NumPy array",
}
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\u2060]")
_CONTROL = re.compile("[\x00-\x08\x0e-\x1a]")


def read_bytes(path: str) -> bytes:
    try:
        with open(os.path.expanduser(path), "rb") as file:
            content = file.read(SIZE_LIMIT + 1)
    except OSError as error:
        raise FileError(f"Cannot read {path}: {error.strerror}.") from error
    if len(content) > SIZE_LIMIT:
        raise FileError(
            f"{path} is larger than {SIZE_LIMIT >> 20} MiB, the limit for a table. Thin it out "
            "(twenty rows a decade are plenty), or load it yourself and pass the arrays."
        )
    return content


def lines_of(path: str, content: bytes, encoding: str | None) -> list[str]:
    """The file's lines, without their ends and without invisible marks."""
    for signature, kind in _OTHER_FORMATS.items():
        if content.startswith(signature):
            raise FileError(f"{path} is {kind}, not a text table. Save the table as CSV.")
    try:
        text = content.decode(encoding or _detect_encoding(content))
    except LookupError as error:
        raise InputError(f"encoding must name a text encoding, not {encoding!r}.") from error
    except UnicodeError as error:
        raise FileError(
            f"{path} is damaged, or has another encoding ({error}). Pass encoding=, or save it "
            "again as UTF-8."
        ) from error
    text = _INVISIBLE.sub("", text).rstrip("\x00\x1a")  # padding, and the end mark of DOS
    text = re.sub("\r*\n|[\r\u2028\u2029]", "\n", text)
    if control := _CONTROL.search(text):
        line = text.count("\n", 0, control.start()) + 1
        raise FileError(f"{path}, line {line}: binary data, not text. Save the table as CSV.")
    return text.split("\n")


def _detect_encoding(content: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if content.startswith(mark):
            return encoding
    # Digits in UTF-16 have a zero in every other byte.
    head = content[:4096].rstrip(b"\x00")
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    # Code pages agree on numbers: a wrong guess can garble a heading, never a value.
    for encoding in ("utf-8", "cp1252"):
        try:
            content.decode(encoding)
        except UnicodeDecodeError:
            continue
        return encoding
    return "latin-1"
