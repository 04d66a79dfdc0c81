"""Pictures, judged by the colours at known places."""

import sys

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from output.moving_fields import drive, problem_on, three_fields
from PIL import Image

import evodg
from evodg.errors import EvodgError, MissingDependencyError
from evodg.output.xdmf import Output
from evodg.pictures import canvas
from evodg.pictures.drawing import animate, plot
from evodg.pictures.frames import frames_of
from evodg.pictures.style import Style

SIZE = {"size": (320, 240)}


@pytest.fixture(params=["as found", "without OpenGL"])
def any_renderer(request, monkeypatch):
    if request.param == "without OpenGL":
        monkeypatch.setattr(canvas, "_has_opengl", lambda: False)


def redness(image):
    """Red minus blue, for each pixel."""
    pixels = np.asarray(image.convert("RGB"), dtype=float)
    return pixels[..., 0] - pixels[..., 2]


def sign_of_x(domain):
    function = fem.Function(fem.functionspace(domain, ("DG", 0)), name="side")
    function.interpolate(lambda x: np.sign(x[0] - 0.5))
    return function


def test_a_jump_in_a_file_and_its_animation(any_renderer, tmp_path):
    drive(Output(tmp_path / "run.xdmf"), three_fields(), [0, 0.25, 0.5, 0.75, 1])
    plot(tmp_path / "run.xdmf", tmp_path / "new" / "last.png", field="jump", edges=True, **SIZE)
    with Image.open(tmp_path / "new" / "last.png") as image:
        assert image.size == SIZE["size"]
        assert redness(image)[100, 110] < -40 < 40 < redness(image)[100, 200]
    animate(tmp_path / "run.xdmf", tmp_path / "run.gif", field=2, frames=3, cmap="bwr", **SIZE)
    with Image.open(tmp_path / "run.gif") as film:
        strengths = [film.seek(i) or redness(film)[100, 200] for i in range(film.n_frames)]
    assert strengths == pytest.approx([0, 128, 255], abs=20)  # one scale for all frames


@pytest.mark.parametrize("style", [{}, {"cut": True, "edges": True}])
def test_a_volume(any_renderer, tmp_path, style):
    plot(
        sign_of_x(mesh.create_unit_cube(MPI.COMM_WORLD, 2, 2, 2)),
        tmp_path / "a.png",
        **style,
        **SIZE,
    )
    with Image.open(tmp_path / "a.png") as image:
        middle = redness(image)[40:180, 70:240]
    blue, red = np.nonzero(middle < -25)[1], np.nonzero(middle > 25)[1]
    assert min(len(blue), len(red)) > 1000
    assert blue.mean() < red.mean() - 20


def test_a_solution_in_1d_needs_no_pyvista(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyvista", None)
    domain = mesh.create_unit_interval(MPI.COMM_WORLD, 4)
    mass = problem_on(domain, [basix.ufl.element("P", "interval", 1)]).M0
    problem = evodg.Problem(M0=mass, M1=mass, initial=lambda x: x[0])
    solution = evodg.solve(problem, [0, 0.5, 1], q=2, keep="all")
    animate(solution, tmp_path / "decay.gif", limits=(0, 1), **SIZE)
    with Image.open(tmp_path / "decay.gif") as film:
        curves = [film.seek(i) or np.nonzero(redness(film) < -60)[0] for i in range(film.n_frames)]
    heights = np.array([np.ptp(rows) for rows in curves])
    assert heights / heights[0] == pytest.approx(np.exp([0, -0.5, -1]), abs=0.03)
    with pytest.raises(MissingDependencyError, match=r"pip install 'evodg\[plot\]'"):
        plot(sign_of_x(mesh.create_unit_square(MPI.COMM_WORLD, 2, 2)), tmp_path / "a.png")


def test_a_component_of_a_plane_tensor_by_its_number_or_its_indices(tmp_path):
    output = Output(tmp_path / "run.xdmf", fields={"e": ufl.as_matrix([[1, 2], [3, 4]])})
    solution = evodg.solve(three_fields(), [0, 1], output=output)
    for source in solution, output.path:
        frames = frames_of(source, "e", MPI.COMM_WORLD)
        for component in 3, (1, 0):
            style = Style(component).for_field(frames.name, frames.value_shape)
            assert (style.scalars(frames.values(1.0)) == 3).all() and style.title == "e[1, 0]"
        with pytest.raises(EvodgError, match="from 0 to"):
            plot(source, tmp_path / "a.png", field="e", component=(0, 3))


def test_misuse(tmp_path):
    output, picture = tmp_path / "run.xdmf", tmp_path / "a.png"
    drive(Output(output), three_fields(), [0, 1])
    function = sign_of_x(mesh.create_unit_square(MPI.COMM_WORLD, 2, 2))
    for call, message in [
        (lambda: plot(output, picture, field="jmp"), "Did you mean 'jump'"),
        (lambda: plot(output, picture, time=0.7), "nearest is 1"),
        (lambda: plot(output, picture, field=1, component=3), "from 0 to 2"),
        (lambda: plot(output, picture, limit=(0, 1)), "Did you mean 'limits'"),
        (lambda: plot(output, picture, limits=(1, 0)), "upper limit"),
        (lambda: plot(output, picture, warp=1), "needs a vector"),
        (lambda: plot(output, tmp_path / "a.txt"), "must end in"),
        (lambda: plot(output, output / "a.png"), "Cannot write"),
        (lambda: plot(function, picture, time=1), "no time"),
        (lambda: plot(np.ones(3), picture), "Expected a Solution"),
        (lambda: animate(function, tmp_path / "a.gif"), "not a Function"),
    ]:
        with pytest.raises(EvodgError, match=message):
            call()
