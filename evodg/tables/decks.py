"""The Prony terms in an input deck of Abaqus or ANSYS.

Each material becomes a block with Abaqus's columns: g and k, the shares of the instantaneous shear
and bulk moduli, and the time tau.
"""

import re
from dataclasses import dataclass, field

from evodg.errors import FileError
from evodg.tables.block import Block
from evodg.tables.cells import Row
from evodg.tables.headings import Heading
from evodg.tables.numerals import Stored, parse_number

_ABAQUS = re.compile(r"\s*\*\s*viscoelastic\b", re.IGNORECASE)
_ANSYS = re.compile(r"([^!]*\$)?\s*tb\s*,\s*pron", re.IGNORECASE)
_ZERO = Stored.of(0)


def read_deck(path: str, lines: list[str]) -> dict[str, Block] | None:
    """The block of each material that has Prony terms, or None if this is no such deck."""
    if any(map(_ABAQUS.match, lines)):
        materials = _abaqus(path, lines)
    elif any(map(_ANSYS.match, lines)):
        materials = _ansys(path, lines)
    else:
        return None
    headings = [Heading("g"), Heading("k"), Heading("tau")]
    return {name: Block(headings, [0, 1, 2], rows) for name, rows in materials.items()} or None


def _number(path: str, line: int, cell: str) -> Stored:
    value = None if "," in cell or " " in cell else parse_number(cell, ".")
    if value is None:
        raise FileError(
            f"{path}, line {line}: {cell[:40]!r} is no number. Parameters and expressions are not "
            "evaluated: put in their values, with commas between them."
        )
    return Stored.of(value)


def _place(path: str, line: int, cell: str) -> int:
    place = float(_number(path, line, cell))
    if not place.is_integer():
        raise FileError(f"{path}, line {line}: TBDATA starts with a place from 1, not {cell!r}.")
    return int(place)


def _abaqus(path: str, lines: list[str]) -> dict[str, list[Row]]:
    materials: dict[str, list[Row]] = {}
    name, keyword, rows = "", "", None
    for n, line in enumerate(map(str.strip, lines), 1):
        if not line.strip(", \t") or line.startswith("**"):
            continue
        continued = keyword.endswith(",") and re.match(r"[^\W\d][\w ]*(=|,|$)", line)
        if not (continued or line.startswith("*")):
            keyword = ""
            if rows is not None:
                cells = [cell.strip() for cell in line.rstrip(", \t").split(",")]
                rows.append(Row(n, [_number(path, n, cell) if cell else _ZERO for cell in cells]))
                if len(cells) != 3:
                    raise FileError(
                        f"{path}, line {n}: a Prony term is the three numbers g, k, tau, and this "
                        f"line has {len(cells)}."
                    )
            continue
        if rows is not None and re.match(r"(?i)\*\s*include", line):
            raise FileError(f"{path}, line {n}: *Include is not followed. Put the terms here.")
        keyword, rows = keyword + line if continued else line, None
        if named := re.match(r'(?i)\*\s*material\b.*\bname\s*=\s*("[^"]*"|[^,]*)', keyword):
            name = named[1].strip('" ')
        elif _ABAQUS.match(keyword) and re.search(r"(?i)=\s*prony", keyword):
            if materials.get(name):
                raise FileError(f"{path}, line {n}: a second Prony card for one material.")
            rows = materials[name] = []
    for name in [name for name, rows in materials.items() if not rows][:1]:
        raise FileError(f"{path}: the Prony card of {name!r} has no terms.")
    return materials


@dataclass
class _DataTable:
    """What follows one TB,PRONY: pairs of a share and a time, by their place from 1."""

    line: int
    material: str
    terms: str
    option: str
    values: dict[int, tuple[int, Stored]] = field(default_factory=dict)


def _ansys(path: str, lines: list[str]) -> dict[str, list[Row]]:
    tables: dict[tuple[str, str], _DataTable] = {}
    table, place = None, 1
    for n, line in enumerate(lines, 1):
        for command in line.partition("!")[0].split("$"):
            name, *fields = (cell.strip() for cell in command.upper().split(","))
            if name == "TB":
                kind, material, _, terms, option = (fields + [""] * 5)[:5]
                table, place = None, 1
                if kind.startswith("PRON") and not option.startswith("INTE"):
                    table = _DataTable(n, material or "1", terms, option[:4])
                    # A parameter may have named another material by now.
                    if tables.setdefault((table.material, table.option), table) is not table:
                        raise FileError(
                            f"{path}, line {n}: a second such table for the material "
                            f"{table.material}. Keep one, or give each material its own number."
                        )
            elif table and name.startswith("TBMO"):
                raise FileError(f"{path}, line {n}: TBMODIF is not applied. Correct the TBDATA.")
            elif table and table.values and name.startswith(("TBTE", "TBFI")):
                raise FileError(
                    f"{path}, line {n}: the terms are given at several temperatures. Keep one."
                )
            elif table and name.startswith("TBDA") and fields:
                start = _place(path, n, fields[0]) if fields[0] else place
                for at, cell in enumerate(fields[1:], start):
                    if cell:
                        table.values[at], place = (n, _number(path, n, cell)), at + 1
    materials: dict[str, list[Row]] = {}
    for table in tables.values():
        materials.setdefault(table.material, []).extend(_terms(path, table))
    return materials


def _terms(path: str, table: _DataTable) -> list[Row]:
    if table.option not in ("SHEA", "BULK"):
        raise FileError(f"{path}, line {table.line}: TB,PRONY must end in SHEAR or BULK.")
    count = len(table.values)
    stated = int(table.terms) if table.terms.isdecimal() else max(count // 2, 1)
    if count != 2 * stated or sorted(table.values) != list(range(1, count + 1)):
        raise FileError(
            f"{path}, line {table.line}: {stated} terms need TBDATA to fill the places 1 to "
            f"{2 * stated}, with a share and a time for each. It gives {count} numbers."
        )
    rows = []
    for place in range(1, count, 2):
        (line, share), (_, time) = table.values[place], table.values[place + 1]
        shares = [share, _ZERO] if table.option == "SHEA" else [_ZERO, share]
        rows.append(Row(line, [*shares, time]))
    return rows
