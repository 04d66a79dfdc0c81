"""One field over time, collected on rank 0 for drawing."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from evodg.errors import FileError, InputError
from evodg.meshes.elements import Shape
from evodg.meshes.xdmf_items import XdmfFile, shape_named
from evodg.output.sampling import Sampler
from evodg.runtime.arguments import one_of, whole_number
from evodg.runtime.arrays import Floats, Indices
from evodg.runtime.parallel import on_root, together
from evodg.runtime.paths import as_path
from evodg.scheme.derived.fields import Scene
from evodg.scheme.solution import Solution
from evodg.spatial.fields import is_mixed


@dataclass(frozen=True)
class Frames:
    """`values(t)` is collective. The arrays are whole on rank 0, and empty elsewhere."""

    comm: MPI.Comm
    name: str
    value_shape: tuple[int, ...]  # which a file has padded to 3D
    shape: Shape
    points: Floats
    cells: Indices
    times: Sequence[float | None]
    values: Callable[[Any], Floats]


def frames_of(source: Any, field: str | int, comm: MPI.Comm) -> Frames:
    """The frames of a Solution, of a Function, or of a file that `Output` wrote."""
    if isinstance(source, Solution):
        return _of_solution(source, field)
    if isinstance(source, fem.Function):
        count = source.ufl_element().num_sub_elements
        names = (
            [f"field {i}" for i in range(count)]
            if is_mixed(source.function_space)
            else [source.name]
        )
        is_view = source.function_space.component()
        whole = source.collapse() if len(is_view) else source
        sampler, position = Sampler(whole.function_space), _position(field, names)
        return _gathered(
            sampler, position, names[position], [None], lambda _: sampler(whole)[position]
        )
    if isinstance(source, str | Path):
        return _read(as_path("source", source), field, comm)
    raise InputError(f"Expected a Solution, a Function or the path of an output, not {source!r}.")


def _position(field: str | int, names: Sequence[str]) -> int:
    if isinstance(field, str):
        one_of("field", field, names)
        return list(names).index(field)
    return whole_number("field", field, at_least=0, at_most=len(names) - 1)


def _of_solution(solution: Solution, field: str | int) -> Frames:
    problem, names = solution.problem, [*solution.problem.names, *solution.fields]
    name = names[position := _position(field, names)]
    derived = {name: solution.fields[name]} if name in solution.fields else {}
    sampler = Sampler(problem.space, derived)
    scene = Scene(problem, f"fields[{name!r}]", list(derived.values()))

    def sample(t: float) -> Floats:
        if not derived:
            return sampler(solution(t))[position]
        with scene.at(solution.moment(t)):
            return sampler(solution(t))[-1]

    return _gathered(sampler, -1 if derived else position, name, list(solution.times), sample)


def _gathered(
    sampler: Sampler,
    position: int,
    name: str,
    times: Sequence[float | None],
    sample: Callable[[Any], Floats],
) -> Frames:
    comm = sampler.comm

    def gather(rows: Any) -> Any:
        return np.concatenate(comm.gather(rows) or [rows[:0]])

    points, cells = gather(sampler.points), gather(sampler.cells)
    shapes = sampler.shapes[position], sampler.shape
    return Frames(comm, name, *shapes, points, cells, times, lambda t: gather(sample(t)))


def _read(path: Path, field: str | int, comm: MPI.Comm) -> Frames:
    task = f"Reading {path}"
    file = on_root(comm, task, lambda: XdmfFile(path), FileError)
    steps, topology = dict(file.steps()), file.root.find(".//Topology")
    if file.root.find("Domain/Information[@Name='evodg']") is None or topology is None:
        raise FileError(f"{path} is no output of evodg. Open it with PyVista or ParaView.")
    times = np.array(list(steps))
    names = list(steps[times[0]])
    name = names[_position(field, names)]

    def array(item: Any) -> Any:
        with together(comm, task, FileError):
            return file.array(item) if comm.rank == 0 else np.empty((0, 3))

    def values(t: float) -> Floats:
        nearest = times[np.argmin(abs(times - t))]
        if abs(nearest - t) > 1e-6 * abs(t):
            raise InputError(f"{path} has no step at the time {t:g}. The nearest is {nearest:.9g}.")
        return array(steps[nearest][name])

    shape = shape_named(topology.attrib["TopologyType"])
    points, cells = array(file.root.find(".//Geometry/DataItem")), array(topology.find("DataItem"))
    width = comm.bcast(values(times[-1])[:1].size)
    value_shape = (3, 3) if width == 9 else (width,)
    return Frames(comm, name, value_shape, shape, points, cells, times.tolist(), values)
