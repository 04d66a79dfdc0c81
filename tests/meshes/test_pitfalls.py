"""Meshes and groups that are easily taken for something else."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import evodg
from evodg import Dirichlet, read_mesh
from evodg.errors import InputError
from evodg.spatial.boundary import BoundaryValues


@pytest.fixture
def shapes(gmsh):
    if gmsh.isInitialized():
        gmsh.finalize()
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    gmsh.option.setNumber("General.Terminal", 0)
    return gmsh.model.occ


def meshed(gmsh, dim, path):
    gmsh.model.occ.synchronize()
    gmsh.model.mesh.generate(dim)
    gmsh.write(str(path))
    return read_mesh(path)


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("unit", [1e-4, 1e3])
@pytest.mark.parametrize("case", ["touching", "glued", "apart"])
def test_parts_that_touch_without_shared_nodes(gmsh, shapes, tmp_path, caplog, dim, unit, case):
    """A small block beside a large one, with no node in the same place but in 1D."""

    def block(x, y, side):
        x, y, side = unit * x, unit * y, unit * side
        if dim == 1:
            return dim, shapes.addLine(shapes.addPoint(x, 0, 0), shapes.addPoint(x + side, 0, 0))
        if dim == 2:
            return dim, shapes.addRectangle(x, y, 0, side, side)
        return dim, shapes.addBox(x, y, y, side, side, side)

    parts = block(0, 0, 1), block(1.0001 if case == "apart" else 1, 0.317, 0.1)
    if case == "glued":
        shapes.fragment(parts[:1], parts[1:])
    gmsh.option.setNumber("Mesh.MeshSizeMin", unit / 2)
    meshed(gmsh, dim, tmp_path / "parts.msh")
    assert ("without sharing their nodes" in caplog.text) == (case == "touching")


@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize("binary", [0, 1])
def test_periodic_links_are_reported(gmsh, shapes, tmp_path, caplog, version, binary):
    shapes.addRectangle(0, 0, 0, 1, 1)
    gmsh.option.setNumber("Mesh.MshFileVersion", version)
    gmsh.option.setNumber("Mesh.Binary", binary)
    meshed(gmsh, 2, tmp_path / "plain.msh")
    assert not caplog.text
    shift = np.eye(4)
    shift[0, 3] = 1
    gmsh.model.mesh.clear()
    gmsh.model.mesh.setPeriodic(1, [2], [4], shift.ravel())
    meshed(gmsh, 2, tmp_path / "periodic.msh")
    assert "periodic links" in caplog.text


def test_conditions_hold_entities_of_any_dimension(gmsh, shapes, tmp_path):
    shapes.addBox(0, 0, 0, 1, 1, 1)
    shapes.synchronize()
    for dim, tag, name in [(0, 2, "origin"), (0, 7, "far"), (1, 1, "axis"), (3, 1, "all")]:
        gmsh.model.addPhysicalGroup(dim, [tag], tag, name)
    gmsh.option.setNumber("Mesh.MeshSizeMin", 0.5)
    domain = meshed(gmsh, 3, tmp_path / "cube.msh")
    V = fem.functionspace(domain.mesh, ("P", 2))
    x, y, z = V.tabulate_dof_coordinates().round(9).T
    origin, far, axis = domain.entities(0, 2), domain.entities(0, 7), domain.entities(1, "axis")
    for entities, expected in [
        (origin, x + y + z == 0),
        (np.concatenate([origin, far]), (x + y + z) % 3 == 0),
        (np.union1d(origin, far)[::-1], (x + y + z) % 3 == 0),
        (axis.astype(np.int64), x + y == 0),
        (domain.cell_tags.find(1), x == x),
    ]:
        assert np.array_equal(BoundaryValues(V, [Dirichlet(V, entities)]).constrained, expected)
    with pytest.raises(InputError, match="several dimensions"):
        BoundaryValues(V, [Dirichlet(V, np.append(origin, axis))])


def test_plain_numbers_that_are_hardly_facets_are_reported(caplog):
    square = mesh.create_unit_square(MPI.COMM_WORLD, 8, 8)
    V = fem.functionspace(square, ("P", 1))
    for dim in (1, 0):
        assert not caplog.text
        middle = mesh.locate_entities(square, dim, lambda x: np.isclose(x[0], 0.5))
        BoundaryValues(V, [Dirichlet(V, middle)])
    assert "lone ones" in caplog.text
    BoundaryValues(V, [Dirichlet(V, (0, 0))])
    assert "takes (0, 0) as facet numbers" in caplog.text


def test_a_signal_in_a_coefficient_by_groups_is_reported(bent_box, tmp_path, caplog):
    bent_box(tmp_path / "box.msh")
    domain = read_mesh(tmp_path / "box.msh")
    V, t = fem.functionspace(domain.mesh, ("P", 1)), fem.Constant(domain.mesh, 0.0)
    frozen = domain.coefficient({"soft": evodg.Signal(t, np.cos)}, default=1)
    evodg.Problem(M1=(t + frozen) * ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.dx, time=t)
    assert "frozen = domain.coefficient" in caplog.text


def test_conditions_on_prisms_are_refused_with_cures_that_work(bent_box, tmp_path):
    bent_box(tmp_path / "box.msh", "prism")
    V = fem.functionspace(read_mesh(tmp_path / "box.msh").mesh, ("P", 1))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), V.tabulate_dof_coordinates()
    for refused in ({"bcs": Dirichlet(V)}, {"F": v * ufl.ds}):
        with pytest.raises(InputError, match="prisms"):
            evodg.solve(evodg.Problem(M0=u * v * ufl.dx, **refused), [0, 1])
    inlet = x[:, 0] < 1e-9
    own = fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)
    for cure in (Dirichlet(V, points=x[inlet]), own):
        assert np.array_equal(BoundaryValues(V, [cure]).constrained, inlet)
