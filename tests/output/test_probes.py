"""Probes and functionals, against the fields that they sample."""

import csv

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, jit, mesh
from output.moving_fields import drive, problem_on, three_fields
from small_problems import Scalar

import evodg
from evodg.errors import EvodgError, FileError, InputError
from evodg.meshes.reading import read_mesh
from evodg.output.probes import Probes

TIMES = np.array([0, 0.1, 1 / 3, 1])


def table(path):
    header, *rows = csv.reader(path.read_text(encoding="utf-8").splitlines())
    return header, np.array(rows, dtype=float)


def test_points_and_each_kind_of_functional(tmp_path):
    problem = three_fields(names=["p", "v", "é, jump"])
    n, (_, w, _) = ufl.FacetNormal(problem.mesh), ufl.TestFunctions(problem.space)
    x = ufl.SpatialCoordinate(problem.mesh)
    functionals = {
        "energy": problem.M0,
        "flux": problem.time * x[0] * ufl.dot(w, n) * ufl.ds,
        "mean": lambda p, v, jump: p * ufl.dx,
    }
    problem.time.value = 7
    probes = drive(Probes(tmp_path / "a.csv", {"a": (0.3, 0.2)}, functionals), problem, TIMES)
    t, s = TIMES, 1 + TIMES
    energy = s**2 / 5 + s / 3 + 1 / 3 + t**2 * (7 / 3 + 1 / 3 + 1)
    expected = [t, 0.09 * s + 0.2, 1.2 * t, 0.3 * t, -t, energy, 1.5 * t**2, s / 3 + 1 / 2]
    header, rows = table(tmp_path / "a.csv")
    assert header == ["t", "p@a", "v_x@a", "v_y@a", "é, jump@a", "energy", "flux", "mean"]
    assert pytest.approx(np.array(expected), abs=1e-12) == rows.T
    assert np.array_equal(rows.T, [probes[column] for column in probes.columns])
    assert problem.time.value == 7
    with pytest.raises(InputError, match="only .*'energy'"):
        probes["enrgy"]


def test_solve_records_without_compiling_in_the_loop(monkeypatch):
    domain = mesh.create_unit_interval(MPI.COMM_WORLD, 4)
    mass = problem_on(domain, [basix.ufl.element("P", "interval", 1)]).M0
    problem = evodg.Problem(M0=mass, M1=mass, initial=lambda x: x[0])
    calls, compile_form = [], jit.ffcx_jit
    monkeypatch.setattr(jit, "ffcx_jit", lambda *a, **k: calls.append(1) or compile_form(*a, **k))
    counts = []
    for steps in (2, 8):
        calls.clear()
        probes = Probes(points=[0.6], functionals={"energy": mass})
        series = evodg.solve(problem, np.linspace(0, 1, steps + 1), q=3, probes=probes).probes
        counts.append(len(calls))
    assert counts[0] == counts[1] > 0
    assert series["u@0"] == pytest.approx(0.6 * np.exp(-series.times))
    assert series["energy"] == pytest.approx(np.exp(-2 * series.times) / 3)


@pytest.mark.parametrize("scale", [1e-9, 1, 1e6])
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_points_in_curved_cells_in_any_unit(bent_box, tmp_path, cell, scale):
    bent_box(tmp_path / "box.msh", cell, order=2)
    domain = read_mesh(tmp_path / "box.msh").mesh
    domain.geometry.x[:] *= scale
    problem = problem_on(domain, [basix.ufl.element("P", cell, 2)])
    x = np.array([0.1, 0.4, 0.75, 1])
    on_curve = scale * np.array([x, 1 + x**2, 0 * x]).T

    def fields(t, x):
        return [(x[0] + 2 * x[1]) / scale]

    probes = drive(Probes(points=on_curve), problem, [0, 1], fields)
    assert [probes[f"u@{i}"][1] for i in range(4)] == pytest.approx(fields(1, on_curve.T)[0])
    with pytest.raises(InputError, match="outside"):  # though inside the convex hull of a cell
        drive(Probes(points=[on_curve[2] * [1, 1.001, 1]]), problem, [0, 1], fields)


def test_resuming_drops_later_and_half_written_rows(tmp_path):
    path, problem = tmp_path / "a.csv", three_fields()
    whole = drive(Probes(path, [(0.3, 0.2)]), problem, TIMES)
    content = path.read_bytes()
    for resume, cut in [(1, 0), (2, 3), (3, 0)]:
        path.write_bytes(content[: len(content) - cut])
        resumed = drive(Probes(path, [(0.3, 0.2)]), problem, TIMES, resume=resume)
        assert path.read_bytes() == content
        assert np.array_equal(resumed["jump@0"], whole["jump@0"])
    with pytest.raises(FileError, match="other columns"):
        drive(Probes(path, {"other": (0.3, 0.2)}), problem, TIMES, resume=1)
    drive(Probes(path, [(0.1, 0.1)]), problem, TIMES, stop=0)  # a run whose first step fails
    assert path.read_bytes() == content


def test_misuse(tmp_path):
    problem = three_fields()
    other = ufl.TestFunction(fem.functionspace(problem.mesh, ("P", 1)))
    for options, message in [
        ({}, "nothing to record"),
        ({"points": (0.3, 0.2)}, "needs 2 coordinates"),
        ({"points": [(0.3, 0.2, 0.5)]}, "outside the mesh"),
        ({"points": {"a": "left"}}, "1 to 3 coordinates"),
        ({"points": [(0, 0)], "path": tmp_path}, "Cannot write"),
        ({"functionals": [problem.M0]}, "map names"),
        ({"functionals": {"t": problem.M0}}, "same name"),
        ({"functionals": {"f": lambda p, v, jump: p}}, "Multiply it by a measure"),
        ({"functionals": {"f": lambda p: p * ufl.dx}}, "'f' failed: TypeError"),
        ({"functionals": {"f": other * ufl.dx}}, "another space"),
    ]:
        with pytest.raises(EvodgError, match=message):
            drive(Probes(**options), problem, TIMES)


@pytest.mark.parametrize("scale", [1e-9, 1])
def test_a_point_takes_only_the_nearest_sheet(scale):
    x = scale * np.array([(a, b, z) for z in (0, 0.05) for a, b in [(0, 0), (1, 0), (0, 1)]])
    triangle = ufl.Mesh(basix.ufl.element("P", "triangle", 1, shape=(3,)))
    sheets = mesh.create_mesh(MPI.COMM_WORLD, np.array([[0, 1, 2], [3, 4, 5]]), x=x, e=triangle)
    problem = problem_on(sheets, [basix.ufl.element("P", "triangle", 1)])
    points = [scale * np.array([0.3, 0.3, z]) for z in (0, 0.01, 0.04, 0.05)]
    probes = drive(Probes(points=points), problem, [0, 1], lambda t, x: [x[2] / scale])
    assert [probes[f"u@{i}"][1] for i in range(4)] == pytest.approx([0, 0, 0.05, 0.05])


def test_names_are_no_formulas_in_a_spreadsheet(tmp_path):
    path, problem = tmp_path / "a.csv", three_fields(names=["=1+1", "+v", "@jump"])
    options = {"points": [(0.3, 0.2)], "functionals": {"-energy": problem.M0}}
    whole, content = drive(Probes(path, **options), problem, TIMES), path.read_bytes()
    assert table(path)[0] == ["t", "'=1+1@0", "'+v_x@0", "'+v_y@0", "'@jump@0", "'-energy"]
    for stored in (content, content.replace(b"'", b"")):  # as version 0.1.0 wrote it
        path.write_bytes(stored)
        resumed = drive(Probes(path, **options), problem, TIMES, resume=2)
        assert np.array_equal(resumed["=1+1@0"], whole["=1+1@0"])
        assert path.read_bytes() == content


@pytest.mark.parametrize("zero", [-1e-16, 1e-16])
def test_the_time_zero_is_recorded_from_the_left(zero):
    ode = Scalar()
    problem = evodg.Problem(M1=ode.mass(), F=ode.switch(0, 1, 2), time=ode.time)
    probes = Probes(points=[0.5], times=[0, 0.05])
    evodg.solve(problem, [-0.7, -0.1, zero, 0.1], probes=probes)
    assert probes["u@0"] == pytest.approx([1, 2])
