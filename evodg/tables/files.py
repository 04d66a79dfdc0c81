"""From a file of any of the known kinds to the one table that is meant."""

import os
from collections.abc import Callable

from evodg.errors import FileError, InputError
from evodg.runtime.paths import PathLike
from evodg.tables.block import find_block
from evodg.tables.cells import rows_of_text
from evodg.tables.decks import read_deck
from evodg.tables.refractiveindex import read_record
from evodg.tables.table import Table
from evodg.tables.text import lines_of, read_bytes
from evodg.tables.workbook import is_workbook, read_sheets


def read_table(
    path: PathLike,
    suits: Callable[[Table], bool],
    *,
    sheet: str | None = None,
    material: str | int | None = None,
    encoding: str | None = None,
) -> Table:
    """The file's table. Among a workbook's, it is the `sheet`, or the only one that `suits`."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"A table is given by the path of its file, not by {path!r:.80}.")
    path = os.fsdecode(path)
    option, tables = _tables(path, sheet, encoding)
    names = {"sheet": sheet, "material": material}
    for other, name in names.items():
        if name is not None and other != option:
            raise InputError(f"{path} has no {other}s to choose from: leave out {other}=.")
    listed = ", ".join(map(repr, tables))
    if (name := names.get(option)) is not None:
        found = [table for own, table in tables.items() if own.lower() == str(name).lower()]
        problem = f"has no {option} {name!r} with a table"
    else:
        found = list(tables.values())
        if len(found) > 1 and option == "sheet":
            found = list(filter(suits, found))
        problem = f"has several {option}s, and it is not clear which is meant"
    if len(found) != 1:
        raise FileError(f"{path} {problem}. Pass {option}= with one of {listed}.")
    return found[0]


def _tables(path: str, sheet: str | None, encoding: str | None) -> tuple[str, dict[str, Table]]:
    """What a table is called in this kind of file, and the tables by name."""
    content = read_bytes(path)
    if is_workbook(content):
        blocks = {
            name: find_block(rows) for name, rows in read_sheets(path, content, sheet).items()
        }
        if not any(blocks.values()):
            raise FileError(
                f"{path} has no sheet with rows of two numbers or more. Give each point a row and "
                "each number a cell, without its unit. Formulas need their stored values."
            )
        return "sheet", {
            name: Table(f"{path}, sheet {name!r}", block, row_word="row")
            for name, block in blocks.items()
            if block
        }
    lines = lines_of(path, content, encoding)
    if materials := read_deck(path, lines):
        return "material", {
            name: Table(f"{path}, material {name!r}", block, is_deck=True)
            for name, block in materials.items()
        }
    if block := read_record(path, lines):
        return "", {"": Table(path, block)}
    rows, delimiter = rows_of_text(path, lines)
    if block := find_block(rows, delimiter):
        return "", {"": Table(path, block)}
    rows = [row for row in rows if row.cells]
    if not rows:
        raise FileError(f"{path} is empty, or holds nothing but comments.")
    row = rows[len(rows) // 2]
    raise FileError(
        f"{path} has no rows of two numbers or more: line {row.line} reads {row.text[:60]!r}. "
        "Fill every column, keep units out of the cells, and separate those by commas, semicolons, "
        "tabs or spaces."
    )
