"""Lines of text to rows of cells, by the delimiter that yields the most numbers."""

import csv
import re
import statistics
from collections.abc import Iterator, Sequence
from typing import NamedTuple, TypeVar

from evodg.errors import FileError
from evodg.tables.numerals import is_number

# A tie goes to the earlier one: in "1,5 2,5" the commas are decimal marks.
_DELIMITERS = ("\t", ";", "|", " ", ",")
_COMMENT_MARK = re.compile(r'\s*(?:[#%!*]+|//|(?="#))')
# A spreadsheet's failed cells must not vanish as comments.
_FAILED_CELL = re.compile(r"\s*#(N/A|NV|[A-Z/0]+[!?]|#+[,;\t]\s*\d)")
_TRAILING_COMMENT = re.compile(r'\s(?:#|//)[^"]*$')
_OPEN_QUOTE = re.compile(r'(?:^|[,;\t|]) *"(?:[^"]|"")*$')
# What the wrong delimiter leaves in a cell: a number with the right one after it, or that alone.
_BADLY_CUT = re.compile(r"[-+.\d][-+.,\deE]*(?:\s*[,;|\t].*|\s+[-+.\d].*)|[,;|].*")
_SAMPLE_SIZE = 400
_LONGEST_LINE = 20_000

Item = TypeVar("Item")


class Row(NamedTuple):
    """A line that is not blank. A comment has its `text`, and no cells."""

    line: int
    cells: list[str]
    text: str = ""

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    def cuts(self, delimiter: str) -> Iterator[list[str]]:
        """The ways to read this as a header, which need not be delimited as its numbers are."""
        mark = None if self.cells else _COMMENT_MARK.match(self.text)
        if not mark and delimiter != " ":
            yield self.cells
            return
        # A lone "#" may head a column of row numbers.
        for text in [self.text[mark.end() :].lstrip(" "), self.text] if mark else [self.text]:
            yield split(text, delimiter or "\t")
            yield re.split(r"\s{2,}|\t", text.strip())
            yield re.findall(r"[^\s,;]+(?:\s+[(\[][^)\]]*[)\]]|\s+/\s+\S+)?", text)
            yield split(text, ",")
            yield re.split(r"(?<=[)\]])\s+(?![(\[])", text.strip())
            yield split(text, "\t")


def sample(items: Sequence[Item]) -> Sequence[Item]:
    """Enough of a long file to show its form."""
    return items[:: len(items) // _SAMPLE_SIZE + 1]


def is_comment(line: str) -> bool:
    return bool(_COMMENT_MARK.match(line)) and not _FAILED_CELL.match(line)


def split(line: str, delimiter: str) -> list[str]:
    """The cells of a line, unquoted and trimmed."""
    if delimiter == " ":
        cells = re.findall(r'"[^"]*"|[^ \t]+', line)
    elif '"' in line:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    cells = [cell.strip() for cell in cells]
    # A quote at the end alone is a prime, as in G' and G".
    return [cell.strip("\"'").strip() if cell[:1] in "\"'" else cell for cell in cells]


def rows_of_text(path: str, lines: list[str]) -> tuple[list[Row], str]:
    """The rows, and the delimiter."""
    for n, line in enumerate(lines, 1):
        if len(line) > _LONGEST_LINE:
            raise FileError(f"{path}, line {n} is too long for a row: give each point a line.")
    filled = {n: line for n, line in _records(lines) if line.strip(' \t\u00a0\f,;|"')}
    content = {
        n: _TRAILING_COMMENT.sub("", line) for n, line in filled.items() if not is_comment(line)
    }
    some = sample(list(content.values()))
    delimiter = _delimiter(some)
    counts = (sum(map(bool, split(line, "\t"))) for line in some)
    if delimiter == "\t" and max(counts, default=0) == 2:
        # With only two columns, further tabs can be nothing but alignment.
        content = {n: re.sub(r"\t[\t ]+", "\t", line.strip()) for n, line in content.items()}
    rows = [
        Row(n, split(content[n], delimiter), content[n]) if n in content else Row(n, [], line)
        for n, line in filled.items()
    ]
    return rows, delimiter


def _records(lines: list[str]) -> Iterator[tuple[int, str]]:
    """Numbered lines, joined where a quoted cell holds line breaks."""
    start = 0
    while start < len(lines):
        line, end = lines[start], start + 1
        if line.count('"') % 2 and _OPEN_QUOTE.search(line) and not re.match(r"\s*[#%!*/]", line):
            closing = [i for i in range(end, min(end + 5, len(lines))) if '"' in lines[i]]
            if closing and lines[closing[0]].count('"') % 2:
                end = closing[0] + 1
        yield start + 1, " ".join(lines[start:end])
        start = end


def _delimiter(lines: Sequence[str]) -> str:
    """The table's own rows decide between tabs and blanks, and not a sentence with two numbers."""
    best = max(_DELIMITERS, key=lambda candidate: _score(lines, candidate))
    if best != " ":
        return best
    counts = [sum(map(is_number, split(line, best))) for line in lines]
    usual = statistics.mode(count for count in counts if count >= 2)
    rows = [line for line, count in zip(lines, counts, strict=True) if count == usual]
    return "\t" if _score(rows, "\t") >= _score(rows, best) else best


def _score(lines: Sequence[str], delimiter: str) -> float:
    """The lines with two numbers or more; those with another delimiter left in count less."""
    score = 0.0
    for line in lines:
        cells = split(line, delimiter)
        words = [cell for cell in cells if not is_number(cell)]
        if len(cells) - len(words) >= 2:
            score += 0.6 if any(map(_BADLY_CUT.fullmatch, words)) else 1
    return score
