"""Pictures and animations of a field in one call. They are collective, and rank 0 draws."""

from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from PIL import Image

from evodg.errors import FileError, InputError
from evodg.pictures.canvas import canvas_for
from evodg.pictures.frames import Frames, frames_of
from evodg.pictures.style import Style
from evodg.runtime.arguments import real_number, whole_number
from evodg.runtime.parallel import on_root, together
from evodg.runtime.paths import PathLike, as_path, check_writable


def plot(
    source: Any,
    path: PathLike | None = None,
    *,
    field: str | int = 0,
    time: float | None = None,
    comm: MPI.Comm = MPI.COMM_WORLD,
    **style: Any,
) -> None:
    """Save a picture of a field to `path` (.png, .jpg), or show it in a window.

    Args:
        source: A Solution, a Function, or the path of an XDMF output, which `comm` then reads.
        field: Its name or position. It may be one of the `fields` of the run.
        time: By default the last. Others need a file, or a Solution with keep="all".
        style: `component` of a vector, or (row, column) of a tensor, instead of its length,
            `limits` and `cmap` of the colours, `title`, `edges=True`, `cut=True` for three planes
            through a volume, `warp` to move the mesh by that multiple of a vector field, and
            `size` in pixels.
    """
    frames = frames_of(source, field, comm)
    look = Style.of(style).for_field(frames.name, frames.value_shape)
    target = None if path is None else _target(frames, path, (".png", ".jpg", ".jpeg"))
    if time is not None and frames.times[-1] is None:
        raise InputError("A Function has no time to choose. Leave time out.")
    t = frames.times[-1] if time is None else real_number("time", time)
    values = frames.values(t)
    with together(frames.comm, "Drawing"):
        if frames.comm.rank == 0:
            with canvas_for(frames, look.scaled_to([values]), window=target is None) as canvas:
                canvas.draw(values, t)
                if target is None:
                    canvas.show()
                else:
                    Image.fromarray(canvas.pixels()).save(target)


def animate(
    source: Any,
    path: PathLike,
    *,
    field: str | int = 0,
    frames: int = 100,
    fps: float = 15,
    comm: MPI.Comm = MPI.COMM_WORLD,
    **style: Any,
) -> None:
    """Save an animation (.gif, .webp) of at most `frames` of the steps, with one colour scale.

    `source` is the path of an XDMF output, or a Solution with keep="all". The rest is as in `plot`.
    """
    series = frames_of(source, field, comm)
    look = Style.of(style).for_field(series.name, series.value_shape)
    target = _target(series, path, (".gif", ".webp"))
    count = min(whole_number("frames", frames, at_least=2), len(series.times))
    milliseconds = 1000 / real_number("fps", fps, above=0)
    if series.times[-1] is None:
        raise InputError("An animation needs a Solution or the path of an output, not a Function.")
    times = [series.times[round(i)] for i in np.linspace(0, len(series.times) - 1, count)]
    values = [series.values(t) for t in times]
    with together(series.comm, "Drawing"):
        if series.comm.rank == 0:
            images = []
            with canvas_for(series, look.scaled_to(values), window=False) as canvas:
                for t, frame in zip(times, values, strict=True):
                    canvas.draw(frame, t)
                    images.append(Image.fromarray(canvas.pixels()))
            images[0].save(
                target, save_all=True, append_images=images[1:], duration=milliseconds, loop=0
            )


def _target(frames: Frames, path: PathLike, suffixes: tuple[str, ...]) -> Path:
    target = as_path("path", path)
    if target.suffix.lower() not in suffixes:
        raise InputError(f"path must end in one of {', '.join(suffixes)}, unlike {target}.")
    on_root(frames.comm, f"Writing {target}", lambda: check_writable(target), FileError)
    return target
