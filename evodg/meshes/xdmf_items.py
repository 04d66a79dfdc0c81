"""The vocabulary of XDMF: its cell types, and the arrays that its DataItems stand for."""

import re
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import h5py
import numpy as np

from evodg.errors import FileError
from evodg.meshes.elements import Shape
from evodg.meshes.sections import parse_numbers

# Each type with its name, and its code in a topology of the type Mixed.
CELL_TYPES = [
    (Shape("point", 1, 1), "Polyvertex", 1),
    (Shape("interval", 1, 2), "Polyline", 2),
    (Shape("triangle", 1, 3), "Triangle", 4),
    (Shape("quadrilateral", 1, 4), "Quadrilateral", 5),
    (Shape("tetrahedron", 1, 4), "Tetrahedron", 6),
    (Shape("pyramid", 1, 5), "Pyramid", 7),
    (Shape("prism", 1, 6), "Wedge", 8),
    (Shape("hexahedron", 1, 8), "Hexahedron", 9),
    (Shape("interval", 2, 3), "Edge_3", 34),
    (Shape("quadrilateral", 2, 9), "Quadrilateral_9", 35),
    (Shape("triangle", 2, 6), "Triangle_6", 36),
    (Shape("quadrilateral", 2, 8), "Quadrilateral_8", 37),
    (Shape("tetrahedron", 2, 10), "Tetrahedron_10", 38),
    (Shape("pyramid", 2, 13), "Pyramid_13", 39),
    (Shape("prism", 2, 15), "Wedge_15", 40),
    (Shape("prism", 2, 18), "Wedge_18", 41),
    (Shape("hexahedron", 2, 20), "Hexahedron_20", 48),
    (Shape("hexahedron", 2, 27), "Hexahedron_27", 50),
]
_ABBREVIATIONS = {
    "tri": "triangle",
    "quad": "quadrilateral",
    "tet": "tetrahedron",
    "hex": "hexahedron",
}


def shape_named(name: str) -> Shape:
    """The shape of a TopologyType, in any of the spellings in use."""
    stem, bar, size = name.lower().partition("_")
    for shape, known, _ in CELL_TYPES:
        if known.lower() == _ABBREVIATIONS.get(stem, stem) + bar + size:
            return shape
    raise FileError(
        f"its cells have the type {name!r}; only unstructured meshes of order 1 or 2 are read"
    )


class XdmfFile:
    """The XML tree of a file, and access to its data."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            self.root = ElementTree.parse(path).getroot()
        except ElementTree.ParseError as error:
            raise FileError(
                f"{path.name} is truncated, no XML, or not in UTF-8 ({error})"
            ) from None

    def array(self, item: Element | None) -> np.ndarray:
        """The values of a DataItem: inline, in an HDF5 file or in a raw binary file."""
        if item is not None and (reference := item.get("Reference")):
            target = (item.text or "").strip() if reference == "XML" else reference
            item = self.root.find(re.sub(r"^/Xdmf/|^/(?=/)", "./", target))
        if item is None:
            raise FileError("a DataItem is missing")
        if (kind := item.get("ItemType", "Uniform")).lower() != "uniform":
            raise FileError(f"it has a DataItem of the type {kind}. Save it with plain arrays")
        text, storage = (item.text or "").strip(), item.get("Format", "XML").upper()
        shape = [int(length) for length in item.get("Dimensions", "-1").split()]
        if storage == "XML":
            values = parse_numbers(text)
        elif storage == "BINARY":
            values = np.fromfile(self._beside(text), _dtype(item), offset=int(item.get("Seek", 0)))
            values = values[: np.prod(shape)] if min(shape) >= 0 else values
        else:
            name, _, dataset = text.rpartition(":")
            values = self._dataset(self._beside(name), dataset)
        if min(shape) >= 0 and values.size != np.prod(shape):
            raise FileError(f"a DataItem has {values.size} values, but the dimensions {shape}")
        return values.reshape(shape)

    def steps(self) -> list[tuple[float, dict[str, Element | None]]]:
        """The time of each grid of a series, and the DataItem of each of its fields."""
        return [
            (
                float(time.attrib["Value"]),
                {a.attrib["Name"]: a.find("DataItem") for a in grid.findall("Attribute")},
            )
            for grid in self.root.iter("Grid")
            if (time := grid.find("Time")) is not None
        ]

    def _beside(self, name: str) -> Path:
        # A file that was moved may still name the folder in which it was written.
        for candidate in (name, re.split(r"[/\\]", name)[-1]):
            if (self.path.parent / candidate).is_file():
                return self.path.parent / candidate
        raise FileError(f"its data file {name} is missing. Keep it beside {self.path.name}")

    @staticmethod
    def _dataset(path: Path, name: str) -> np.ndarray:
        try:
            with path.open("rb") as raw, h5py.File(raw, "r") as file:
                return file[name][()]
        except (OSError, KeyError) as error:
            raise FileError(
                f"its data file {path.name} is truncated or damaged ({error})"
            ) from None


def _dtype(item: Element) -> np.dtype:
    order = {"big": ">", "little": "<"}.get(item.get("Endian", "").lower(), "=")
    name = (item.get("NumberType") or item.get("DataType") or "Float").lower()
    return np.dtype(order + (name[0] if name[0] in "fu" else "i") + item.get("Precision", "4"))
