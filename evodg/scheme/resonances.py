"""Resonances of a kernel that a fixed grid does not resolve.

The moments are exact in any step, but the scheme sees the memory only at the stages. A line that
rings between them is aliased, and a passive medium can then gain energy. So can one whose line is
resolved, but so strong that the field rings much faster than it.
"""

import logging
import math
from collections.abc import Iterator
from contextlib import suppress

from mpi4py import MPI

import numpy as np

from evodg.errors import KernelError
from evodg.kernels.base import BaseKernel
from evodg.kernels.functions import Convolution, Kernel
from evodg.kernels.poles import Poles
from evodg.kernels.scanning.aliasing import Model, missed_ringing, spurious_growth
from evodg.kernels.scanning.ringing import find_modes, first_modes
from evodg.kernels.transforms.modes import Modes
from evodg.runtime.arrays import Floats
from evodg.runtime.parallel import anywhere, reduced
from evodg.spatial.assembly import Assembly
from evodg.temporal.radau import radau

logger = logging.getLogger(__name__)

_MOST_MISSED = 0.05  # of a jump, by the stage rule over the whole run
_MOST_GROWTH = math.log(2)
_BIN = 1.2  # Lengths of steps within this ratio are examined as one,
_MOST_BINS = 3  # in so many bins that cover the most time,
_RANKS = 8 ** np.arange(8)  # and in those of the longest step, the eighth longest, and so on.
_SLICES = (1, 0.5, 0.2)  # Shares of the run, after which a kernel of two times is looked at.
_FIT = 1e-6  # Lines that meet a user's kernel this well have its stability.
_FIRST_FIT = 1e-4  # So do modes that meet a smooth kernel this well
_FIRST_STEPS = 32  # over so many steps, as to growth that is fast enough
_FAST = 256  # to show within so many.
_ROUGHEST = 8  # The largest eigenvalue of a stiffness form, against the ratio of the diagonals.
_UNLIKE = 0.1  # Rows are not proportional if their sums differ by this, in units of the diagonal.
_LOSSLESS = 1e6  # With this weight on M1, the unknown that is held least is the least damped.
_HALVINGS = 16  # of the step, in search of one to advise


def warn_of_resonances(assembly: Assembly, grid: Floats, q: int, rho: float) -> None:
    """Name each memory term whose ringing this grid may get wrong. Collective."""
    for index, term in enumerate(assembly.problem.memory):
        models = _models(assembly, index, (grid[-1] - grid[0]) / (len(grid) - 1))
        faults = (find_fault(term.kernel, model, grid, q, rho) for model in models)
        if assembly.comm.rank == 0 and (fault := next(filter(None, faults), "")):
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
            for step, count in _typical(lengths[:last], lengths):
                if fault := line.fault(q, rho, step, count):
                    return fault + line.advice(q, rho, step, grid[-1] - grid[0])
    return ""


def _typical(among: Floats, lengths: Floats) -> Iterator[tuple[float, int]]:
    """Lengths that stand for the steps `among`, each with the number of steps as long or more."""
    bins = (np.log(among.max() / among) / math.log(_BIN)).astype(int)
    by_time = np.argsort(-np.bincount(bins, among))[:_MOST_BINS]
    by_rank = np.sort(bins)[_RANKS[len(bins) >= _RANKS] - 1]
    for chosen in np.intersect1d([*by_time, *by_rank], bins):
        own = among[bins == chosen]
        count = np.count_nonzero(lengths >= 0.99 * own.min())
        yield float(np.quantile(own, 0.5, method="higher")), int(count)


class _Line:
    """A kernel as a function of the lag at the time t, with the modes that it has then."""

    def __init__(
        self, kernel: BaseKernel, model: Model, start: float, t: float, step: float
    ) -> None:
        self._kernel, self._model, self._t, self._span = kernel, model, t, t - start
        named, rest = kernel.split_modes()
        parts = rest.parts if rest else ()
        own = [(c, part) for c, part in parts if _is_users(part)]
        at_t = Convolution(lambda r: sum(c * k.sample(t + 0 * r, t - r, r) for c, k in own))
        none = Modes.collected([], [])
        found = find_modes(at_t, step / 64, 0.99 * self._span, _FIT) if own else none
        self._modes = Modes.collected(*np.hstack([named, found]))
        # What those modes leave: each part with the modes that are known of it.
        self._others = [(c * k, none) for c, k in parts if k.is_convolution and not _is_users(k)]
        self._others += [(at_t, found)] if own else []

    def fault(self, q: int, rho: float, step: float, count: int) -> str:
        return self._growth(q, rho, step, count) or self._ringing(q, step, count)

    def _growth(self, q: int, rho: float, step: float, count: int) -> str:
        if not (self._model.inertia or self._model.stiffness):
            return ""
        span = min(_FIRST_STEPS * step, 0.99 * self._span)
        first = [first_modes(part, known, span, _FIRST_FIT) for part, known in self._others]
        cases = [(self._modes, count, math.inf)]
        if any(len(modes.poles) for modes in first):
            whole = Modes.collected(*np.hstack([self._modes, *first]))
            cases.append((whole, min(count, _FAST), _FIRST_STEPS))
        rule = radau(q, rho * step)
        for modes, steps, horizon in cases:
            if _only_relaxes(modes):
                continue
            growth = spurious_growth(modes, self._model, rule, step, steps, horizon)
            if growth > _MOST_GROWTH:
                factor = f"{math.exp(growth):.2g}" if growth < 230 else "over 1e+100"
                return f"the solution may grow by a factor of {factor} without cause"
        return ""

    def _ringing(self, q: int, step: float, count: int) -> str:
        model, t, modes = self._model, self._t, self._modes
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
            count = math.ceil(span / shorter)
            # The growth costs most, and comes last.
            if not (self._ringing(q, shorter, count) or self._growth(q, rho, shorter, count)):
                return f". Take steps of at most {shorter:.2g}"
        return ". Take far shorter steps"


def _is_users(kernel: BaseKernel) -> bool:
    return isinstance(kernel, Convolution | Kernel)


def _only_relaxes(modes: Modes | None) -> bool:
    """Whether these are real exponentials of one sign, which are stable in steps of any length."""
    if modes is None:
        return False
    return not modes.poles.imag.any() and len(set(np.sign(modes.residues.real))) < 2


def _models(assembly: Assembly, index: int, step: float) -> list[Model]:
    """The equations in which the term weighs most: among all, and the least damped. Collective."""
    comm, derivative = assembly.comm, bool(assembly.problem.memory[index].derivative)
    entries = _diagonals(assembly, index)
    if not anywhere(comm, entries.size > 0) or index in assembly.nonlinear_memory:
        # The term is nonlinear or leads to another field, so nothing is known to outweigh it.
        return [Model(0.0, 0.0, 1.0, derivative)]
    (inertia, stiffness, weight), rows = np.abs(entries), []
    for loss in step, _LOSSLESS * step:
        holds, best = (inertia + loss * stiffness) / weight, np.full(3, -np.inf)
        if reduced(comm, holds.min(initial=np.inf), MPI.MIN) in holds:
            best = entries[:, holds.argmin()]
            best = best / abs(best[2]) * np.sign(best[best != 0][0])
        rows.append(reduced(comm, best, MPI.MAX))
    distinct = rows[:1] if np.allclose(rows[0], rows[1], rtol=0.01, atol=0) else rows
    return [
        Model(mass, steady, own, derivative) for mass, steady, own in np.array(distinct).tolist()
    ]


def _diagonals(assembly: Assembly, index: int) -> Floats:
    """Those of M0, M1 + A and the term, where it has one, as the roughest field feels them."""
    diagonals, sums = np.zeros((2, 3, assembly.size))
    for row, matrix in enumerate((assembly.mass, assembly.steady, assembly.memory[index])):
        if matrix is not None:
            diagonal = matrix.getDiagonal()
            diagonals[row] = diagonal.array * ~assembly.boundary.constrained
            diagonal.destroy()
            sums[row] = assembly.multiply(matrix, np.ones(assembly.size))
    has_term = diagonals[2] != 0
    diagonals, sums = diagonals[:, has_term], sums[:, has_term]
    shapes = np.divide(sums, diagonals, out=np.zeros_like(sums), where=diagonals != 0)
    # The first form that a row has is the one that the others are held against.
    leading = np.take_along_axis(shapes, (diagonals != 0).argmax(axis=0)[None], axis=0)
    votes = reduced(
        assembly.comm, np.where(np.abs(shapes - leading) > _UNLIKE, 1.0, -1.0).sum(axis=1)
    )
    # M1 grows with the term only if both are stiffness forms.
    is_rough = (votes > 0) & (votes[2] > 0) & [False, True, True]
    return diagonals * np.where(is_rough, _ROUGHEST, 1)[:, None]
