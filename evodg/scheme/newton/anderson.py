"""Anderson's acceleration of a fixed-point iteration x ← x + step(x).

PETSc's SNES has it too, and takes as many steps. But it assembles at a new iterate before the move
can be seen, by which the last one is accepted. Its NGMRES takes 1.7 times the assemblies.
"""

from mpi4py import MPI

import numpy as np

from evodg.runtime.arrays import Floats
from evodg.runtime.parallel import from_root, reduced

_DEPTH = 10  # Four secants take a tenth more iterations, and twenty hardly fewer.
_DEPENDENT = 1e-12  # Directions that are weaker in the normal equations are rounding.


class Anderson:
    """Combines the last iterates so that their step, times `weights`, is shortest. Collective."""

    def __init__(self, comm: MPI.Comm, weights: Floats, stages: int) -> None:
        self._comm, self._weights, self._count = comm, weights, 0
        # How the weighted step and its target have changed from each iterate to the next.
        self._steps, self._targets = np.empty((2, _DEPTH, stages * len(weights)))
        self._gram = np.zeros((_DEPTH, _DEPTH))
        self._last: tuple[Floats, Floats] | None = None

    def __call__(self, target: Floats, step: Floats) -> Floats:
        """The next iterate, after one whose `step` leads to `target`."""
        last, step = self._last, (self._weights * step).ravel()
        self._last = step, target.ravel()
        if last is None:
            return target
        new, self._count = self._count % _DEPTH, self._count + 1
        size = min(self._count, _DEPTH)
        np.subtract(step, last[0], out=self._steps[new])
        np.subtract(target.ravel(), last[1], out=self._targets[new])
        steps = self._steps[:size]
        column, wanted = reduced(self._comm, [steps @ steps[new], steps @ step])
        self._gram[new, :size] = self._gram[:size, new] = column
        shares = from_root(self._comm, _least_squares(self._gram[:size, :size], wanted))
        return target - (shares @ self._targets[:size]).reshape(target.shape)


def _least_squares(gram: Floats, wanted: Floats) -> Floats:
    if not (np.isfinite(gram).all() and np.isfinite(wanted).all()):
        return np.zeros(len(wanted))
    lengths = np.sqrt(gram.diagonal() + (gram.diagonal() == 0))
    scaled = gram / np.outer(lengths, lengths)
    return np.linalg.lstsq(scaled, wanted / lengths, rcond=_DEPENDENT)[0] / lengths
