"""Warnings of memory terms, initial values and pasts that hardly do what was meant."""

import logging
from collections.abc import Mapping
from contextlib import suppress

import numpy as np

from evodg.errors import KernelError
from evodg.kernels.base import BaseKernel
from evodg.problem.memory import Memory
from evodg.problem.problem import Problem
from evodg.problem.time.signals import constants_in, is_clock
from evodg.runtime.arrays import Floats
from evodg.runtime.parallel import anywhere
from evodg.scheme.memory.beginning import Beginning
from evodg.scheme.memory.terms import MemoryTerms
from evodg.scheme.slab import Slab
from evodg.spatial.assembly import Assembly
from evodg.spatial.fields import field_dofs, field_maxima
from evodg.spatial.matrices import read_dofs

logger = logging.getLogger(__name__)

# An initial value that nothing reads was meant to show in the output, if the equations give the
# same to this share.
_CONSISTENT = 0.1
_COARSE = 1e-3  # On a given grid, a past that is off by a smaller share is not worth a word.
_SAME = 1e-6  # Kernel values at one lag that agree to this share differ by the rounding of t − s.


def warn_at_start(
    problem: Problem, terms: Mapping[str, Memory], beginning: Beginning, end: float
) -> None:
    """Of a past that no term can see, and of derivatives of kernels that age. Collective."""
    is_at_rest = problem.past is not None and not anywhere(problem.comm, beginning.has_moved)
    is_loaded = is_at_rest and anywhere(problem.comm, beginning.before.any())
    if problem.comm.rank:
        return
    if is_loaded and terms and all(term.counts_increments for term in terms.values()):
        logger.warning(
            'The past is constant, so "inside" and "caputo" see no increment in it, and it leaves '
            "no stress. If the material was fresh before it, say so: Past(..., initial=0)."
        )
    for name, term in terms.items():
        if term.derivative not in (None, "inside") and ages(term.kernel, beginning.origin, end):
            logger.warning(
                'The kernel of %s is no convolution, and derivative="%s" differentiates '
                "the whole integral, with the kernel's own change in time. For ∫ K(t, s) dU(s), as "
                "in ageing, reduced time and the Caputo derivative of variable order, use "
                'derivative="inside".',
                *(name, term.derivative),
            )


def warn_of_past(problem: Problem, beginning: Beginning, tol: float) -> None:
    """Of one that misses the `tol` of adaptive steps, or stands still. Does not communicate."""
    if (past := problem.past) is None or problem.comm.rank:
        return
    if beginning.miss > (tol or _COARSE):
        logger.warning(
            "The times of the past do not resolve its value: the polynomials in its steps are off "
            "by %.1e of its size%s. Give Past more times, among them all at which it jumps.",
            *(beginning.miss, f", and tol is {tol:g}" if tol else ""),
        )
    # Only its value tells a forgotten time from an amplitude.
    clocks = [c for c in constants_in(past.value) if is_clock(c) and c is not problem.time]
    if any(float(clock.value) in (0.0, past.times[0], past.times[-1]) for clock in clocks):
        logger.warning(
            "The value of the past has a Constant that stays as it is through the past. If it "
            "stands for the time, give it as Problem(..., time=...)."
        )


def warn_of_idle_initial(
    assembly: Assembly, memory: MemoryTerms, initial: Floats, first: Slab
) -> None:
    """Of an initial value that nothing reads, once the `first` slab is known. Collective."""
    problem, comm = assembly.problem, assembly.comm
    if problem.initial is None or problem.parts.nonlinear:  # Newton's method starts from it.
        return
    fields = field_dofs(problem.space)
    if not (given := field_maxima(initial, fields, comm)).any():
        return
    read = np.zeros(assembly.size, bool) if assembly.mass is None else read_dofs(assembly.mass)
    for group in memory.groups if problem.past is None else ():
        read |= group.read & (group.treatment in ("caputo", "inside"))
    is_idle = (given > 0) & (field_maxima(initial * read, fields, comm) == 0)
    if not is_idle[given > 0].all():
        jumps = field_maxima(first.values(first.start) - initial, fields, comm)
        is_idle &= jumps > _CONSISTENT * given
    if is_idle.any() and comm.rank == 0:
        logger.warning(
            "The initial value of %s has no effect. It counts only where M0 reads it, or, without "
            'a past, a Memory with derivative="inside" or "caputo". For a material that was '
            "loaded before the start, give Problem(past=...).",
            ", ".join(name for name, idle in zip(problem.names, is_idle, strict=True) if idle),
        )


def ages(kernel: BaseKernel, origin: float, end: float) -> bool:
    """Whether the kernel differs along lines of one lag."""
    if kernel.is_convolution:
        return False
    lags = (end - origin) * np.array([[1e-7], [1e-4], [1e-2], [0.3]])
    s = origin + (end - origin - lags) * np.array([1e-6, 1e-3, 0.1, 0.3, 0.53, 0.77, 0.99])
    with suppress(KernelError), np.errstate(invalid="ignore"):  # The run will say what is wrong.
        values = kernel(s + lags, s)
        return bool((np.ptp(values, axis=1) > _SAME * np.abs(values).max(axis=1)).any())
    return False
