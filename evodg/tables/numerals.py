"""Numbers as people write them: with a decimal point or comma, and perhaps grouped digits."""

import re

_SPELLINGS = str.maketrans("０１２３４５６７８９．−–Dd’\u00a0\u202f\u2009", "0123456789.--ee'   ")


def _pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{grouping} ']\d{{3}})+(?![eE]))"
    mantissa = rf"(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)"
    return re.compile(rf"[+-]?{mantissa}(?:[eE][+-]?\d+)?", re.ASCII)


_PLAIN = re.compile(r"[0-9]+\.?[0-9]*(?:[eE][+-]?[0-9]+)?")  # most cells, and quick to read
_GROUPING = {".": ",", ",": "."}
_PATTERNS = {decimal: _pattern(decimal, grouping) for decimal, grouping in _GROUPING.items()}
_TO_PYTHON = {
    decimal: str.maketrans(decimal, ".", grouping + " '") for decimal, grouping in _GROUPING.items()
}


class Stored(str):
    """A number that its file holds as one, as a workbook does. No decimal mark applies to it."""

    @classmethod
    def of(cls, number: float) -> "Stored":
        return cls(repr(float(number)).removesuffix(".0"))


def parse_number(cell: str, decimal: str) -> float | None:
    """The value of `cell` under this decimal mark, or None if it is no number then."""
    if isinstance(cell, Stored) or _PLAIN.fullmatch(cell) and decimal == ".":
        return float(cell)
    cell = cell.translate(_SPELLINGS)
    if _PATTERNS[decimal].fullmatch(cell):
        return float(cell.translate(_TO_PYTHON[decimal]))
    return float("inf") if cell.lower() in ("inf", "+inf", "infinity", "∞") else None


def is_number(cell: str) -> bool:
    """Whether `cell` is a number under either decimal mark."""
    return parse_number(cell, ".") is not None or parse_number(cell, ",") is not None
