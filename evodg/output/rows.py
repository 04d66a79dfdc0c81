"""The CSV file of the probes."""

import csv
import io
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from evodg.errors import FileError
from evodg.runtime.arrays import Floats


def headings(columns: list[str]) -> list[str]:
    """The names, with an apostrophe before those that a spreadsheet would take for a formula."""
    return [f"'{name}" if name.lstrip().startswith(tuple("=+-@")) else name for name in columns]


def as_csv(rows: Iterable[list[str] | Floats]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(np.asarray(row).tolist() for row in rows)
    return text.getvalue().encode()


def read_rows(path: Path, columns: list[str]) -> list[Floats]:
    # A kill may have cut the last line short, and a power cut may have left zeros for later ones.
    whole_lines = path.read_bytes().partition(b"\0")[0].rpartition(b"\n")[0]
    header, *rows = list(csv.reader(io.StringIO(whole_lines.decode("utf-8-sig")))) or [[]]
    if headings(header) != headings(columns) or any(len(row) != len(columns) for row in rows):
        raise FileError(
            f"{path} has other columns than this run's {columns}, so it cannot be continued. "
            "Move it away, or choose another name."
        )
    return [np.array([float(value) for value in row]) for row in rows]
