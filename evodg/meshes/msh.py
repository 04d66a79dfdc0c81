"""Gmsh's formats 2.2 and 4.1, as text or binary.

The gmsh package needs system libraries that clusters lack, and meshio keeps only one group
of an element and one dimension of a name.
"""

import logging
import re
from pathlib import Path

import numpy as np

from evodg.errors import FileError
from evodg.meshes.elements import Block, Elements, Shape
from evodg.meshes.sections import ByteOrder, Numbers, sections
from evodg.runtime.arrays import Floats, Indices

logger = logging.getLogger(__name__)

SHAPES = {
    15: Shape("point", 1, 1),
    1: Shape("interval", 1, 2),
    8: Shape("interval", 2, 3),
    26: Shape("interval", 3, 4),
    2: Shape("triangle", 1, 3),
    9: Shape("triangle", 2, 6),
    21: Shape("triangle", 3, 10),
    3: Shape("quadrilateral", 1, 4),
    16: Shape("quadrilateral", 2, 8),
    10: Shape("quadrilateral", 2, 9),
    36: Shape("quadrilateral", 3, 16),
    4: Shape("tetrahedron", 1, 4),
    11: Shape("tetrahedron", 2, 10),
    29: Shape("tetrahedron", 3, 20),
    5: Shape("hexahedron", 1, 8),
    17: Shape("hexahedron", 2, 20),
    12: Shape("hexahedron", 2, 27),
    6: Shape("prism", 1, 6),
    18: Shape("prism", 2, 15),
    13: Shape("prism", 2, 18),
    7: Shape("pyramid", 1, 5),
    19: Shape("pyramid", 2, 13),
    14: Shape("pyramid", 2, 14),
}

# The physical groups of each geometrical entity, by its dimension and tag.
EntityGroups = dict[tuple[int, int], tuple[int, ...]]


def read_msh(path: Path) -> Elements:
    """The nodes, elements and group names in a Gmsh file."""
    found = sections(path.read_bytes())
    for needed in ("MeshFormat", "Nodes", "Elements"):
        if needed not in found and f"Parametric{needed}" not in found:
            raise FileError(f"it has no ${needed} section: it is truncated, or holds no mesh")
    header, _, one = found["MeshFormat"][0].partition(b"\n")
    version, binary, size = (float(word) for word in header.split())
    if int(version) != 2 and version != 4.1:
        raise FileError(f"it has format {version:g}. Save it from Gmsh in format 4.1 or 2.2")
    byte_order: ByteOrder = None if not binary else "<" if one.startswith(b"\x01") else ">"

    def numbers(name: str) -> list[Numbers]:
        return [Numbers(name, body, byte_order, int(size)) for body in found.get(name, [])]

    if version == 4.1:
        groups: EntityGroups = {}
        for name in ("Entities", "PartitionedEntities"):
            for section in numbers(name):
                groups |= _entities(section, partitioned=name != "Entities")
        nodes = [part for section in numbers("Nodes") for part in _nodes_4(section)]
        blocks = [b for section in numbers("Elements") for b in _elements_4(section, groups)]
        _warn_of_unsaved_cells(path, groups, blocks)
    else:
        nodes = [_nodes_2(section) for section in numbers("Nodes")]
        nodes += [_parametric_nodes_2(section) for section in numbers("ParametricNodes")]
        blocks = [block for section in numbers("Elements") for block in _elements_2(section)]
    if not any(len(tags) for tags, _ in nodes):
        raise FileError("it has no nodes. Generate the mesh before saving it")
    tags, points = (np.concatenate(part) for part in zip(*nodes, strict=True))
    if any(body.strip(b"0 \t\n\0") for body in found.get("Periodic", [])):
        logger.warning(
            "%s has periodic links, which are ignored: evodg has no periodic boundaries. The "
            "linked sides are ordinary boundaries, with the natural condition unless you give one.",
            path,
        )
    names = _names(b"\n".join(found.get("PhysicalNames", [])))
    blocks = _renumbered(blocks, tags)
    return Elements(points, blocks, [block for block in blocks if block.groups], names, "gmsh")


def _shape(code: int) -> Shape:
    if code not in SHAPES:
        raise FileError(
            f"it has elements of Gmsh's type {code}, which is not supported. "
            "Mesh again with Mesh.ElementOrder = 1 or 2"
        )
    return SHAPES[code]


def _names(body: bytes) -> dict[tuple[int, int], str]:
    try:
        text = body.decode()
    except UnicodeDecodeError:
        text = body.decode("cp1252", errors="replace")  # Gmsh copies the bytes of a .geo file
    rows = re.findall(r'^[ \t]*(\d)[ \t]+(-?\d+)[ \t]+"?(.*?)"?[ \t\r]*$', text, re.MULTILINE)
    return {(int(dim), abs(int(number))): name for dim, number, name in rows if name}


def _renumbered(blocks: list[Block], tags: Indices) -> list[Block]:
    """The blocks with node tags replaced by positions in `tags`."""
    order = np.argsort(tags)
    tags = tags[order]
    if (repeated := tags[1:][tags[1:] == tags[:-1]]).size:
        raise FileError(f"node {repeated[0]} is defined twice")
    renumbered = []
    for block in blocks:
        position = np.searchsorted(tags, block.nodes).clip(max=len(tags) - 1)
        if (unknown := block.nodes[tags[position] != block.nodes]).size:
            raise FileError(f"an element uses node {unknown[0]}, which is not defined")
        renumbered.append(Block(block.shape, order[position], block.groups))
    return renumbered


def _warn_of_unsaved_cells(path: Path, groups: EntityGroups, blocks: list[Block]) -> None:
    meshed = max((block.shape.dim for block in blocks), default=3)
    if any(groups.values()) and any(dim > meshed for dim, _ in groups):
        logger.warning(
            "%s has cells of dimension %d only, though its geometry has more. Gmsh saves only "
            "elements in physical groups: if the interior is missing, give it a group too.",
            path,
            meshed,
        )


def _entities(section: Numbers, partitioned: bool) -> EntityGroups:
    if partitioned:
        section.count()
        section.ints(2 * section.count())  # ghost entities
    groups = {}
    for dim, count in enumerate(section.sizes(4).tolist()):
        for _ in range(count):
            tag, parent_dim = int(section.ints(1)[0]), dim
            if partitioned:
                parent_dim = section.ints(2)[0]
                section.ints(section.count())
            section.floats(6 if dim else 3)
            numbers = np.unique(abs(section.ints(section.count())))  # the sign is an orientation
            # The cuts between partitions list the groups of the entity that they cut.
            groups[dim, tag] = tuple(numbers.tolist()) if parent_dim == dim else ()
            if dim:
                section.ints(section.count())
    section.finish()
    return groups


def _nodes_4(section: Numbers) -> list[tuple[Indices, Floats]]:
    nodes = []
    for _ in range(section.sizes(4)[0]):
        dim, _, parametric = section.ints(3).tolist()
        count, width = section.count(), 3 + (dim if parametric else 0)
        tags = section.sizes(count)
        nodes.append((tags, section.floats(count * width).reshape(count, width)[:, :3]))
    section.finish()
    return nodes


def _elements_4(section: Numbers, groups: EntityGroups) -> list[Block]:
    blocks = []
    for _ in range(section.sizes(4)[0]):
        dim, tag, code = section.ints(3).tolist()
        count, shape = section.count(), _shape(code)
        rows = section.sizes(count * (1 + shape.size)).reshape(count, 1 + shape.size)
        blocks.append(Block(shape, rows[:, 1:], groups.get((dim, tag), ())))
    section.finish()
    return blocks


def _nodes_2(section: Numbers) -> tuple[Indices, Floats]:
    nodes = section.tagged_points(section.count_in_text())
    section.finish()
    return nodes


def _parametric_nodes_2(section: Numbers) -> tuple[Indices, Floats]:
    count = section.count_in_text()
    tags, points = [], []
    for _ in range(count):
        tags.append(section.ints(1)[0])
        points.append(section.floats(3))
        section.floats(int(section.ints(2)[0]) % 3)  # parameters, on curves and surfaces only
    section.finish()
    return np.array(tags, dtype=np.int64), np.array(points).reshape(-1, 3)


def _elements_2(section: Numbers) -> list[Block]:
    """A row is number, type, tag count, tags, nodes; binary files head runs of rows instead."""
    count = section.count_in_text()
    values = section.remaining_ints()
    words = values.data  # indexing a memoryview is much faster than indexing an array
    starts: dict[tuple[int, int], list[int]] = {}  # where the nodes begin, by type and group
    position = seen = 0
    while position + 3 <= len(values):
        if section.is_binary:
            code, run, tags = words[position : position + 3]
            position, lead = position + 3, 1
        else:
            code, run, tags, lead = words[position + 1], 1, words[position + 2], 3
        width = lead + tags + _shape(code).size
        if run < 0 or tags < 0 or position + run * width > len(values):
            raise section.damaged()
        for row in range(position + lead, position + run * width, width):
            starts.setdefault((code, abs(words[row]) if tags else 0), []).append(row + tags)
        position, seen = position + run * width, seen + run
    if seen != count or position != len(values):
        raise section.damaged()
    return [
        Block(
            SHAPES[code],
            values[np.add.outer(first, np.arange(SHAPES[code].size))],
            (group,) if group else (),
        )
        for (code, group), first in starts.items()
    ]
