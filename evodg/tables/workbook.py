"""The sheets of an Excel workbook (xlsx or xls), as rows of cells."""

import io
import re
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from evodg.errors import EvodgError, FileError, MissingDependencyError
from evodg.tables.cells import Row, is_comment
from evodg.tables.numerals import Stored

UNPACKED_LIMIT = 64 * 2**20  # bytes
CELL_LIMIT = 4_000_000  # in the rectangles from A1 to each sheet's last value, all together

_ZIP, _COMPOUND_FILE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
# The opening tag of a row or a cell that is not empty, with its address.
_ADDRESS = re.compile(
    rb"""<(?:\w+:)?(?:c|row)\s[^<>]*?\br\s*=\s*["']([A-Za-z]*)(\d+)["'][^<>]*(?<!/)>(?=\s*<[^/])"""
)


def is_workbook(content: bytes) -> bool:
    return content.startswith((_ZIP, _COMPOUND_FILE))


def read_sheets(path: str, content: bytes, wanted: str | None) -> dict[str, list[Row]]:
    """The rows of each visible sheet, and of the one that is `wanted`, by name."""
    if content.startswith(_ZIP):
        _check_archive(path, content)
    try:
        from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum
    except ImportError as error:
        raise MissingDependencyError(
            f"{path} is a workbook, which needs python-calamine: pip install python-calamine, or "
            "save the sheet as CSV."
        ) from error
    sheets, cells = {}, 0
    with _as_file_error(path):
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        for about in book.sheets_metadata:
            shown = about.visible == SheetVisibleEnum.Visible or about.name == wanted
            if shown and about.typ == SheetTypeEnum.WorkSheet:
                sheet = book.get_sheet_by_name(about.name)
                last_row, last_column = sheet.end or (0, 0)
                cells += (last_row + 1) * (last_column + 1)
                _check_cells(path, cells)
                sheets[about.name] = list(_rows(sheet.to_python(skip_empty_area=False)))
    return sheets


def _rows(values: list[list[Any]]) -> Iterator[Row]:
    for number, row in enumerate(values, 1):
        cells = [Stored.of(x) if type(x) in (int, float) else str(x).strip() for x in row]
        if any(cells):
            text = "\t".join(cells).replace("\n", " ")
            yield Row(number, [] if is_comment(text) else cells, text)


def _check_archive(path: str, content: bytes) -> None:
    """Measure the workbook first: the library would set aside memory for every empty cell."""
    with _as_file_error(path), zipfile.ZipFile(io.BytesIO(content)) as archive:
        if "xl/workbook.xml" not in (
            name.lower().replace("\\", "/") for name in archive.namelist()
        ):
            raise FileError(
                f"{path} is a zip archive or a workbook of another kind. Save the table as xlsx "
                "or CSV."
            )
        # A part that is larger than it says fails its checksum when it is read.
        if sum(part.file_size for part in archive.infolist()) > UNPACKED_LIMIT:
            raise FileError(
                f"{path} unpacks to more than {UNPACKED_LIMIT >> 20} MiB, the limit for a "
                "workbook. Save the one sheet as CSV."
            )
        cells = 0
        for part in archive.infolist():
            with archive.open(part) as file:
                addresses = _ADDRESS.findall(file.read(UNPACKED_LIMIT))
            rows = max((int(row) for _, row in addresses), default=0)
            columns = max(map(_column_number, {column for column, _ in addresses}), default=0)
            cells += rows * max(columns, 1)
        _check_cells(path, cells)


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**i for i, letter in enumerate(letters.upper()[:-9:-1]))


def _check_cells(path: str, cells: int) -> None:
    if cells > CELL_LIMIT:
        raise FileError(
            f"{path} spans more than {CELL_LIMIT:,} cells, the limit for a workbook. Look for a "
            "stray value far from the table, or save the one sheet as CSV."
        )


@contextmanager
def _as_file_error(path: str) -> Iterator[None]:
    try:
        yield
    except (EvodgError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # A panic in the library is no Exception.
        raise FileError(
            f"{path} is no workbook that can be read ({error}). It may be damaged, or have a "
            "password. Save it again as xlsx or CSV."
        ) from error
