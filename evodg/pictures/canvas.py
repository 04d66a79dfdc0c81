"""Drawing on one rank: with PyVista, or with Matplotlib for graphs and where OpenGL is missing."""

import functools
import logging
import os
import subprocess
import sys
import tempfile
from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from evodg.errors import InputError, MissingDependencyError
from evodg.pictures.frames import Frames
from evodg.pictures.style import Style
from evodg.runtime.arrays import Floats

logger = logging.getLogger(__name__)

_VTK_TYPES = {
    ("interval", 2): 3,
    ("interval", 3): 21,
    ("triangle", 3): 5,
    ("triangle", 6): 22,
    ("quadrilateral", 4): 9,
    ("quadrilateral", 9): 28,
    ("tetrahedron", 4): 10,
    ("tetrahedron", 10): 24,
    ("hexahedron", 8): 12,
    ("hexahedron", 27): 29,
    ("prism", 6): 13,
    ("prism", 18): 32,
    ("pyramid", 5): 14,
    ("pyramid", 13): 27,
}
_VIEWPOINT = np.array([1.0, -1.6, 1.0])
_TRY_OPENGL = """
import vtkmodules.vtkRenderingOpenGL2
from vtkmodules.vtkRenderingCore import vtkRenderWindow
window = vtkRenderWindow()
window.SetOffScreenRendering(1)
window.Render()
print(window.GetClassName())
raise SystemExit(not window.SupportsOpenGL())
"""


@contextmanager
def canvas_for(frames: Frames, style: Style, window: bool) -> Iterator["_Figure | _Scene"]:
    """Something with the methods `draw(values, t)`, `pixels()` and `show()`."""
    if window and sys.platform == "linux" and not {"DISPLAY", "WAYLAND_DISPLAY"} & set(os.environ):
        raise InputError("There is no display for a window. Give a path to save the picture.")
    if not frames.points[:, 1:].any():
        yield _Graph(frames, style, window)
        return
    pyvista = _pyvista()
    if not _has_opengl():
        yield _Projection(frames, style, window)
        return
    plotter = pyvista.Plotter(off_screen=not window, window_size=list(style.size))
    try:
        yield _Scene(frames, style, plotter)
    finally:
        plotter.close()


def _pyvista() -> Any:
    try:
        import pyvista
    except ImportError as error:
        raise MissingDependencyError(
            f"Pictures in 2D and 3D need PyVista ({error}). Install it: pip install 'evodg[plot]'."
        ) from error
    return pyvista


@functools.cache
def _has_opengl() -> bool:
    """Without OpenGL, VTK aborts the process, so it is tried in another."""
    command = [sys.executable, "-c", _TRY_OPENGL]
    trial = subprocess.run(
        command, capture_output=True, text=True, cwd=tempfile.gettempdir(), check=False
    )
    if trial.returncode:
        logger.warning(
            "VTK finds no OpenGL, so Matplotlib draws plainer pictures. For PyVista's, install "
            "libegl1 and libegl-mesa0 (VTK 9.4 or later), or run under xvfb-run."
        )
    elif "EGL" in trial.stdout:  # VTK would first try X, and warn that there is none
        os.environ.setdefault("VTK_DEFAULT_OPENGL_WINDOW", "vtkEGLRenderWindow")
    return trial.returncode == 0


def _visible(frames: Frames, style: Style, values: Floats) -> tuple[Any, Any]:
    """The flat pieces to colour, with their "values", and the cells' edges if they are wanted."""
    shape, points = frames.shape, frames.points + (style.warp * values if style.warp else 0)
    grid = _pyvista().UnstructuredGrid({_VTK_TYPES[shape.cell, shape.size]: frames.cells}, points)
    grid["values"] = values
    if style.cut and shape.dim == 3:
        # Just off the centre, where the planes would run along the faces of a regular mesh.
        centre = np.array(grid.center) + 1e-4 * np.ptp(points, axis=0)
        planes = [grid.slice(normal=axis, origin=centre) for axis in "xyz"]
        surface = planes[0].append_polydata(*planes[1:])
        return surface, surface.extract_all_edges() if style.edges else None

    def surface_of(cells: Any) -> Any:
        from vtkmodules.vtkFiltersGeometry import vtkDataSetSurfaceFilter

        extraction = vtkDataSetSurfaceFilter()
        extraction.SetInputData(cells)
        extraction.SetNonlinearSubdivisionLevel(3 if len(frames.cells) < 2000 else 1)
        extraction.Update()
        return _pyvista().wrap(extraction.GetOutput())

    edges = surface_of(grid.separate_cells()).extract_feature_edges() if style.edges else None
    return surface_of(grid), edges


class _Scene:
    """PyVista's rendering."""

    def __init__(self, frames: Frames, style: Style, plotter: Any) -> None:
        self._frames, self._style, self._plotter = frames, style, plotter
        self._is_flat = not np.ptp(frames.points[:, 2])
        self._is_aimed = False

    def draw(self, values: Floats, t: float | None) -> None:
        caption = self._style.caption(self._frames.name, values.shape[1] == 1, t)
        plotter, style = self._plotter, self._style
        surface, edges = _visible(self._frames, style, values)
        font = max(12, style.size[1] // 36)
        bar = {
            "title": "",
            "fmt": "%.3g",
            "color": "black",
            "position_x": 0.2,
            "position_y": 0.02,
            "label_font_size": font,
        }
        plotter.add_mesh(
            surface,
            name="field",
            scalars=style.scalars(np.asarray(surface["values"])),
            clim=style.limits,
            cmap=style.cmap,
            lighting=not self._is_flat,
            ambient=0.35,
            diffuse=0.7,
            line_width=4,
            scalar_bar_args=bar,
            reset_camera=False,
        )
        if edges is not None and edges.n_cells:
            edges.clear_data()
            lift = 2e-3 * surface.length * _view_axes(self._is_flat)[2]  # or the faces hide them
            edges.points = edges.points + lift
            plotter.add_mesh(edges, name="edges", color="black", opacity=0.4, reset_camera=False)
        plotter.add_text(
            caption, position="upper_edge", font_size=font * 2 // 3, color="black", name="text"
        )
        if not self._is_aimed:
            self._aim(np.asarray(surface.points))

    def pixels(self) -> np.ndarray:
        self._plotter.render()
        return self._plotter.screenshot(return_img=True)

    def show(self) -> None:
        self._plotter.show()

    def _aim(self, points: Floats) -> None:
        """Fill the picture, but for strips for the caption and the colour bar."""
        right, up, towards = axes = _view_axes(self._is_flat)
        seen = points @ axes.T
        centre, (width, height, _) = (seen.min(axis=0) + seen.max(axis=0)) / 2, np.ptp(seen, axis=0)
        columns, rows = self._style.size
        half = max(height / 0.76, width / 0.92 * rows / columns) / 2
        focus = centre @ axes - 0.06 * half * up
        self._plotter.set_background("white")
        self._plotter.enable_parallel_projection()
        self._plotter.camera_position = [focus + 10 * half * towards, focus, up]
        self._plotter.camera.parallel_scale = half
        self._plotter.reset_camera_clipping_range()
        self._is_aimed = True


def _view_axes(is_flat: bool) -> Floats:
    """The directions to the right, up, and towards the viewer."""
    if is_flat:
        return np.eye(3)
    right = np.cross([0, 0, 1], _VIEWPOINT)
    axes = np.array([right, np.cross(_VIEWPOINT, right), _VIEWPOINT])
    return axes / np.linalg.norm(axes, axis=1, keepdims=True)


class _Figure(ABC):
    """A Matplotlib figure, known to pyplot only if it is to be shown."""

    def __init__(self, frames: Frames, style: Style, window: bool) -> None:
        from matplotlib import figure, pyplot

        self._frames, self._style = frames, style
        make = pyplot.figure if window else figure.Figure
        self._figure = make(figsize=(style.size[0] / 100, style.size[1] / 100), dpi=100)

    def draw(self, values: Floats, t: float | None) -> None:
        caption = self._style.caption(self._frames.name, values.shape[1] == 1, t)
        self._figure.clear()
        axes = self._figure.add_axes((0.14, 0.13, 0.8, 0.77))
        axes.set_title(caption)
        self._paint(axes, values)

    def pixels(self) -> np.ndarray:
        from matplotlib.backends.backend_agg import FigureCanvasAgg

        canvas = FigureCanvasAgg(self._figure)
        canvas.draw()
        return np.array(canvas.buffer_rgba())[..., :3]

    def show(self) -> None:
        from matplotlib import pyplot

        pyplot.show()

    @abstractmethod
    def _paint(self, axes: Any, values: Floats) -> None: ...


class _Graph(_Figure):
    """A field in 1D as a curve, broken where it jumps."""

    def _paint(self, axes: Any, values: Floats) -> None:
        frames = self._frames
        basis = frames.shape.lagrange.tabulate(0, np.linspace(0, 1, 9)[:, None])[0, :, :, 0]
        x, y = (
            np.pad(nodal[frames.cells] @ basis.T, [(0, 0), (0, 1)], constant_values=np.nan).ravel()
            for nodal in (frames.points[:, 0], self._style.scalars(values))
        )
        axes.plot(x, y)
        limits = np.array(self._style.limits)
        axes.set(xlabel="x", ylim=limits + np.ptp(limits) * np.array([-0.05, 0.05]))


class _Projection(_Figure):
    """The visible triangles, painted from back to front."""

    def _paint(self, axes: Any, values: Floats) -> None:
        frames, style = self._frames, self._style
        surface, edges = _visible(frames, style, values)
        surface = surface.triangulate()
        view = _view_axes(not np.ptp(frames.points[:, 2]))
        x, y, nearness = view @ np.asarray(surface.points).T
        colours = style.scalars(np.asarray(surface["values"]))
        low, high = np.array(style.limits)
        scale = {"cmap": style.cmap, "vmin": low, "vmax": high}
        if frames.shape.dim == 1:
            painted = axes.scatter(x, y, c=colours, **scale)
        else:
            triangles = surface.faces.reshape(-1, 4)[:, 1:]
            triangles = triangles[np.argsort(nearness[triangles].sum(axis=1))]
            painted = axes.tripcolor(x, y, triangles, colours, shading="gouraud", **scale)
        if edges is not None and frames.shape.dim == 2:
            ends = (np.asarray(edges.points) @ view.T)[edges.lines.reshape(-1, 3)[:, 1:]]
            axes.plot(ends[..., 0].T, ends[..., 1].T, color="black", alpha=0.4, linewidth=0.5)
        axes.set_aspect("equal")
        axes.set_axis_off()
        self._figure.colorbar(painted, ax=axes, shrink=0.8)
