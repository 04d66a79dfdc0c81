"""The XML of a time series, which is well formed at every moment of its growth.

The layout is the one that all of ParaView's readers and PyVista accept: one temporal collection,
no includes, and for each time one grid with its topology, geometry and all fields.
"""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import ParseError, XMLPullParser
from xml.sax.saxutils import escape, quoteattr

from evodg.errors import FileError, InputError
from evodg.output.heavy import PAGE, Layout, Slot
from evodg.runtime.paths import replace_content, write_at

_HEAD = """<?xml version="1.0" encoding="utf-8"?>
<Xdmf Version="3.0">
<Domain>
<Information Name="evodg" Value="{} cells"/>
<Grid Name="solution" GridType="Collection" CollectionType="Temporal">
"""
_TAIL = b"\n</Grid>\n</Domain>\n</Xdmf>\n"
_KINDS = {1: "Scalar", 3: "Vector", 9: "Tensor"}
_HIDE, _UNHIDE = b"<?x ", b"?>"
_LARGEST_GAP = 2**22  # libxml2 refuses 10 MB of text in one piece


def check_names(names: Sequence[str]) -> None:
    for name in names:
        if re.search("[\x00-\x1f\ud800-\udfff\ufffe\uffff]", name):
            raise InputError(f"The field name {name!r} has a character that XML cannot hold.")


def step_xml(
    t: float,
    heavy_file: str,
    cell_type: str,
    layout: Layout,
    names: Sequence[str],
    slot: Slot,
) -> bytes:
    """The grid of one time."""
    if not heavy_file[0].isascii():
        heavy_file = f"./{heavy_file}"  # VTK takes other first letters for blanks

    def item(dataset: str, shape: tuple[int, ...], kind: str = "Float") -> str:
        return (
            f'<DataItem Dimensions="{" ".join(map(str, shape))}" NumberType="{kind}" Precision="8" '
            f'Format="HDF">{escape(heavy_file)}:{dataset}</DataItem>'
        )

    lines = [
        '<Grid Name="solution" GridType="Uniform">',
        f' <Time Value="{float(t)!r}"/>',
        f' <Topology TopologyType="{cell_type}" NumberOfElements="{layout.cells}" '
        f'NodesPerElement="{layout.nodes_per_cell}">'
        f"{item('/cells', (layout.cells, layout.nodes_per_cell), 'Int')}</Topology>",
        f' <Geometry GeometryType="XYZ">{item("/points", (layout.nodes, 3))}</Geometry>',
    ]
    for name, width, dataset in zip(names, layout.widths, slot, strict=True):
        lines.append(
            f' <Attribute Name={quoteattr(name)} AttributeType="{_KINDS.get(width, "Matrix")}" '
            f'Center="Node">{item(dataset.name, layout.field_shape(width))}</Attribute>'
        )
    return "\n".join([*lines, "</Grid>"]).encode()


def listed_steps(path: Path) -> list[tuple[float, list[str]]]:
    """The time and the names of the fields of each step."""
    content, steps = path.read_bytes(), []
    parser: Any = XMLPullParser()
    try:
        parser.feed(content)
        for _, grid in parser.read_events():
            if grid.tag == "Grid" and (time := grid.find("Time")) is not None:
                names = [field.attrib["Name"] for field in grid.findall("Attribute")]
                steps.append((float(time.attrib["Value"]), names))
        parser.close()
    except ParseError as error:
        # A power cut may tear the steps in the gap that no checkpoint has counted yet.
        if not (steps and content.endswith(_TAIL)):
            raise FileError(f"{path} is truncated, or no XML ({error}). Move it away.") from None
    return steps


class GrowingXml:
    """The file keeps a gap of blanks before its closing tags, in which steps appear atomically.

    When the gap is used up, a copy with a gap of the size of its content takes the file's place.
    """

    def __init__(self, path: Path, continuous: bool, steps: Sequence[bytes] = ()) -> None:
        self._path = path
        self._content = bytearray(_HEAD.format("joined" if continuous else "separate").encode())
        self._gap = 0
        if steps:
            self._content += b"\n".join(steps)
            self._rewrite(0)

    def append(self, step: bytes) -> None:
        # A write within one page is atomic, so the four bytes of _HIDE must not straddle two.
        lead = b" " * (-len(self._content) % len(_HIDE))
        start, text = len(self._content) + len(lead), b"\n" + step
        blank = b" " * len(_HIDE)
        length = len(lead + blank + text)
        if length + len(_UNHIDE) > self._gap:
            self._content += lead + blank + text
            self._rewrite(min(max(len(self._content), 8 * PAGE), _LARGEST_GAP))
            return
        # Until it is complete, the step is inside a processing instruction, which readers skip.
        end = start + len(blank + text)
        with self._path.open("r+b", buffering=0) as file:
            write_at(file.fileno(), _UNHIDE, end)
            write_at(file.fileno(), _HIDE, start)
            write_at(file.fileno(), text, start + len(_HIDE))
            write_at(file.fileno(), blank, start)
            write_at(file.fileno(), blank[: len(_UNHIDE)], end)
        self._content += lead + blank + text
        self._gap -= length

    def trim(self) -> None:
        """Remove the gap."""
        if self._gap:
            self._rewrite(0)

    def _rewrite(self, gap: int) -> None:
        replace_content(self._path, bytes(self._content) + b" " * gap + _TAIL)
        self._gap = gap
