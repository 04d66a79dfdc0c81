"""Finding this run's nodes in a series that was written with another partition of its mesh."""

from mpi4py import MPI

import numpy as np

from evodg.runtime.arrays import Floats, Indices
from evodg.runtime.exchange import Fetch, Route, first_of, hashed, places_of
from evodg.runtime.parallel import anywhere, reduced

# A rank's part of a mesh: the next points, and some cells as global numbers of points.
Part = tuple[Floats, Indices]

_BOX = 1e-2  # A cell is known by the box of its centre, of this share of the shortest edge.
_SHIFTS = (0.137, 0.618, 0.859)  # If rounding takes a centre out of its box, they are shifted.
_ROUNDING = 1e-12  # of the largest coordinate


def rows_in_file(comm: MPI.Comm, own: Part, stored: Part) -> Indices | None:
    """The run's number of each of the `stored` points, or None for another mesh. Collective."""
    mine, theirs = _corners(comm, *own), _corners(comm, *stored)
    edges = (np.abs(mine[:, [i]] - mine[:, :i]).max(axis=2) for i in range(1, mine.shape[1]))
    shortest = min(lengths.min(initial=np.inf) for lengths in edges)
    box = _BOX * float(reduced(comm, shortest, MPI.MIN))
    reach = float(reduced(comm, np.abs(mine).max(initial=0.0), MPI.MAX))
    box = max(box, _ROUNDING * reach)
    for shift in _SHIFTS:
        keys = [np.floor(x.mean(axis=1) / box + shift).astype(np.int64) for x in (mine, theirs)]
        places = places_of(comm, *(hashed(*key.T) for key in keys))
        if not anywhere(comm, (places < 0).any()):
            break
    else:
        return None
    partners = Fetch(comm, len(mine), places)
    if anywhere(comm, (np.abs(partners(mine) - theirs) > _ROUNDING * reach).any()):
        return None
    # Each cell tells the ranks that hold its stored points what the run calls them.
    nodes, firsts = np.unique(stored[1], return_index=True)
    pairs = np.column_stack([nodes, partners(own[1]).ravel()[firsts]])
    count = len(stored[0])
    holders = np.searchsorted(np.cumsum(comm.allgather(count)), nodes, side="right")
    nodes, numbers = Route(comm, holders).send(pairs).T
    wanted = np.full(count, -1)
    wanted[nodes - first_of(comm, count)] = numbers
    return None if anywhere(comm, (wanted < 0).any()) else wanted


def _corners(comm: MPI.Comm, points: Floats, cells: Indices) -> Floats:
    """As [cell, node, axis]."""
    return Fetch(comm, len(points), cells.ravel())(points).reshape(*cells.shape, 3)
