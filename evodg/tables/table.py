"""Columns of numbers from a table. What could be read in two ways is refused."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from numbers import Integral

import numpy as np

from evodg.errors import FileError, InputError
from evodg.runtime.arguments import one_of
from evodg.runtime.arrays import Floats, Indices
from evodg.tables.block import Block
from evodg.tables.cells import Row, split
from evodg.tables.headings import Heading
from evodg.tables.numerals import is_number, parse_number

Column = str | int


@dataclass(frozen=True, eq=False)
class Numbers:
    """Chosen columns as an array (columns, rows), the line of each row, and both in words."""

    values: Floats
    lines: Indices
    source: str
    reading: str


@dataclass(frozen=True)
class Table:
    """A block of cells, and where it comes from: the file, and its sheet or material."""

    origin: str
    block: Block
    row_word: str = "line"
    is_deck: bool = False

    def __post_init__(self) -> None:
        self._refuse_commas_with_two_roles()

    @property
    def headings(self) -> list[Heading]:
        return self.block.headings

    @property
    def notes(self) -> list[str]:
        """What a reader of the result should be told. Those who interpret the table add to it."""
        return self.block.notes

    def place(self, line: int) -> str:
        return f"{self.row_word} {line}"

    def complaint(self, message: str) -> FileError:
        return FileError(f"{self.origin}, {message}")

    def error(self, line: int | None, message: str) -> FileError:
        """An error about `line`, or else about the first row of numbers."""
        return self.complaint(f"{self.place(line or self.block.rows[0].line)}: {message}")

    def header_error(self, message: str) -> FileError:
        return self.error(self.block.header_line, message)

    def where(self, is_wanted: Callable[[Heading], object]) -> list[int]:
        """The columns with such a heading. One without numbers counts if there is no other."""
        found = [j for j, heading in enumerate(self.headings) if is_wanted(heading)]
        return [j for j in found if j in self.block.numeric_columns] or found

    def has(self, names: Sequence[str]) -> bool:
        return all(any(heading.answers_to(name) for heading in self.headings) for name in names)

    def label(self, column: int) -> str:
        text = str(self.headings[column])
        return f"{column}: {text!r}" if text else str(column)

    def list_columns(self) -> str:
        named = [j for j, heading in enumerate(self.headings) if heading.text]
        listed = list(map(self.label, sorted({*named, *self.block.numeric_columns})))
        return ", ".join(listed[:20] + ["..."] * (len(listed) > 20))

    def find(self, column: Column) -> int:
        """The number of the column with this name or number (from 0)."""
        headings = self.headings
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
        raise self.header_error(
            f"{'more than one' if found else 'no'} column is called {column!r}. Choose by name, or "
            f"by number from 0, among {self.list_columns()}."
            + " If the names look garbled, pass encoding=."
            * garbled,
        )

    def numbers(self, columns: list[int], decimal: str | None) -> Numbers:
        one_of("decimal", decimal, (None, ".", ","))
        for column in [j for j in columns if columns.count(j) > 1][:1]:
            raise InputError(f"Column {column} of {self.origin} is chosen twice.")
        rows = self._data_rows(columns)
        cells = [(row, j) for row in rows for j in columns]
        texts = [row.cell(j) for row, j in cells]
        readings = {
            mark: np.array([parse_number(text, mark) for text in texts], dtype=float)
            for mark in ([decimal] if decimal else ".,")
        }
        values = readings[self._decimal_mark(readings, cells)]
        self._refuse_shifted_cells(rows)
        values = values.reshape(len(rows), -1)
        *others, last = (repr(self.headings[j].text or j) for j in columns)
        source = f"{self.origin} (columns {', '.join(others)} and {last})"
        ranges = (
            f"\n  column {self.label(j)} from {first:.6g} to {final:.6g}"
            for j, first, final in zip(columns, values[0], values[-1], strict=True)
        )
        reading = f"Read {len(rows)} rows, from {self.place(rows[0].line)} to {rows[-1].line}:"
        lines = np.array([row.line for row in rows])
        return Numbers(values.T, lines, source, reading + "".join(ranges))

    def glance(self, column: int, lines: Indices, decimal: str | None) -> Floats:
        """A column that only serves a check, at these lines. What is no number is NaN."""
        rows = {row.line: row for row in self.block.rows}
        cells = (rows[line].cell(column) for line in lines)
        numbers = [parse_number(cell, decimal or ("." if "." in cell else ",")) for cell in cells]
        return np.array(numbers, dtype=float)

    def _data_rows(self, columns: list[int]) -> list[Row]:
        """The rows that have something in these columns, without closing remarks."""
        rows = [row for row in self.block.rows if any(row.cell(j) for j in columns)]
        end = len(rows)
        while end and self._is_remark(rows[end - 1], columns):
            end -= 1
        if not end:
            raise self.error(None, f"the chosen columns hold no numbers: {self.list_columns()}.")
        if end < len(rows):
            self.notes.append(f"The text from {self.place(rows[end].line)} on is left out.")
        return rows[:end]

    def _is_remark(self, row: Row, columns: list[int]) -> bool:
        if re.match(r"(total|sum|mean|average|count|rows)\b", row.cell(0), re.IGNORECASE):
            return not is_number(row.cell(columns[0]))
        if self.block.delimiter == " " and re.match(r"[^\W\d]{4}", row.cell(0)):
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
        if marks == {"."} and self.block.delimiter != ";":
            return "."
        if marks == {","} and self.block.delimiter == ";":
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
                f"the text {(cell or max(row.cells, key=len))[:40]!r} stands among the numbers. "
                "Keep one table in a file, and start remarks with '#'."
            )
        elif row == self.block.rows[0] and row.cell(0).isdigit() and not any(row.cells[1:]):
            cause = (
                f"{row.text.strip()!r} stands alone, and is not the number of the rows below. "
                "Correct the row, or remove it."
            )
        else:
            held = f"holds {cell[:40]!r}, which is no number" if cell else "is empty"
            cause = f"column {j} {held}. Correct the row, or remove it."
        return self.error(row.line, cause)

    def _refuse_shifted_cells(self, rows: list[Row]) -> None:
        """A stray or a missing delimiter moves numbers into the wrong column."""
        block = self.block
        for row in rows:
            beyond = row.cells[len(block.headings) :]
            surplus = bool(beyond) and is_number(beyond[0])
            short = block.delimiter == " " and len(row.cells) <= block.numeric_columns[-1]
            if surplus or short:
                raise self.error(
                    row.line,
                    f"{len(row.cells)} cells, where the table has {len(block.headings)} columns. "
                    "Look for a missing value, or a delimiter inside a number.",
                )

    def _refuse_commas_with_two_roles(self) -> None:
        block = self.block
        if block.delimiter != "," or block.header_line or not block.preamble:
            return
        names = len(split(block.preamble[-1].text, ","))
        if 1 < names < len(block.headings) and not any(
            "." in cell for row in block.rows for cell in row.cells
        ):
            raise self.error(
                None,
                f"{len(block.headings)} cells stand under {names} names: commas seem to be both "
                "delimiters and decimal marks. Save the table with semicolons or tabs.",
            )
