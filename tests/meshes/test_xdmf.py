"""Reading XDMF meshes as DOLFINx, meshio, legacy FEniCS and people write them."""

from mpi4py import MPI

import h5py
import numpy as np
import pytest
from dolfinx import fem
from dolfinx.io import XDMFFile
from dolfinx.mesh import compute_midpoints

from evodg.errors import FileError
from evodg.meshes.reading import read_mesh

POINTS = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]])
TRIANGLES = np.array([[0, 1, 2], [0, 2, 3]])


def inline(array):
    array = np.asarray(array)
    dimensions, values = " ".join(map(str, array.shape)), " ".join(map(str, array.ravel()))
    return f'<DataItem Dimensions="{dimensions}" Format="XML">\n{values}\n</DataItem>'


def grid(kind="Triangle", cells=TRIANGLES, points=POINTS, name="Grid", item=inline, **arrays):
    text = f'<Grid Name="{name}"><Topology TopologyType="{kind}">{item(cells)}</Topology>'
    if points is not None:
        text += f'<Geometry GeometryType="{"XYZ"[: points.shape[1]]}">{item(points)}</Geometry>'
    for key, values in arrays.items():
        text += f'<Attribute Name="{key}" Center="Cell">{item(values)}</Attribute>'
    return text + "</Grid>"


def save(path, *parts):
    path.write_text(f'<Xdmf Version="3.0"><Domain>{"".join(parts)}</Domain></Xdmf>')
    return path


def middles(domain, dim, entities):
    points = compute_midpoints(domain.mesh, dim, entities).round(12)
    return points[np.lexsort(points.T)]


@pytest.mark.parametrize("encoding", ["HDF5", "ASCII"])
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_files_of_dolfinx(bent_box, tmp_path, cell, order, encoding):
    bent_box(tmp_path / "box.msh", cell, order)
    original = read_mesh(tmp_path / "box.msh")
    mesh, dim = original.mesh, original.mesh.topology.dim
    mesh.name = "a box"
    with XDMFFile(
        MPI.COMM_SELF, tmp_path / "box.xdmf", "w", getattr(XDMFFile.Encoding, encoding)
    ) as file:
        file.write_mesh(mesh)
        file.write_meshtags(original.facet_tags, mesh.geometry)
        file.write_meshtags(original.cell_tags, mesh.geometry)
    copy = read_mesh(tmp_path / "box.xdmf")
    assert copy.mesh.geometry.dim == dim
    for d, number in [(dim, 1), (dim, 2), (dim - 1, 1), (dim - 1, 7)]:
        got, expected = (middles(each, d, each.entities(d, number)) for each in (copy, original))
        assert got == pytest.approx(expected)
    nodes = []
    for each in (copy, original):
        space = fem.functionspace(each.mesh, ("DG", order))
        by_cell = space.tabulate_dof_coordinates()[space.dofmap.list].reshape(
            len(space.dofmap.list), -1
        )
        nodes.append(by_cell[np.lexsort(by_cell.round(9).T)])
    assert nodes[0] == pytest.approx(nodes[1])


@pytest.mark.parametrize("numbering", ["same", "own", "borrowed"])
def test_tags_in_a_second_file(tmp_path, numbering):
    mesh = save(tmp_path / "mesh.xdmf", grid(points=np.pad(POINTS, [(0, 0), (0, 1)]), f=[0, 5]))
    points, lines = {
        "same": (POINTS, [[3, 0], [1, 2]]),
        "own": (POINTS[::-1], [[0, 3], [2, 1]]),
        "borrowed": (None, [[3, 0], [1, 2]]),
    }[numbering]
    facets = save(tmp_path / "facets.xdmf", grid("Polyline", lines, points, name_to_read=[8, 9]))
    domain = read_mesh(mesh, tags=facets)
    assert domain.mesh.geometry.dim == 2
    assert middles(domain, 1, domain.facets(8)).tolist() == [[0, 0.5, 0]]
    assert middles(domain, 2, domain.cells(0))[0] == pytest.approx([2 / 3, 1 / 3, 0])


def test_mixed_topology_with_names_and_several_arrays(tmp_path):
    cells = [2, 2, 3, 0, 4, 0, 1, 2, 1, 1, 2, 4, 0, 2, 3]
    arrays = {"gmsh:geometrical": [1, 1, 1, 1], "gmsh:physical": [4, 5, 7, 6], "quality": [0.5] * 4}
    names = '<Information><![CDATA[<main><map key="left" dim="1">4</map></main>]]></Information>'
    path = save(tmp_path / "mesh.xdmf", grid("Mixed", cells, **arrays), names)
    domain = read_mesh(path)
    assert middles(domain, 1, domain.facets("left")).tolist() == [[0, 0.5, 0]]
    assert middles(domain, 0, domain.entities(0, 7)).tolist() == [[1, 1, 0]]
    assert sorted(domain.cell_tags.values) == [5, 6]
    assert list(read_mesh(path, array="gmsh:geometrical").cell_tags.values) == [1, 1]


def test_several_meshes_need_a_choice(tmp_path):
    path = save(
        tmp_path / "two.xdmf", grid(name="small", f=[1, 1]), grid(points=3 * POINTS, name="large")
    )
    with pytest.raises(FileError, match=r"\['small', 'large'\].*grid="):
        read_mesh(path)
    domain = read_mesh(path, grid="large")
    assert domain.mesh.geometry.x.max() == 3
    assert domain.cell_tags is None


def test_heavy_data_that_are_missing_or_cut(tmp_path):
    def in_hdf5(array):
        with h5py.File(tmp_path / "data.h5", "a") as file:
            name = f"data{len(file)}"
            file[name] = array
        return f'<DataItem Dimensions="{array.size}" Format="HDF">old/data.h5:/{name}</DataItem>'

    path = save(tmp_path / "mesh.xdmf", grid(item=in_hdf5))
    assert read_mesh(path).mesh.topology.index_map(2).size_global == 2
    (tmp_path / "data.h5").write_bytes((tmp_path / "data.h5").read_bytes()[:-20])
    with pytest.raises(FileError, match="data.h5 is truncated"):
        read_mesh(path)
    (tmp_path / "data.h5").unlink()
    with pytest.raises(FileError, match="data.h5 is missing"):
        read_mesh(path)


@pytest.mark.parametrize(
    "content, tags, message",
    [
        (grid()[:-20], None, "truncated"),
        ("", None, "no Grid"),
        (grid("Mixed", [4, 0, 1, 2, 5, 0, 1, 2, 3]), None, "mixes cell types"),
        (grid(cells=TRIANGLES + 1), None, "node 4, but the mesh has 4"),
        (grid().replace('"2 3"', '"3 3"'), None, "6 values"),
        (grid("3DRectMesh"), None, "only unstructured"),
        (grid(points=None), None, "tags="),
        (grid(), grid("Polyline", [[0, 1]], POINTS + 0.1, f=[1]), "another mesh"),
        (grid(), grid("Polyline", [[1, 3]], None, f=[1]), "another mesh"),
        (grid(), grid("Polyline", [[0, 1]]), "no tags"),
    ],
    ids=range(10),
)
def test_bad_files(tmp_path, content, tags, message):
    tags = save(tmp_path / "tags.xdmf", tags) if tags else ()
    with pytest.raises(FileError, match=message):
        read_mesh(save(tmp_path / "mesh.xdmf", content), tags=tags)
