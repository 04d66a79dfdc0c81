"""Output, as PyVista reads it."""

import os
from pathlib import Path
from xml.etree import ElementTree

from mpi4py import MPI

import basix.ufl
import h5py
import numpy as np
import pytest
import pyvista
import ufl
from dolfinx import fem, mesh
from launch import mpirun
from output.moving_fields import NAMES, KnownSlab, drive, exact, problem_on, three_fields
from outputs import grids
from vtkmodules.vtkCommonCore import reference as vtk_reference

import evodg
from evodg.errors import EvodgError, FileError, InputError
from evodg.meshes.reading import read_mesh
from evodg.output import heavy
from evodg.output.probes import Probes
from evodg.output.xdmf import Output

TIMES = [0, 0.1, 1 / 3, 1]


def checked_times(path, jumps=True):
    """The times in a file, all of whose steps must hold the exact fields."""
    times = []
    for t, grid in grids(path):
        assert sorted(grid.array_names) == sorted(NAMES)
        p, v, _ = exact(t, grid.points.T)
        assert grid[NAMES[0]] == pytest.approx(p, rel=1e-12, abs=1e-12)
        assert grid[NAMES[1]] == pytest.approx(np.c_[v.T, 0 * p], rel=1e-12, abs=1e-12)
        nodes = grid.cells_dict[pyvista.CellType.QUADRATIC_TRIANGLE]
        if jumps:
            side = np.sign(grid.points[nodes, 0].mean(axis=1, keepdims=True) - 0.5)
            assert grid["jump"][nodes] == pytest.approx(t * side * np.ones(6))
        assert grid.compute_cell_sizes()["Area"].sum() == pytest.approx(1)
        times.append(t)
    assert len(list(ElementTree.parse(path).iter("Time"))) == len(times)  # no repeats
    return times


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.parametrize("ranks", [2, 3])
def test_output_and_probes_from_several_ranks(tmp_path, ranks):
    script = Path(__file__).with_name("output_on_ranks.py")
    assert mpirun(ranks, script, tmp_path, timeout=120).count("passed") == ranks
    assert checked_times(tmp_path / "run.xdmf") == TIMES
    assert checked_times(tmp_path / "two cells.xdmf", jumps=False) == TIMES
    assert np.loadtxt(tmp_path / "run.csv", delimiter=",", skiprows=1)[:, 0].tolist() == TIMES
    assert (tmp_path / "run.png").stat().st_size > 1000


def test_solve_takes_a_path(tmp_path):
    domain = mesh.create_unit_interval(MPI.COMM_WORLD, 4)
    mass = problem_on(domain, [basix.ufl.element("P", "interval", 1)]).M0
    problem = evodg.Problem(M0=mass, M1=mass, initial=lambda x: x[0])
    evodg.solve(problem, np.linspace(0, 1, 5), q=4, output=str(tmp_path / "new" / "decay.xdmf"))
    evodg.solve(problem, np.linspace(0, 1, 5), q=4, output=Output(tmp_path / "b.xdmf", times=[0.6]))
    steps = [*grids(tmp_path / "new" / "decay.xdmf"), *grids(tmp_path / "b.xdmf")]
    assert [t for t, _ in steps] == [0, 0.25, 0.5, 0.75, 1, 0.6]
    for t, grid in steps:
        assert grid["u"] == pytest.approx(np.exp(-t) * grid.points[:, 0], abs=1e-6)
    assert sorted(contents(tmp_path / "new")) == ["decay.h5", "decay.xdmf"]


@pytest.mark.parametrize(
    "options, expected",
    [
        ({"every": 4}, [0, 0.4, 0.8, 1]),
        ({"times": [0.95, 3 * 0.1, 0, 0.91, 0.91, 7]}, [0, 3 * 0.1, 0.91, 0.95]),
        ({"times": [np.nextafter(1, 2)]}, [np.nextafter(1, 2)]),
    ],
)
@pytest.mark.parametrize("resume", [0, 3, 5])
def test_chosen_steps_and_times(tmp_path, options, expected, resume):
    path, times, problem = tmp_path / "é & <a>.xdmf", np.arange(11) / 10, three_fields()
    drive(Output(path, **options), problem, times, stop=resume + 2)
    drive(Output(path, **options), problem, times, resume=resume)
    assert checked_times(path) == expected


def test_a_finished_run_is_extended(tmp_path):
    path, problem, times = tmp_path / "run.xdmf", three_fields(n=2), 1e-12 * np.arange(151)
    for first, last in [(0, 3), (3, 3), (3, 80), (80, 150)]:
        drive(Output(path), problem, times[: last + 1], resume=first)
    assert checked_times(path) == times.tolist()


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize(
    "cell", ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron", "prism"]
)
def test_cells_have_the_node_order_of_vtk(bent_box, tmp_path, cell, order):
    """VTK's own map of each cell must be that of Basix. Continuous fields share nodes."""
    bent_box(tmp_path / "box.msh", cell, order)
    domain = read_mesh(tmp_path / "box.msh").mesh
    problem = problem_on(domain, [basix.ufl.element("P", cell, 1)])
    drive(Output(tmp_path / "box.xdmf"), problem, [0, 1], lambda t, x: [t * x[0]])
    *_, (_, grid) = grids(tmp_path / "box.xdmf")
    assert grid.n_points == len(domain.geometry.x)
    assert grid["u"] == pytest.approx(grid.points[:, 0])
    dim = domain.topology.dim
    space = fem.functionspace(domain, ("DG", order))
    reference = np.array([0.11, 0.23, 0.37]) * (np.arange(3) < dim)
    basis = space.element.basix_element.tabulate(0, reference[None, :dim])[0, 0, :, 0]
    for i, nodes in enumerate(space.tabulate_dof_coordinates()[space.dofmap.list]):
        x, weights = [0.0] * 3, [0.0] * len(basis)
        grid.GetCell(i).EvaluateLocation(vtk_reference(0), reference, x, weights)
        assert x == pytest.approx(basis @ nodes)


def check_against_ufl(tmp_path, domain, elements):
    """Output and probes of random coefficients, at the first vertex of a mesh of one cell."""
    problem = problem_on(domain, elements)
    function = fem.Function(problem.space)
    function.x.array[:] = np.random.default_rng(0).random(len(function.x.array))
    origin = np.zeros((1, domain.topology.dim))
    entries = [field[i] for field in ufl.split(function) for i in np.ndindex(field.ufl_shape)]
    expected = fem.Expression(ufl.as_vector(entries), origin).eval(domain, np.zeros(1, np.int32))
    expected = expected.ravel()
    output, probes = Output(tmp_path / "all.xdmf", times=[0]), Probes(points=[(0, 0, 0)])
    for recorder in (output, probes):
        recorder.open(problem, function, 0, 1)
    output.record(KnownSlab(problem.space, None, 0, 0, 1))
    ((_, grid),) = grids(output.path)
    node = grid.get_cell(0).point_ids[0]
    assert np.hstack([grid[name][node] for name in problem.names]) == pytest.approx(expected)
    assert [probes[column][0] for column in probes.columns[1:]] == pytest.approx(expected)


def one_cell(cell, points):
    geometry = ufl.Mesh(basix.ufl.element("P", cell, 1, shape=(3,)))
    cells = np.arange(len(points))[None]
    return mesh.create_mesh(MPI.COMM_WORLD, cells, x=np.array(points, dtype=float), e=geometry)


def test_tensors_and_long_vectors(tmp_path):
    def element(family, **options):
        return basix.ufl.element(family, "tetrahedron", 1, **options)

    elements = [
        element("DG", shape=(3, 3), symmetry=True),
        element("P", shape=(3, 3)),
        element("P", shape=(4,)),
        element("N1curl"),
    ]
    domain = one_cell("tetrahedron", [[0, 0, 0], [2, 0, 1], [0, 1, 0], [1, 1, 3]])
    check_against_ufl(tmp_path, domain, elements)


def test_a_nested_field_with_a_nedelec_part_on_a_surface(tmp_path):
    scalar, edge = (basix.ufl.element(family, "triangle", 1) for family in ("P", "N1curl"))
    slope = one_cell("triangle", [[0, 0, 0], [1, 0, 1], [0, 1, 0]])
    check_against_ufl(tmp_path, slope, [scalar, basix.ufl.mixed_element([scalar, edge])])


def test_a_kill_at_any_write_leaves_the_finished_steps(tmp_path, monkeypatch):
    """The files are taken as a kill would leave them, before each page of each write."""
    folder, problem, times = tmp_path / "live", three_fields(n=2), [0, 0.5, 0.75, 0.8, 0.9, 1]
    folder.mkdir()
    states, pwrite = [], os.pwrite

    def write_one_page(descriptor, content, offset):
        states.append(contents(folder))
        return pwrite(descriptor, content[: heavy.PAGE - offset % heavy.PAGE], offset)

    with monkeypatch.context() as patch:
        patch.setattr(os, "pwrite", write_one_page)
        drive(Output(folder / "run.xdmf"), problem, times)
    counts = []
    for number, state in enumerate(state for state in states if "run.xdmf" in state):
        path = tmp_path / str(number) / "run.xdmf"
        path.parent.mkdir()
        for name, content in state.items():
            (path.parent / name).write_bytes(content)
        found = checked_times(path)
        assert found == times[: len(found)]
        with h5py.File(path.with_suffix(".h5")) as file:
            file.visititems(lambda _, item: item.attrs and None)
        if number % 5 == 0:
            drive(Output(path), problem, times, resume=len(found) - 1)
            assert checked_times(path) == times
        counts.append(len(found))
    assert counts == sorted(counts)
    assert set(counts) == {1, 2, 3, 4, 5, 6}


def test_adding_a_batch_changes_nothing_but_the_first_page(tmp_path):
    path, layout = tmp_path / "steps.h5", heavy.Layout(5, 2, 3, (1, 3))
    heavy.create(path, layout)
    with h5py.File(path) as file:
        headers = [h5py.h5o.get_info(file[f"steps{b}"].id) for b in range(heavy.BATCHES)]
    assert max(header.addr + header.hdr.space.total for header in headers) <= heavy.PAGE
    slots = []
    for _ in range(heavy.BATCHES):
        before = path.read_bytes()
        slots += heavy.add_batch(path, layout, expected=1)
        assert path.read_bytes()[heavy.PAGE : len(before)] == before[heavy.PAGE :]
        if len(slots) > 200:
            break
    assert heavy.inspect(path)[3] == slots


def test_the_bytes_written_in_a_step_do_not_grow(tmp_path, monkeypatch):
    written, problem = [], three_fields(n=1)
    for owner, name in [(os, "pwrite"), (Path, "write_bytes")]:
        original = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *a, f=original: written.append(len(a[1])) or f(*a))
    totals = []
    for steps in (60, 400):
        written.clear()
        drive(
            Output(tmp_path / "run.xdmf"), problem, np.arange(steps + 1), lambda t, x: exact(0, x)
        )
        totals.append(sum(written) / steps)
    assert totals[1] < 1.3 * totals[0]


def test_a_refused_or_failing_start_destroys_nothing(tmp_path):
    path, problem = tmp_path / "run.xdmf", three_fields()
    drive(Output(path), problem, TIMES)
    before = contents(tmp_path)
    drive(Output(path), three_fields(n=2), TIMES, stop=0)
    for other in (three_fields(n=2), three_fields(names=["a", "b", "c"])):
        with pytest.raises(FileError, match="cannot be continued"):
            drive(Output(path), other, TIMES, resume=1)
    with pytest.raises(InputError, match="outside the run"):
        drive(Output(path, times=[-1, 0.5]), problem, TIMES)
    with pytest.raises(InputError, match="XML cannot hold"):
        drive(Output(path), three_fields(names=["a\0", "b", "c"]), TIMES)
    with pytest.raises(FileError, match="not connected"):
        read_mesh(path)
    assert contents(tmp_path) == before
    drive(Output(path), three_fields(n=2), [0, 2])
    assert checked_times(path) == [0, 2]


def test_a_series_that_was_removed_begins_again(tmp_path, caplog):
    drive(Output(tmp_path / "run.xdmf"), three_fields(), TIMES, resume=2)
    assert checked_times(tmp_path / "run.xdmf") == [1]
    assert "is missing" in caplog.text


def test_unusable_paths_and_options(tmp_path):
    (tmp_path / "folder.xdmf").mkdir()
    (tmp_path / "mesh.xdmf").write_text("<Xdmf><Domain><Grid><Topology/></Grid></Domain></Xdmf>")
    for arguments, message in [
        ((tmp_path / "folder.xdmf",), "Cannot write"),
        ((tmp_path / "mesh.xdmf" / "a.xdmf",), "Cannot write"),
        ((tmp_path / "mesh.xdmf",), "overwrite the mesh"),
        (("run.vtk",), "ends in .xdmf"),
        (("12:00.xdmf",), "no colon"),
        ((3,), "path of a file"),
        (("a.xdmf", 0), "every must be"),
        (("a.xdmf", 2, [1]), "not both"),
        (("a.xdmf", 1, [np.nan]), "finite"),
        (("a.xdmf", 1, 0.5), "sequence"),
    ]:
        with pytest.raises(EvodgError, match=message):
            drive(Output(*arguments), three_fields(n=1), TIMES, stop=0)
