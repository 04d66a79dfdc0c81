"""Warnings that a history has lost accuracy, to rounding or to compression."""

import logging
from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from evodg.runtime.arrays import Floats
from evodg.runtime.parallel import anywhere, reduced
from evodg.scheme.memory.integrals import Integrals
from evodg.spatial.assembly import Assembly
from evodg.spatial.fields import field_dofs, field_maxima
from evodg.temporal.interval import Interval

logger = logging.getLogger(__name__)

# The user is told where rounding in a history may move the solution by more than this share.
_TOLERABLE_LOSS = 1e-7


class Accuracy:
    """Gives each warning once. `places` has each term's group and number. Collective throughout."""

    def __init__(
        self, assembly: Assembly, places: Sequence[tuple[Integrals, int]] = (), tolerable: float = 0
    ) -> None:
        self._assembly, self._places = assembly, places
        self._tolerable = max(tolerable, _TOLERABLE_LOSS)
        self._may_lose_digits = any(group.treatment for group, _ in places)
        self._has_missed = False

    def check_compression(self, interval: Interval, groups: Sequence[Integrals]) -> None:
        """Warn if a kernel has turned out not to fit the past that was compressed."""
        if self._has_missed:
            return
        misses = reduced(self._assembly.comm, [group.history.miss for group in groups], MPI.MAX)
        self._has_missed = bool(misses.any())
        if self._has_missed and self._assembly.comm.rank == 0:
            logger.warning(
                "The fast history of %s may not meet tol, as was found at t = %g. The kernel "
                "has a feature of %.0e of its size that is too narrow for the scan which let the "
                'past be compressed. Use history="direct".',
                *(" and ".join(groups[int(misses.argmax())].names), interval.end, misses.max()),
            )

    def check_digits(self, interval: Interval, stages: Floats) -> None:
        """Warn if rounding in a history counts against the terms that hold U in place."""
        if not self._may_lose_digits:
            return
        assembly, comm, rule = self._assembly, self._assembly.comm, interval.rule
        couplings = [group.on(interval).couplings[k] for group, k in self._places]
        rounding = np.array([group.rounding[k] for group, k in self._places])
        # The mean of each term over the slab, for U = 1.
        weights = np.abs([rule.weights @ c.sum(axis=1) for c in couplings]) / rule.weights.sum()
        if not anywhere(comm, (rounding > self._tolerable * weights).any()):
            return
        fields, last = field_dofs(assembly.problem.space), stages[-1]

        def size(matrix: PETSc.Mat | None, values: Floats = last) -> Floats:
            product = 0 * values if matrix is None else assembly.multiply(matrix, values)
            return field_maxima(product, fields, comm)

        sizes = np.array(
            [size(B, assembly.remembered(i, last)) for i, B in enumerate(assembly.memory)]
        )
        hold = size(assembly.mass) / interval.length + size(assembly.steady) + weights @ sizes
        shares = np.divide(sizes, hold, out=np.zeros_like(sizes), where=hold > 0)
        losses = reduced(comm, rounding * shares.max(axis=1), MPI.MAX)
        self._may_lose_digits = bool(losses.max() <= self._tolerable)
        if not self._may_lose_digits and comm.rank == 0:
            logger.warning(
                "memory[%d] loses digits under its derivative: the step of %.1e at t = %g is too "
                "short for the rounding of the kernel's values. The solution may be off by %.0e "
                "of its size there, and by more in shorter steps. Take longer steps.",
                *(losses.argmax(), interval.length, interval.start, losses.max()),
            )
