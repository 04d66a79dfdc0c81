"""The fields of a 1D solution over space and time."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from evodg.errors import FileError
from evodg.runtime.arrays import Floats
from evodg.runtime.parallel import on_root
from evodg.scheme.solution import Solution


def space_time_picture(solution: Solution, path: Path) -> None:
    """Save one panel for each Lagrange field of a solution with keep="all". Collective."""
    fields = {name: _nodal_values(solution, i) for i, name in enumerate(solution.problem.names)}

    def draw() -> None:
        figure = Figure(figsize=(4.5 * len(fields), 3.6), layout="constrained")
        for axes, (name, (x, values)) in zip(
            figure.subplots(1, len(fields)), fields.items(), strict=True
        ):
            limit = np.abs(values).max()
            colours = axes.pcolormesh(
                x, solution.times, values, shading="nearest", cmap="RdBu_r", vmin=-limit, vmax=limit
            )
            axes.set(title=f"${name}$", xlabel="$x$", ylabel="$t$")
            axes.set(xlim=x[[0, -1]], ylim=solution.times[[0, -1]])
            figure.colorbar(colours)
        figure.savefig(path, dpi=100)

    on_root(solution.problem.comm, f"Writing {path}", draw, FileError)


def _nodal_values(solution: Solution, field: int) -> tuple[Floats, Floats]:
    """The nodes from left to right, and the field there at each time of the grid."""
    space, dofs = solution.problem.space.sub(field).collapse()
    owned = space.dofmap.index_map.size_local
    states = [solution.initial.x.array, *(slab.stages[-1] for slab in solution.slabs)]
    dofs = np.ravel(dofs).astype(int)[:owned]
    rows = [space.tabulate_dof_coordinates()[:owned, 0], *(state[dofs] for state in states)]
    table = np.hstack(solution.problem.comm.allgather(np.array(rows)))
    table = table[:, table[0].argsort()]
    return table[0], table[1:]
