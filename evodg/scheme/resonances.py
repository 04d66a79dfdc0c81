"""Resonances of a kernel that a fixed grid does not resolve.

The moments are exact in any step, but the scheme sees the memory only at the stages. A line that
rings between them is aliased, and a passive medium can then gain energy. So can one whose line is
resolved, but so strong that the field rings much faster than it.
"""

import logging
import math
from contextlib import suppress

from mpi4py import MPI

import numpy as np

from evodg.errors import KernelError
from evodg.kernels.base import BaseKernel
from evodg.kernels.functions import Convolution, Kernel
from evodg.kernels.poles import Poles
from evodg.kernels.scanning.aliasing import Model, missed_ringing, spurious_growth
from evodg.kernels.scanning.ringing import find_modes
from evodg.kernels.transforms.modes import Modes
from evodg.runtime.arrays import Floats
from evodg.runtime.parallel import reduced
from evodg.spatial.assembly import Assembly
from evodg.temporal.radau import radau

logger = logging.getLogger(__name__)

_MOST_MISSED = 0.05  # of a jump, by the stage rule over the whole run
_MOST_GROWTH = math.log(2)
_QUANTILES = (1, 0.85, 0.5)  # of the lengths of unequal steps, which stand for them all
_SLICES = (1, 0.5, 0.2)  # Shares of the run, after which a kernel of two times is looked at.
_FIT = 1e-6  # Lines that meet a user's kernel this well have its stability.
_HALVINGS = 16  # of the step, in search of one to advise


def warn_of_resonances(assembly: Assembly, grid: Floats, q: int, rho: float) -> None:
    """Name each memory term whose ringing this grid may get wrong. Collective."""
    for index, term in enumerate(assembly.problem.memory):
        model = _model(assembly, index, (grid[-1] - grid[0]) / (len(grid) - 1))
        if assembly.comm.rank == 0 and (fault := find_fault(term.kernel, model, grid, q, rho)):
            logger.warning(
                "The steps do not resolve the resonance of memory[%d]: %s. Or take a higher q, or "
                "Adaptive, or replace a line far above your frequencies by its static value.",
                *(index, fault),
            )


def find_fault(kernel: BaseKernel, model: Model, grid: Floats, q: int, rho: float = 0.0) -> str:
    """What this grid does to the kernel's ringing, and which step would do, if anything."""
    if not model.weight or _only_relaxes(kernel.modes):
        return ""
    lengths = np.diff(grid)
    # The run itself says what is wrong with a kernel, and where.
    with suppress(KernelError, np.linalg.LinAlgError), np.errstate(all="ignore"):
        for share in _SLICES[: 1 if kernel.is_convolution else None]:
            last = math.ceil(share * len(lengths))
            line = _Line(kernel, model, grid[0], grid[last], float(lengths[:last].max()))
            steps = np.quantile(lengths[:last], _QUANTILES, method="lower")
            for step in steps[np.append(True, steps[1:] < 0.99 * steps[:-1])]:
                count = int(np.count_nonzero(lengths >= 0.99 * step))
                if fault := line.fault(q, rho, step, count):
                    return fault + line.advice(q, rho, step, grid[-1] - grid[0])
    return ""


class _Line:
    """A kernel as a function of the lag at the time t, with the modes that it has then."""

    def __init__(
        self, kernel: BaseKernel, model: Model, start: float, t: float, step: float
    ) -> None:
        self._kernel, self._model, self._t, self._span = kernel, model, t, t - start
        named, rest = kernel.split_modes()
        own = [(c, part) for c, part in (rest.parts if rest else ()) if _is_users(part)]
        at_t = Convolution(lambda r: sum(c * k.sample(t + 0 * r, t - r, r) for c, k in own))
        found = [find_modes(at_t, step / 64, 0.99 * self._span, _FIT)] if own else []
        self._modes = Modes.collected(*np.hstack([named, *found]))

    def fault(self, q: int, rho: float, step: float, count: int) -> str:
        model, t, modes = self._model, self._t, self._modes
        if (model.inertia or model.stiffness) and not _only_relaxes(modes):
            growth = spurious_growth(modes, model, radau(q, rho * step), step, count)
            if growth > _MOST_GROWTH:
                factor = f"{math.exp(growth):.2g}" if growth < 230 else "over 1e+100"
                return f"the solution may grow by a factor of {factor} without cause"
        # The rule of q = 0 misses the mean of any function, ringing or not.
        rule, slabs = radau(max(q, 1)), min(count, int(0.99 * self._span / step))
        if slabs > 0:
            # On their own, the lines are not hidden by a large smooth part.
            residues, poles = (values[modes.poles.imag > 0] for values in modes)
            parts = self._kernel, Poles(residues, poles - np.maximum(poles.real, 0))
            miss = max(missed_ringing(part, model, rule, step, slabs, t) for part in parts)
            if miss * count / slabs > _MOST_MISSED:
                return "it rings between the stages, so the solution may be wrong, or grow"
        return ""

    def advice(self, q: int, rho: float, step: float, span: float) -> str:
        for shorter in step / 2.0 ** np.arange(1, 1 + _HALVINGS):
            if not self.fault(q, rho, shorter, math.ceil(span / shorter)):
                return f". Take steps of at most {shorter:.2g}"
        return ". Take far shorter steps"


def _is_users(kernel: BaseKernel) -> bool:
    return isinstance(kernel, Convolution | Kernel)


def _only_relaxes(modes: Modes | None) -> bool:
    """Whether these are real exponentials of one sign, which are stable in steps of any length."""
    if modes is None:
        return False
    return not modes.poles.imag.any() and len(set(np.sign(modes.residues.real))) < 2


def _model(assembly: Assembly, index: int, step: float) -> Model:
    """The diagonal entries of the equation in which the term weighs most. Collective."""
    entries = np.zeros((3, assembly.size))
    matrices = assembly.mass, assembly.steady, assembly.memory[index]
    for row, matrix in zip(entries, matrices, strict=True):
        if matrix is not None:
            diagonal = matrix.getDiagonal()
            row[:] = diagonal.array * ~assembly.boundary.constrained
            diagonal.destroy()
    inertia, stiffness, weight = entries
    derivative = bool(assembly.problem.memory[index].derivative)
    has_term = weight != 0
    holds = (np.abs(inertia) + step * np.abs(stiffness))[has_term] / np.abs(weight[has_term])
    least = reduced(assembly.comm, holds.min(initial=np.inf), MPI.MIN)
    if np.isinf(least) or index in assembly.nonlinear_memory:
        # The term is nonlinear or leads to another field, so nothing is known to outweigh it.
        return Model(0.0, 0.0, 1.0, derivative)
    best = np.full(3, -np.inf)
    if least in holds:
        best = entries[:, has_term][:, holds.argmin()]
        best = best / abs(best[2]) * np.sign(best[best != 0][0])
    mass, steady, own = reduced(assembly.comm, best, MPI.MAX).tolist()
    return Model(mass, steady, own, derivative)
