"""Finding the delimiter, the header and the rows of numbers among the lines of a file."""

import csv
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

from evodg.errors import FileError
from evodg.tables.headings import Heading, is_unit, is_units_row
from evodg.tables.numerals import is_number

# A tie goes to the earlier one: in "1,5 2,5" the commas are decimal marks.
_DELIMITERS = ("\t", ";", "|", " ", ",")
_COMMENT_MARK = re.compile(r"\s*(?:[#%!*]+|//)")
_QUOTED_COMMENT = re.compile(r'\s*"#')
_TRAILING_COMMENT = re.compile(r'\s(?:#|//)[^"]*$')
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t|]) *"(?:[^"]|"")*$')
# What the wrong delimiter leaves in a cell: a number with the right one after it, or that alone.
_BADLY_CUT = re.compile(r"[-+.\d][-+.,\deE]*(?:\s*[,;|\t].*|\s+[-+.\d].*)|[,;|].*")
_TITLE = re.compile(r"(?!nan? )[^\W\d]|\d+\.? (?!nan|inf)[^\W\d]{3}", re.IGNORECASE)
_SAMPLE_SIZE = 400
_LONGEST_LINE = 20_000


@dataclass(frozen=True)
class Row:
    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


@dataclass(frozen=True)
class Layout:
    """A file cut into cells. `rows` are all but blank and comment lines, from the first numbers."""

    delimiter: str
    preamble: dict[int, str]
    header_line: int | None
    headings: list[Heading]
    numeric_columns: list[int]
    rows: list[Row]


def split(line: str, delimiter: str) -> list[str]:
    """The cells of a line, unquoted and trimmed."""
    if delimiter == " ":
        cells = re.findall(r'"[^"]*"|[^ \t]+', line)
    elif '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    return [cell.strip().strip("\"'").strip() for cell in cells]


def find_layout(path: str, lines: list[str]) -> Layout:
    """Tell the rows of numbers from what stands above them."""
    for n, line in enumerate(lines, 1):
        if len(line) > _LONGEST_LINE:
            raise FileError(f"{path}, line {n} is too long for a row: give each time a line.")
    filled = {n: line for n, line in _records(lines) if line.strip(' \t\u00a0\f,;|"')}
    content = {
        n: _TRAILING_COMMENT.sub("", line) for n, line in filled.items() if not _is_comment(line)
    }
    if not content:
        raise FileError(f"{path} is empty, or holds nothing but comments.")
    sample = _sample(content)
    delimiter = max(_DELIMITERS, key=lambda candidate: _score(sample, candidate))
    if delimiter == "\t" and max(sum(map(bool, split(line, "\t"))) for line in sample) == 2:
        # With only two columns, further tabs can be nothing but alignment.
        content = {n: re.sub(r"\t[\t ]+", "\t", line.strip()) for n, line in content.items()}
        sample = _sample(content)
    numeric, width = _columns([split(line, delimiter) for line in sample])
    if len(numeric) < 2:
        n, line = list(content.items())[len(content) // 2]
        raise FileError(
            f"{path} has no rows of two numbers or more: line {n} reads {line[:60]!r}. Separate "
            "the columns by commas, semicolons, tabs or spaces, and keep units out of the cells."
        )
    rows = [Row(n, split(line, delimiter)) for n, line in content.items()]
    rows = rows[_first_data_row(rows, numeric, width) :]
    preamble = {n: content.get(n, line) for n, line in filled.items() if n < rows[0].line}
    header_line, headings = _find_header(preamble, delimiter, numeric, width)
    return Layout(delimiter, preamble, header_line, headings, numeric, rows)


def _records(lines: list[str]) -> Iterator[tuple[int, str]]:
    """Numbered lines, joined where a quoted cell holds line breaks."""
    start = 0
    while start < len(lines):
        line, end = lines[start], start + 1
        if line.count('"') % 2 and _OPEN_QUOTE.search(line) and not _COMMENT_MARK.match(line):
            closing = [i for i in range(end, min(end + 5, len(lines))) if '"' in lines[i]]
            if closing and lines[closing[0]].count('"') % 2:
                end = closing[0] + 1
        yield start + 1, " ".join(lines[start:end])
        start = end


def _sample(lines: dict[int, str]) -> list[str]:
    return list(lines.values())[:: len(lines) // _SAMPLE_SIZE + 1]


def _is_comment(line: str) -> bool:
    # "#N/A" and its kin are a spreadsheet's failed cells, which must not vanish as comments.
    marked = _COMMENT_MARK.match(line) or _QUOTED_COMMENT.match(line)
    return bool(marked) and not re.match(r"\s*#(N/A|NV|[A-Z/0]+[!?]|#+[,;\t]\s*\d)", line)


def _score(lines: list[str], delimiter: str) -> float:
    """The lines with two numbers or more; those with another delimiter left in count less."""
    score = 0.0
    for line in lines:
        cells = split(line, delimiter)
        words = [cell for cell in cells if not is_number(cell)]
        if len(cells) - len(words) >= 2:
            score += 0.6 if any(map(_BADLY_CUT.fullmatch, words)) else 1
    return score


def _columns(rows: list[list[str]]) -> tuple[list[int], int]:
    """The columns that hold numbers as a rule, and the usual count of cells."""
    numbers = [[j for j, cell in enumerate(cells) if is_number(cell)] for cells in rows]
    data = [(cells, found) for cells, found in zip(rows, numbers, strict=True) if len(found) >= 2]
    if not data:
        return [], 0
    counts = Counter(j for _, found in data for j in found)
    numeric = sorted(j for j, count in counts.items() if 2 * count > len(data))
    usual = Counter(len(cells) for cells, _ in data).most_common(1)[0][0]
    return numeric, max([usual, *(j + 1 for j in numeric)])


def _first_data_row(rows: list[Row], numeric: list[int], width: int) -> int:
    def numbers(row: Row) -> list[bool]:
        return [is_number(row.cell(j)) for j in numeric]

    def is_header(row: Row) -> bool:
        return all(row.cell(j) for j in numeric[-2:]) and not any(numbers(row))

    def is_damaged(index: int) -> bool:
        """A row with a slip in it must be reported later on, not pass for a title here."""
        row = rows[index]
        if sum(map(is_number, row.cells)) == sum(map(bool, row.cells)) > 1:
            return True
        if not any(numbers(row)) or is_unit(row.cell(numeric[0])) or len(row.cells) > width:
            return False
        under_header = index > 0 and is_header(rows[index - 1])
        return under_header or not _TITLE.match(" ".join(row.cell(j) for j in numeric))

    start = next((i for i, row in enumerate(rows) if numbers(row)[0] and sum(numbers(row)) > 1), 0)
    while start > 0 and is_damaged(start - 1):
        start -= 1
    return start


def _header_cells(line: str, delimiter: str, numeric: list[int], width: int) -> list[str] | None:
    """The line as one cell a column, if it can be cut so."""
    if mark := _COMMENT_MARK.match(line):
        # A lone "#" may head a column of row numbers.
        versions = [line[mark.end() :].lstrip(" "), line]
    else:
        versions = [line]
    for text in versions:
        cuts = [split(text, delimiter)]
        if delimiter == " " or mark:
            cuts.append(re.split(r"\s{2,}|\t", text.strip()))
            cuts.append(re.findall(r"[^\s,;]+(?:\s+[(\[][^)\]]*[)\]]|\s+/\s+\S+)?", text))
            cuts.append(split(text, ","))
        for cells in cuts:
            too_long = any(cells[width:]) and (delimiter == " " or cells is not cuts[0])
            if len(cells) > numeric[-1] and not too_long:
                lone_title = sum(map(bool, cells)) == 1 and not any(map(is_unit, cells))
                return None if lone_title else cells
    return None


def _is_setting(cells: list[str]) -> bool:
    """Whether this is a line such as "Temperature, 23", and no header such as "t, 23"."""
    first = Heading(cells[0])
    has_value = re.search(r"[:=]|\s-?\d|^-?\d", first.name) or re.match(r"[-=]?\d|[:=]", cells[1])
    return bool(has_value) and not (first.is_time or is_unit(cells[0]))


def _find_header(
    preamble: dict[int, str], delimiter: str, numeric: list[int], width: int
) -> tuple[int | None, list[Heading]]:
    """The line of the header, and a heading for each column."""
    candidates = [
        Row(n, cells)
        for n, line in list(preamble.items())[-50:]
        if (cells := _header_cells(line, delimiter, numeric, width))
        and not _is_setting([cells[j] for j in numeric[:2]])
    ]

    def credibility(row: Row) -> tuple[bool, bool, int]:
        headings = [Heading(cell) for cell in row.cells]
        known = any(h.is_time or h.other_axis or h.is_relaxation_time for h in headings)
        fits = not any(row.cells[width:])
        return fits and not _is_comment(preamble[row.line]), fits and known, row.line

    def has_only_units(row: Row) -> bool:
        # "Time unit, s" is a remark: in a units row the first entry is a unit too.
        first = next(cell for cell in row.cells[numeric[0] :] + row.cells if cell)
        return is_units_row(row.cells) and (len(first) <= 5 or is_unit(first) or first[0] in "([")

    unit_rows = [row for row in candidates if has_only_units(row)]
    names = max((row for row in candidates if row not in unit_rows), key=credibility, default=None)
    below = [row for row in unit_rows if names is None or row.line > names.line]
    units = below[-1] if below else None
    given = [row for row in (names, units) if row]
    headings = [
        Heading(names.cell(j) if names else "", units.cell(j) if units else "")
        for j in range(max([width, *(len(row.cells) for row in given)]))
    ]
    return (given[0].line if given else None), headings
