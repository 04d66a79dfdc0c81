"""Reading Gmsh files, against Gmsh's own measure of what it wrote."""

import codecs
import sys
from pathlib import Path

import basix
import numpy as np
import pytest
from dolfinx import fem
from dolfinx.mesh import compute_midpoints
from hypothesis import given
from hypothesis import strategies as st
from launch import mpirun

from evodg.errors import FileError, InputError
from evodg.meshes.reading import read_mesh

CELLS = ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron", "prism"]
FORMATS = [{"MshFileVersion": v, "Binary": b} for v in (2.2, 4.1) for b in (0, 1)]

SQUARE = """$MeshFormat
2.2 0 8
$EndMeshFormat
$PhysicalNames
2
1 4 "côté gauche"
2 5 "unused"
$EndPhysicalNames
$Nodes
5
10 0 0 0
7 1 0 0
99 5 5 5
300 1 1 0
2 0 1 0
$EndNodes
$Elements
3
1 1 2 4 1 10 2
2 2 2 3 1 10 7 300
3 2 0 10 300 2
$EndElements
"""


def measure(mesh):
    degree = mesh.ufl_domain().ufl_coordinate_element().embedded_superdegree
    space = fem.functionspace(mesh, ("DG", degree))
    nodes = space.tabulate_dof_coordinates()[space.dofmap.list]
    points, weights = basix.make_quadrature(mesh.basix_cell(), 8)
    slopes = space.element.basix_element.tabulate(1, points)[1:, :, :, 0]
    jacobians = np.einsum("dqn,cnx->cqdx", slopes, nodes)
    return (np.sqrt(np.linalg.det(jacobians @ jacobians.swapaxes(2, 3))) @ weights).sum()


def middle_x(domain, dim, entities):
    return compute_midpoints(domain.mesh, dim, entities)[:, 0]


def check_groups(domain):
    dim = domain.mesh.topology.dim
    soft, hard = domain.cells("soft"), domain.cells(2)
    assert len(soft) == 2 * len(hard) == 2 / 3 * domain.mesh.topology.index_map(dim).size_local
    assert middle_x(domain, dim, soft).max() < 0.5 < middle_x(domain, dim, hard).min()
    assert np.array_equal(domain.cell_tags.find(1), soft)
    if domain.mesh.topology.cell_type.name == "prism":
        with pytest.raises(InputError, match="prisms"):
            domain.facets("inlet")
        return
    count = {"interval": 1, "tetrahedron": 8, "hexahedron": 4}.get(domain.mesh.basix_cell().name, 2)
    for key, x in [("inlet", 0), (1, 0), ("seam", 0.5)]:
        assert middle_x(domain, dim - 1, domain.facets(key)) == pytest.approx([x] * count)
    assert np.array_equal(domain.facet_tags.find(7), domain.facets("seam"))


def written(tmp_path, content):
    path = tmp_path / "mesh.msh"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


@pytest.mark.parametrize("cell", CELLS)
@pytest.mark.parametrize("order", [1, 2])
def test_every_cell_in_every_format(bent_box, tmp_path, cell, order):
    for options in FORMATS:
        expected = bent_box(tmp_path / "box.msh", cell, order, **options)
        domain = read_mesh(tmp_path / "box.msh")
        assert domain.mesh.topology.cell_type.name == cell
        assert domain.mesh.geometry.dim == domain.mesh.topology.dim
        assert measure(domain.mesh) == pytest.approx(expected, rel=1e-11)
        check_groups(domain)


@pytest.mark.parametrize("cell", ["quadrilateral", "hexahedron", "prism"])
def test_serendipity_cells_keep_their_geometry(bent_box, tmp_path, cell):
    expected = bent_box(tmp_path / "box.msh", cell, 2, SecondOrderIncomplete=1)
    mesh = read_mesh(tmp_path / "box.msh").mesh
    assert measure(mesh) == pytest.approx(expected, rel=1e-11)
    assert len(np.unique(mesh.geometry.x.round(9), axis=0)) == len(mesh.geometry.x)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron"])
def test_third_order(bent_box, tmp_path, cell):
    expected = bent_box(tmp_path / "box.msh", cell, 3)
    assert measure(read_mesh(tmp_path / "box.msh").mesh) == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize("options", FORMATS, ids=str)
@pytest.mark.parametrize(
    "peculiarity",
    [
        {"groups": "overlapping"},
        {"tags": lambda n: 1000 * np.random.default_rng(0).permutation(n) + 17},
        {"SaveParametric": 1},
        {"parts": 2},
    ],
    ids=["overlapping", "scattered numbers", "parametric", "partitioned"],
)
def test_peculiar_files(bent_box, tmp_path, options, peculiarity):
    expected = bent_box(tmp_path / "box.msh", "triangle", 2, **options, **peculiarity)
    domain = read_mesh(tmp_path / "box.msh")
    assert measure(domain.mesh) == pytest.approx(expected, rel=1e-11)
    check_groups(domain)


@pytest.mark.parametrize("options", FORMATS, ids=str)
def test_no_groups(bent_box, tmp_path, options):
    expected = bent_box(tmp_path / "box.msh", "tetrahedron", groups=False, **options)
    domain = read_mesh(tmp_path / "box.msh")
    assert measure(domain.mesh) == pytest.approx(expected)
    assert (domain.cell_tags, domain.facet_tags, domain.groups) == (None, None, ())
    with pytest.raises(InputError, match="has no groups"):
        domain.facets("wall")


def test_measures_and_coefficients_with_overlapping_groups(bent_box, tmp_path):
    area = bent_box(tmp_path / "box.msh", order=2, groups="overlapping")
    domain = read_mesh(tmp_path / "box.msh")
    soft = 1 / 2 + 1 / 24
    tensor = domain.coefficient({"all of it": 2, "soft": [[1, 5], [0, 1]]})
    weights = fem.Constant(domain.mesh, np.zeros(6))
    form = fem.form(
        weights[0] * domain.dx("soft")
        + weights[1] * domain.dx("all of it")
        + weights[2] * (tensor[0, 1] + tensor[1, 1]) * domain.dx()
        + weights[3] * domain.ds("all of it")
        + weights[4] * domain.dS("seam")
        + weights[5] * domain.dx("soft", 2)
    )
    assert domain.dx("soft", degree=3).metadata() == {"quadrature_degree": 3}
    for i, expected in enumerate([soft, area, 6 * soft + 2 * (area - soft), 1, 1.25, area]):
        weights.value = np.eye(6)[i]
        assert fem.assemble_scalar(form) == pytest.approx(expected)


@pytest.mark.parametrize(
    "misuse, message",
    [
        (lambda d: d.cells("sofft"), r"Did you mean 'soft'.*cells: 'soft' \(1\), 2.*'inlet'"),
        (lambda d: d.cells("inlet"), r"No group of cells .* of facets: 'inlet'"),
        (lambda d: d.facets(3), r"'seam' \(7\)"),
        (lambda d: d.facets(["inlet"]), "a name or a number"),
        (lambda d: d.facets(), "at least one"),
        (lambda d: d.ds("seam"), "Use dS"),
        (lambda d: d.dS("inlet"), "Use ds"),
        (lambda d: d.coefficient({"soft": 1}), "or a default"),
        (lambda d: d.coefficient({"soft": [1, 2], 2: [1, 2, 3]}), "different shapes"),
        (lambda d: d.coefficient([1, 2]), "must map groups"),
    ],
)
def test_misused_groups(bent_box, tmp_path, misuse, message):
    bent_box(tmp_path / "box.msh")
    with pytest.raises(InputError, match=message):
        misuse(read_mesh(tmp_path / "box.msh"))


@pytest.mark.parametrize(
    "content",
    [
        SQUARE.encode(),
        SQUARE.replace("\n", "\r\n").encode("cp1252"),
        SQUARE.replace("\n", " \n\n").encode("utf-16"),
        codecs.BOM_UTF8 + SQUARE.strip().encode(),
        ("$Comments\nby hand\n$EndComments\n" + SQUARE).encode(),
    ],
    ids=["plain", "windows", "utf-16", "mark", "comments"],
)
def test_edited_text_without_the_gmsh_package(tmp_path, monkeypatch, content):
    monkeypatch.setitem(sys.modules, "gmsh", None)
    domain = read_mesh(written(tmp_path, content))
    assert domain.mesh.geometry.dim == 2  # the stray node does not count
    assert measure(domain.mesh) == pytest.approx(1)
    assert middle_x(domain, 1, domain.facets("côté gauche")) == [0]
    assert middle_x(domain, 2, domain.cell_tags.indices) == pytest.approx([2 / 3])
    with pytest.raises(InputError, match="is empty"):
        domain.dx("unused")


@pytest.mark.parametrize("scale", [1e-12, 1, 1e9])
def test_surfaces_stay_in_3d_in_any_unit(tmp_path, scale):
    corners = {"7 1 0 0": [1, 0, 0], "300 1 1 0": [1, 1, 1e-3], "2 0 1 0": [0, 1, 1e-3]}
    text = SQUARE
    for line, x in corners.items():
        text = text.replace(line, " ".join([line.split()[0], *(str(scale * c) for c in x)]))
    mesh = read_mesh(written(tmp_path, text)).mesh
    assert (mesh.topology.dim, mesh.geometry.dim) == (2, 3)
    assert measure(mesh) / scale**2 == pytest.approx(np.hypot(1, 1e-3), rel=1e-12)
    assert read_mesh(written(tmp_path, SQUARE), gdim=3).mesh.geometry.dim == 3


def test_pyramids(tmp_path):
    nodes = "6\n1 0 0 0\n2 1 0 0\n3 1 1 0\n4 0 1 0\n5 .5 .5 1\n6 .5 .5 -2"
    text = f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n{nodes}\n$EndNodes\n"
    text += "$Elements\n2\n1 7 0 1 2 3 4 5\n2 7 0 1 4 3 2 6\n$EndElements\n"
    assert measure(read_mesh(written(tmp_path, text)).mesh) == pytest.approx(1)


@pytest.mark.parametrize(
    "old, new, message",
    [
        ("3 2 0 10 300 2", "3 3 0 10 300 2 99", "mixes cell types .*triangle.*quadrilateral"),
        ("3 2 0 10 300 2", "3 2 0 10 300 8", "node 8, which is not defined"),
        ("3 2 0 10 300 2", "3 2 0 10 300 10", "one node twice"),
        ("3 2 0 10 300 2", "3 93 0 10 300 2", "type 93"),
        ("1 1 2 4 1 10 2", "1 2 0 10 300 99", "3 cells share a facet"),
        ("99 5 5 5", "7 5 5 5", "node 7 is defined twice"),
        ("7 1 0 0", "7 nan 0 0", "not finite"),
        ("7 1 0 0", "7 1,5 0 0", "'1,5' where a number"),
        ("$Elements\n3", "$Elements\n4", "damaged"),
        ("$Nodes\n5", "$Nodes\n4", "damaged"),
        ("2.2 0 8", "4 0 8", "format 4"),
        (SQUARE, "", "empty"),
        (SQUARE, "solid part\n", "neither"),
    ],
    ids=lambda text: text[:20],
)
def test_bad_files(tmp_path, old, new, message):
    with pytest.raises(FileError, match=f"mesh.msh.*{message}"):
        read_mesh(written(tmp_path, SQUARE.replace(old, new)))


@pytest.mark.parametrize("options", FORMATS, ids=str)
def test_any_truncation_or_gap_is_refused(bent_box, tmp_path, options):
    bent_box(tmp_path / "box.msh", **options)
    content = (tmp_path / "box.msh").read_bytes().rstrip()
    first, last = content.index(b"$Elements") + 12, content.index(b"$EndElements") - 30

    @given(st.integers(0, len(content) - 1), st.integers(first, last))
    def check(length, gap):
        for damaged in (content[:length], content[:gap] + content[last + 28 :]):
            with pytest.raises(FileError):
                read_mesh(written(tmp_path, damaged))

    check()


@pytest.mark.parametrize("ranks", [2, 3])
def test_on_several_ranks(bent_box, tmp_path, ranks):
    """Untagged files read, a rank may get no cell, and errors reach all ranks."""
    area = bent_box(tmp_path / "grouped.msh", order=2, groups="overlapping", Binary=1)
    bent_box(tmp_path / "plain.msh", order=2, groups=False)
    (tmp_path / "square.msh").write_text(SQUARE, encoding="utf-8")
    (tmp_path / "cut.msh").write_text(SQUARE[:-30], encoding="utf-8")
    (tmp_path / "mixed.msh").write_text(SQUARE.replace("3 2 0 10", "3 3 0 99 10"), encoding="utf-8")
    script = Path(__file__).with_name("meshes_on_ranks.py")
    assert mpirun(ranks, script, tmp_path, area, timeout=120).count("passed") == ranks
