"""Meshes and their tags in XDMF, as DOLFINx, legacy FEniCS, meshio and ParaView write them."""

import logging
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np
from scipy.spatial import KDTree

from evodg.errors import FileError
from evodg.meshes.elements import Block, Elements, Shape
from evodg.meshes.xdmf_items import CELL_TYPES, XdmfFile, shape_named
from evodg.runtime.arrays import Floats, Indices

logger = logging.getLogger(__name__)

# Among several arrays of whole numbers, these names mark the tags; the likeliest comes first.
_TAG_NAMES = ("physical", "tag", "marker", "region", "domain", "mat", "name_to_read")


@dataclass(frozen=True)
class _Grid:
    file: XdmfFile
    element: Element
    parts: list[tuple[Shape, Indices, Indices]]  # shape, nodes, and positions among all cells

    @property
    def name(self) -> str:
        return self.element.get("Name", "")

    @property
    def dim(self) -> int:
        return max((shape.dim for shape, _, _ in self.parts), default=-1)

    @property
    def size(self) -> int:
        return sum(len(nodes) for _, nodes, _ in self.parts)

    def points(self) -> Floats | None:
        """The grid's own coordinates, three a point; None if it borrows those of another."""
        geometry = self.element.find("Geometry")
        if geometry is None:
            return None
        kind = (geometry.get("GeometryType") or geometry.get("Type") or "XYZ").upper()
        arrays = [self.file.array(item) for item in geometry.findall("DataItem")]
        if kind in ("X_Y", "X_Y_Z"):
            points = np.column_stack([array.ravel() for array in arrays])
        elif kind in ("X", "XY", "XYZ") and arrays:
            points = arrays[0] if arrays[0].ndim == 2 else arrays[0].reshape(-1, len(kind))
        else:
            raise FileError(f"its Geometry of the type {kind} lists no points")
        return np.pad(points.astype(np.float64), [(0, 0), (0, 3 - points.shape[1])])


def read_xdmf(path: Path, tag_files: list[Path], grid: str | None, array: str | None) -> Elements:
    """The mesh in `path`, with the tags in that file and in `tag_files`."""
    files = [XdmfFile(each) for each in [path, *tag_files]]
    if files[0].root.find("Domain/Information[@Name='evodg'][@Value='separate cells']") is not None:
        raise FileError("it is output whose cells are not connected. Read the original mesh")
    grids = [each for file in files for each in _grids(file)]
    main = _main_grid([each for each in grids if each.file is files[0]], grid)
    points = main.points()
    if points is None:
        raise FileError("it has no Geometry. If it holds tags, pass it as tags= with the mesh")
    # Other grids with coordinates of their own and cells of full dimension are other meshes.
    related = [
        each
        for each in grids
        if each is main
        or each.file is not main.file
        or each.element.find("Geometry") is None
        or each.dim < main.dim
        or (grid is None and each.size == main.size)
    ]
    blocks = [Block(shape, _checked(nodes, len(points))) for shape, nodes, _ in main.parts]
    tagged = [(each, name, values) for each in related for name, values in _tag_arrays(each)]
    for file in files[1:]:
        if not any(each.file is file for each, _, _ in tagged):
            raise FileError(f"{file.path} has no tags: no array of whole numbers on its cells")
    if array is not None and array not in (known := [name for _, name, _ in tagged]):
        raise FileError(f"it has no tags named {array!r}, only {known}")
    tags: list[Block] = []
    for dim in range(main.dim + 1):
        candidates = [t for t in tagged if any(shape.dim == dim for shape, _, _ in t[0].parts)]
        if candidates:
            source, values = _choose(candidates, array)
            tags += _tag_blocks(source, dim, values, points, source is main)
    names = {key: name for file in files for key, name in _names(file).items()}
    return Elements(points, blocks, tags, names, "vtk")


def _grids(file: XdmfFile) -> Iterator[_Grid]:
    later_steps = {
        step
        for series in file.root.iter("Grid")
        if series.get("CollectionType", "").lower() == "temporal"
        for step in series.findall("Grid")[1:]
    }
    for element in file.root.iter("Grid"):
        topology = element.find("Topology")
        if topology is None or element in later_steps:
            continue
        kind = topology.get("TopologyType") or topology.get("Type") or ""
        shape = None if kind.lower() == "mixed" else shape_named(kind)
        nodes = file.array(topology.find("DataItem")).astype(np.int64)
        if shape is None:
            parts = _unmixed(nodes.ravel())
        else:
            if shape.cell == "interval" and nodes.ndim == 2 and nodes.shape[1] == 3:
                shape = shape_named("Edge_3")
            nodes = nodes.reshape(-1, shape.size) - int(topology.get("BaseOffset", 0))
            parts = [(shape, nodes, np.arange(len(nodes)))]
        yield _Grid(file, element, parts)


def _unmixed(values: Indices) -> list[tuple[Shape, Indices, Indices]]:
    """In a Mixed topology each cell has a code, a count if it is a point or a line, and nodes."""
    shapes = {code: shape for shape, _, code in CELL_TYPES}
    found: dict[int, list[tuple[int, int]]] = {}
    words, position, cell = values.data, 0, 0
    while position < len(values):
        code = words[position]
        if code not in shapes:
            raise FileError(f"it has cells with XDMF's code {code}, which is not supported")
        position += 2 if code <= 2 else 1
        found.setdefault(code, []).append((position, cell))
        position, cell = position + shapes[code].size, cell + 1
    if position != len(values):
        raise FileError("its Mixed topology is truncated")
    columns = {code: np.array(rows).T for code, rows in found.items()}
    return [
        (shapes[code], values[np.add.outer(first, np.arange(shapes[code].size))], cells)
        for code, (first, cells) in columns.items()
    ]


def _main_grid(grids: list[_Grid], name: str | None) -> _Grid:
    if not grids:
        raise FileError("it has no Grid with a Topology")
    if name is not None:
        if name not in (known := [grid.name for grid in grids]):
            raise FileError(f"it has no grid named {name!r}, only {known}")
        return grids[known.index(name)]
    meshes = [grid for grid in grids if grid.element.find("Geometry") is not None] or grids
    top = max(grid.dim for grid in meshes)
    first, *others = (grid for grid in meshes if grid.dim == top)
    if any(
        other.size != first.size or not _same(other.points(), first.points()) for other in others
    ):
        known = [grid.name for grid in (first, *others)]
        raise FileError(f"it has several meshes, {known}. Choose one with grid=")
    return first


def _same(a: Floats | None, b: Floats | None) -> bool:
    return a is None or b is None or np.array_equal(a, b)


def _checked(nodes: Indices, count: int) -> Indices:
    if (unknown := nodes[(nodes < 0) | (nodes >= count)]).size:
        raise FileError(f"a cell or a tag uses node {unknown[0]}, but the mesh has {count} nodes")
    return nodes


def _tag_arrays(grid: _Grid) -> Iterator[tuple[str, Indices]]:
    """The arrays with one whole number for each cell."""
    for attribute in grid.element.findall("Attribute"):
        if attribute.get("Center", "Node").lower() != "cell":
            continue
        values = grid.file.array(attribute.find("DataItem")).ravel()
        if len(values) == grid.size and np.all(values == np.round(values)):
            # Legacy FEniCS marks the untagged with the largest size_t, which wraps round to -1.
            with np.errstate(invalid="ignore"):
                yield attribute.get("Name", grid.name), values.astype(np.int64)


def _choose(
    candidates: list[tuple[_Grid, str, Indices]], wanted: str | None
) -> tuple[_Grid, Indices]:
    def rank(name: str) -> list[bool]:
        return [name != wanted, *(hint not in name.lower() for hint in _TAG_NAMES)]

    grid, name, values = min(candidates, key=lambda candidate: rank(candidate[1]))
    names = {other for _, other, _ in candidates}
    if len(names) > 1 and name not in (wanted, "gmsh:physical"):
        logger.warning("Of the arrays %s, %r gives the tags; array= chooses.", sorted(names), name)
    return grid, values


def _tag_blocks(
    grid: _Grid, dim: int, values: Indices, points: Floats, is_main: bool
) -> Iterator[Block]:
    own = None if is_main else grid.points()
    for shape, nodes, cells in grid.parts:
        if shape.dim != dim:
            continue
        if own is not None and not _same(own, points):
            distance, nodes = KDTree(points).query(own[_checked(nodes, len(own))])
            # Either file may be in single precision.
            if (distance > 1e-6 * abs(points).max()).any():
                raise FileError(f"the tags in {grid.file.path} belong to another mesh")
        _checked(nodes, len(points))
        for number in np.unique(values[cells]).tolist():
            if abs(number) < 2**31:
                yield Block(shape, nodes[values[cells] == number], (number,))


def _names(file: XdmfFile) -> dict[tuple[int, int], str]:
    """Group names, as meshio and legacy FEniCS keep them."""
    text = " ".join(element.text or "" for element in file.root.iter("Information"))
    rows = re.findall(r'<map key="([^"]*)" dim="(\d)">\s*(\d+)', text)
    return {(int(dim), int(number)): name for name, dim, number in rows}
