"""The block of numbers among rows of cells, and its header. Text and workbooks share this.

Most rows with numbers show the block's columns. The header is the line above them that can be cut
into one name for each. Everything from there on is data, so a damaged row is refused later on,
and never taken for a title.
"""

import re
from collections import Counter
from dataclasses import dataclass, field

from evodg.tables.cells import Row, sample, split
from evodg.tables.headings import Heading
from evodg.tables.numerals import is_number
from evodg.tables.units import dimension

_TITLE = re.compile(r"(?!nan? )[^\W\d]|\d+\.? (?!nan|inf)[^\W\d]{3}", re.IGNORECASE)
_MOST_STRAYS = 2  # rows like the block's above its header. More are a table of their own
_HEADER_REACH = 50  # lines above the numbers
_LONGEST_PREAMBLE = 2000  # lines, for the search from the top


@dataclass(frozen=True)
class Block:
    """`rows` are all but blank and comment lines, from the first numbers on."""

    headings: list[Heading]
    numeric_columns: list[int]
    rows: list[Row]
    header_line: int | None = None
    preamble: list[Row] = field(default_factory=list)
    inner_comments: list[Row] = field(default_factory=list)
    delimiter: str = ""
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class _Shape:
    """The columns that hold numbers as a rule, and the usual count of cells."""

    numeric: list[int]
    width: int
    delimiter: str

    def numbers(self, row: Row) -> list[bool]:
        return [is_number(row.cell(j)) for j in self.numeric]

    def names(self, row: Row) -> list[str] | None:
        """The row as one cell a column, unless it is a title or a setting."""
        for number, cells in enumerate(row.cuts(self.delimiter)):
            # A label that stands before the names has no column under it.
            if any(cells[self.width : self.width + 1]) and cells[0].endswith(":"):
                cells = cells[1:]
            # There may be more names than columns, but not if blanks cut up a sentence.
            delimited = number == 0 and self.delimiter != " " or cells == split(row.text, "\t")
            if len(cells) > self.numeric[-1] and (delimited or not any(cells[self.width :])):
                is_title = sum(map(bool, cells)) < 2 and not any(map(dimension, cells))
                return None if is_title or self._is_setting(cells) else cells
        return None

    def _is_setting(self, cells: list[str]) -> bool:
        """Whether this is a line such as "Temperature, 23", and no header such as "t, 23"."""
        key, value = Heading(cells[self.numeric[0]]), cells[self.numeric[1]]
        has_value = re.search(r"[:=]|\s-?\d|^-?\d", key.name) or re.match(r"[-=]?\d|[:=]", value)
        return bool(has_value) and not (key.is_time or dimension(key.text))

    def is_sure_header(self, row: Row) -> bool:
        headings = [Heading(cell) for cell in self.names(row) or []]
        return any(heading.is_known for heading in headings) and not any(self.numbers(row))

    def is_damaged(self, row: Row, above: Row | None) -> bool:
        """Whether this row, which stands right above the data, is data with a slip in it."""
        if sum(map(is_number, row.cells)) == sum(map(bool, row.cells)) > 1:
            return True
        cells = [row.cell(j) for j in self.numeric]
        if not any(self.numbers(row)) or dimension(cells[0]) or len(row.cells) > self.width:
            return False
        named = above and all(map(above.cell, self.numeric[-2:])) and not any(self.numbers(above))
        return bool(named) or not _TITLE.match(" ".join(cells))


def find_block(rows: list[Row], delimiter: str = "") -> Block | None:
    """None if there are no two columns of numbers. A workbook has no `delimiter`."""
    shape = _usual_shape([row for row in rows if row.cells], delimiter)
    if shape is None:
        return None
    top, notes = _below_sure_header(rows, shape)
    data = _from_first_numbers(rows, top, shape)
    if _is_count(data, shape):
        if all(shape.numbers(data[0])):
            notes.append(
                f"Line {data[0].line} is read as data. If it is the table's size, remove it."
            )
        else:
            data = data[1:]
    if _has_label(data[0]) and not _has_label(data[len(data) // 2]):
        notes.append(
            f"Line {data[0].line} is read as data, though it starts with {data[0].cell(0)!r}."
        )
    preamble = [row for row in rows if row.line < data[0].line]
    comments = [row for row in rows[len(preamble) :] if not row.cells and row.line < data[-1].line]
    header_line, headings = _header(preamble, shape)
    return Block(headings, shape.numeric, data, header_line, preamble, comments, delimiter, notes)


def _usual_shape(rows: list[Row], delimiter: str) -> _Shape | None:
    counts: Counter[int] = Counter()
    widths: Counter[int] = Counter()
    for row in sample(rows):
        found = [j for j, cell in enumerate(row.cells) if is_number(cell)]
        if len(found) >= 2:
            counts.update(found)
            widths[len(row.cells)] += 1
    numeric = sorted(j for j, count in counts.items() if 2 * count > widths.total())
    if len(numeric) < 2:
        return None
    return _Shape(numeric, max(widths.most_common(1)[0][0], numeric[-1] + 1), delimiter)


def _has_label(row: Row) -> bool:
    return row.cell(0)[:1].isalpha() and not is_number(row.cell(0))


def _below_sure_header(rows: list[Row], shape: _Shape) -> tuple[int, list[str]]:
    """The index after the names of known quantities, or 0. Numbers above those are settings."""
    top = 0
    strays: list[Row] = []
    for index, row in enumerate(rows[:_LONGEST_PREAMBLE]):
        numbers = shape.numbers(row)
        if all(numbers) and top:
            left_out = [stray.line for stray in strays if stray.line < rows[top - 1].line]
            return top, [f"Line {n} stands above the header, and is left out." for n in left_out]
        # A table may have a label in each row, so a full row counts with or without one.
        if all(numbers) or numbers[0] and any(row.cells[1:]) and not _has_label(row):
            strays.append(row)
        if len(strays) > _MOST_STRAYS:
            break
        # Among rows of numbers, a comment is only a comment.
        if (row.cells or all(map(_has_label, strays))) and shape.is_sure_header(row):
            top = index + 1
    return 0, []


def _from_first_numbers(rows: list[Row], top: int, shape: _Shape) -> list[Row]:
    """The rows with cells, from the first numbers at or after the index `top`."""
    content = [row for row in rows if row.cells]
    start = limit = sum(bool(row.cells) for row in rows[:top])
    for index in range(limit, len(content)):
        numbers = shape.numbers(content[index])
        if numbers[0] and sum(numbers) > 1:
            start = index
            break
    while start > limit:
        if not shape.is_damaged(content[start - 1], content[start - 2] if start > 1 else None):
            break
        start -= 1
    return content[start:]


def _is_count(data: list[Row], shape: _Shape) -> bool:
    """Whether the first row gives the number of the others, and perhaps that of the columns."""
    given = [cell for cell in data[0].cells if cell]
    if len(data) < 2 or not given[0].isdigit() or given[1:] not in ([], [str(shape.width)]):
        return False
    return given[0] == str(sum(any(shape.numbers(row)) for row in data[1:]))


def _header(preamble: list[Row], shape: _Shape) -> tuple[int | None, list[Heading]]:
    """The line of the header, and a heading for each column."""
    comments = {row.line for row in preamble if not row.cells}
    cut = [Row(row.line, cells) for row in preamble[-_HEADER_REACH:] if (cells := shape.names(row))]

    def credibility(row: Row) -> tuple[bool, bool, int]:
        fits = not any(row.cells[shape.width :])
        known = any(Heading(cell).is_known for cell in row.cells)
        return fits and row.line not in comments, fits and known, row.line

    unit_rows = [row for row in cut if _gives_units(row.cells, shape.numeric[0])]
    names = max((row for row in cut if row not in unit_rows), key=credibility, default=None)
    below = [row for row in unit_rows if names is None or row.line > names.line]
    units = below[-1] if below else None
    if names and units and not units.cells[0] and any(units.cells[len(names.cells) :]):
        units = units._replace(cells=units.cells[1:])  # It stood under a label.
    given = [row for row in (names, units) if row]
    headings = [
        Heading(names.cell(j) if names else "", units.cell(j) if units else "")
        for j in range(max([shape.width, *(len(row.cells) for row in given)]))
    ]
    return (given[0].line if given else None), headings


def _gives_units(cells: list[str], first_numeric: int) -> bool:
    filled = [cell for cell in cells[first_numeric:] + cells[:first_numeric] if cell]
    if any(Heading(cell).names("time") for cell in filled):
        return False
    # Alone, f, K, h or d may as well be names.
    certain = any(dimension(cell) and (len(cell) > 1 or cell == "s") for cell in filled)
    # "Time unit, s" is a remark: in a units row the first entry is a unit too.
    short = len(filled[0]) <= 5 or dimension(filled[0]) or filled[0][0] in "(["
    return bool(certain and short) or all(cell[0] in "([" for cell in filled)
