"""Columns of numbers from a text table. What could be read in two ways is refused."""

import os
import re
from dataclasses import dataclass, field
from numbers import Integral

import numpy as np

from evodg.errors import FileError, InputError
from evodg.runtime.arguments import one_of
from evodg.runtime.arrays import Floats, Indices
from evodg.tables.layout import Layout, Row, find_layout, split
from evodg.tables.numerals import is_number, parse_number
from evodg.tables.text import read_lines

Column = str | int


@dataclass(frozen=True)
class Table:
    """A file's cells. `notes` collects what a reader of the result should be told."""

    path: str
    layout: Layout
    notes: list[str] = field(default_factory=list)

    @classmethod
    def read(cls, path: str | os.PathLike, encoding: str | None = None) -> "Table":
        name = os.fspath(path)
        table = cls(name, find_layout(name, read_lines(path, encoding)))
        table._refuse_commas_with_two_roles()
        return table

    def complaint(self, message: str) -> FileError:
        return FileError(f"{self.path}, {message}")

    def error(self, line: int | None, message: str) -> FileError:
        """An error about `line`, or else about the first row of numbers."""
        return self.complaint(f"line {line or self.layout.rows[0].line}: {message}")

    def list_columns(self) -> str:
        headings = self.layout.headings
        named = [j for j, heading in enumerate(headings) if heading.text]
        shown = sorted({*named, *self.layout.numeric_columns})
        listed = [f"{j}: {str(headings[j])!r}" if str(headings[j]) else str(j) for j in shown]
        return ", ".join(listed[:20] + ["..."] * (len(listed) > 20))

    def find(self, column: Column) -> int:
        """The number of the column with this name or number (from 0)."""
        headings = self.layout.headings
        if isinstance(column, str):
            found = [j for j, heading in enumerate(headings) if heading.text == column]
            found = found or [j for j, heading in enumerate(headings) if heading.name == column]
            found = found or [j for j, heading in enumerate(headings) if heading.answers_to(column)]
        elif isinstance(column, Integral) and not isinstance(column, bool):
            found = [column % len(headings)] if -len(headings) <= column < len(headings) else []
        else:
            raise InputError(f"A column is chosen by its name or number, not by {column!r}.")
        if len(found) == 1:
            return found[0]
        garbled = isinstance(column, str) and not column.isascii()
        raise self.error(
            self.layout.header_line,
            f"{'more than one' if found else 'no'} column is called {column!r}. Choose by name, or "
            f"by number from 0, among {self.list_columns()}."
            + " If the names look garbled, pass encoding=."
            * garbled,
        )

    def numbers(self, columns: list[int], decimal: str | None) -> tuple[Indices, Floats]:
        """The line of each row, and the values as an array (columns, rows)."""
        one_of("decimal", decimal, (None, ".", ","))
        if len(set(columns)) < len(columns):
            raise InputError(f"Column {columns[0]} of {self.path} is chosen twice.")
        rows = self._data_rows(columns)
        cells = [(row, j) for row in rows for j in columns]
        texts = [row.cell(j) for row, j in cells]
        readings = {
            mark: np.array([parse_number(text, mark) for text in texts], dtype=float)
            for mark in ([decimal] if decimal else ".,")
        }
        values = readings[self._decimal_mark(readings, cells)]
        self._refuse_shifted_cells(rows)
        return np.array([row.line for row in rows]), values.reshape(len(rows), -1).T

    def _data_rows(self, columns: list[int]) -> list[Row]:
        """The rows that have something in these columns, without closing remarks."""
        rows = [row for row in self.layout.rows if any(row.cell(j) for j in columns)]
        end = len(rows)
        while end and self._is_remark(rows[end - 1], columns):
            end -= 1
        if not end:
            raise self.error(None, f"the chosen columns hold no numbers: {self.list_columns()}.")
        if end < len(rows):
            self.notes.append(f"The text from line {rows[end].line} on is left out.")
        return rows[:end]

    def _is_remark(self, row: Row, columns: list[int]) -> bool:
        if re.match(r"(total|sum|mean|average|count|rows)\b", row.cell(0), re.IGNORECASE):
            return not is_number(row.cell(columns[0]))
        if self.layout.delimiter == " " and re.match(r"[^\W\d]{4}", row.cell(0)):
            return not is_number(row.cell(columns[0]))
        return not any(re.match(r"[-+.,]?\d", row.cell(j)) for j in columns)

    def _decimal_mark(self, readings: dict[str, Floats], cells: list[tuple[Row, int]]) -> str:
        failed = {mark: np.isnan(values) for mark, values in readings.items()}
        possible = [mark for mark in readings if not failed[mark].any()]
        if not possible:
            raise self._unreadable(failed, cells)
        differing = np.flatnonzero(readings[possible[0]] != readings[possible[-1]])
        if not differing.size:
            return possible[0]
        # Each mark in these cells stands before three digits, as in 1.234 or 1,234.
        row, j = cells[differing[0]]
        marks = {mark for i in differing for mark in ".," if mark in cells[i][0].cell(cells[i][1])}
        if marks == {"."} and self.layout.delimiter != ";":
            return "."
        if marks == {","} and self.layout.delimiter == ";":
            self.notes.append(
                f"The comma in {row.cell(j)!r} (line {row.line}) is read as a decimal mark; if it "
                "groups thousands, pass decimal='.'."
            )
            return ","
        raise self.error(
            row.line,
            f"{row.cell(j)!r} is ambiguous: its mark may set off decimals or thousands. "
            "Pass decimal='.' or decimal=','.",
        )

    def _unreadable(self, failed: dict[str, np.ndarray], cells: list[tuple[Row, int]]) -> FileError:
        under_all = np.logical_and.reduce(list(failed.values()))
        mark = min(failed, key=lambda mark: failed[mark].sum())
        row, j = cells[np.argmax(under_all if under_all.any() else failed[mark])]
        cell = row.cell(j)
        if is_number(cell):
            cause = f"{cell!r} does not go with {mark!r} as the decimal mark. Use one throughout."
        elif not any(map(is_number, row.cells)):
            cause = (
                f"the text {cell[:40]!r} stands among the numbers. Keep one table in a file, and "
                "start remarks with '#'."
            )
        else:
            held = f"holds {cell[:40]!r}, which is no number" if cell else "is empty"
            cause = f"column {j} {held}. Correct the row, or remove it."
        return self.error(row.line, cause)

    def _refuse_shifted_cells(self, rows: list[Row]) -> None:
        """A stray or a missing delimiter moves numbers into the wrong column."""
        layout = self.layout
        for row in rows:
            beyond = row.cells[len(layout.headings) :]
            surplus = bool(beyond) and is_number(beyond[0])
            short = layout.delimiter == " " and len(row.cells) <= layout.numeric_columns[-1]
            if surplus or short:
                raise self.error(
                    row.line,
                    f"{len(row.cells)} cells, where the table has {len(layout.headings)} columns. "
                    "Look for a missing value, or a delimiter inside a number.",
                )

    def _refuse_commas_with_two_roles(self) -> None:
        layout = self.layout
        if layout.delimiter != "," or layout.header_line or not layout.preamble:
            return
        names = len(split(list(layout.preamble.values())[-1], ","))
        if 1 < names < len(layout.headings) and not any(
            "." in cell for row in layout.rows for cell in row.cells
        ):
            raise self.error(
                None,
                f"{len(layout.headings)} cells stand under {names} names: commas seem to be both "
                "delimiters and decimal marks. Save the table with semicolons or tabs.",
            )
