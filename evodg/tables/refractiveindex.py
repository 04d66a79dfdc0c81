"""The tabulated n and k of refractiveindex.info: its YAML records, and its CSV files."""

import re
from typing import Any

import numpy as np

from evodg.errors import FileError, MissingDependencyError
from evodg.tables.block import Block
from evodg.tables.cells import Row
from evodg.tables.headings import Heading
from evodg.tables.numerals import Stored, parse_number

_KEYS = [re.compile(rf'\b{key}"?:') for key in ("DATA", "type", "(data|coefficients)")]
_CSV_HEADER = re.compile(r"\s*wl[,\t]([nk])\s*")

# For n and for k: the line, the wavelength and the value of each point.
_Points = dict[str, list[tuple[int, float, float]]]


def read_record(path: str, lines: list[str]) -> Block | None:
    """The columns wavelength, n and k, or None if this is no such file."""
    text = "\n".join(lines)
    if all(key.search(text) for key in _KEYS):
        return _joined(path, _yaml_points(path, lines), "µm")
    if _CSV_HEADER.fullmatch(lines[0]):
        return _joined(path, _csv_points(path, lines), "")
    return None


def _add(path: str, points: _Points, names: str, n: int, line: str) -> None:
    numbers = [parse_number(cell, ".") for cell in re.findall(r"[^\s,]+", line)]
    finite = [x for x in numbers if x is not None and np.isfinite(x)]
    if numbers and not len(numbers) == len(finite) == len(names) + 1:
        raise FileError(
            f"{path}, line {n}: {line.strip()[:60]!r} should be a wavelength and "
            f"{' and '.join(names)}, with decimal points."
        )
    for name, value in zip(names, finite[1:], strict=False):
        points.setdefault(name, []).append((n, finite[0], value))


def _csv_points(path: str, lines: list[str]) -> _Points:
    points: _Points = {}
    name = ""
    for n, line in enumerate(lines, 1):
        if header := _CSV_HEADER.fullmatch(line):
            name = header[1]
        else:
            _add(path, points, name, n, line)
    return points


def _yaml_points(path: str, lines: list[str]) -> _Points:
    try:
        import yaml
    except ImportError as error:
        raise MissingDependencyError(f"{path} needs PyYAML: pip install pyyaml.") from error

    def entry(node: Any, key: str, kind: type) -> Any:
        pairs = node.value if isinstance(node, yaml.MappingNode) else []
        for name, value in pairs:
            if name.value == key and isinstance(value, kind):
                return value
        raise FileError(f"{path} has no {key!r} as a record of refractiveindex.info has.")

    try:
        # Nodes know their lines, and nothing is built from them.
        record = yaml.compose("\n".join(lines), yaml.SafeLoader)
    except (yaml.YAMLError, RecursionError) as error:
        raise FileError(f"{path} is no valid YAML: {' '.join(str(error).split())}") from error
    points: _Points = {}
    for item in entry(record, "DATA", yaml.SequenceNode).value:
        kind = " ".join(entry(item, "type", yaml.ScalarNode).value.split())
        names = kind.removeprefix("tabulated ")
        if names not in ("nk", "n", "k") or any(name in points for name in names):
            raise FileError(
                f"{path}, line {item.start_mark.line + 1}: one table of n and of k is read, and "
                f"not this {kind!r}. Evaluate a formula yourself, and pass the arrays."
            )
        data = entry(item, "data", yaml.ScalarNode)
        for n, line in enumerate(data.value.split("\n"), data.start_mark.line + 2):
            _add(path, points, names, n, line.partition("#")[0])
    return points


def _joined(path: str, points: _Points, unit: str) -> Block:
    if "n" not in points:
        raise FileError(f"{path} has no values of n.")
    lines, wavelengths, n = np.transpose(points["n"])
    notes, kept = [], np.full(len(n), True)
    if "k" not in points:
        k = np.zeros_like(n)
        notes.append("The file has no k, which is taken to be zero.")
    elif [point[1] for point in points["k"]] == wavelengths.tolist():
        k = np.transpose(points["k"])[2]
    else:
        _, own, values = np.transpose(sorted(points["k"], key=lambda point: point[1]))
        k, kept = (
            np.interp(wavelengths, own, values),
            (own[0] <= wavelengths) & (wavelengths <= own[-1]),
        )
        if not kept.any():
            raise FileError(f"{path} has n and k at no common wavelengths.")
        notes.append(f"k is interpolated to {kept.sum()} of the {len(n)} wavelengths of n.")
    rows = [
        Row(int(line), list(map(Stored.of, numbers)))
        for line, *numbers in np.column_stack([lines, wavelengths, n, k])[kept]
    ]
    return Block(
        [Heading("wavelength", unit), Heading("n"), Heading("k")], [0, 1, 2], rows, notes=notes
    )
