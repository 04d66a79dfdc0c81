"""A march together with its checkpoint, its signals and its resources."""

import logging
import os
import zlib
from collections.abc import Callable, Generator
from typing import Any

from evodg.checkpoints.checkpoint import Checkpoint
from evodg.checkpoints.sigterm import Watch
from evodg.errors import EvodgError, InputError
from evodg.problem.derived import Wanted
from evodg.problem.problem import Problem
from evodg.runtime.arguments import whole_number
from evodg.runtime.parallel import together
from evodg.runtime.resources import check_storage, collect_garbage, one_thread
from evodg.runtime.stats import Stopwatch
from evodg.scheme.settings import Settings
from evodg.scheme.slab import Slab
from evodg.scheme.stepping import Stepper, steps_for
from evodg.spatial.fields import global_size, owned_size
from evodg.temporal.adaptive import AdaptiveSteps

logger = logging.getLogger(__name__)


class Run:
    """Checks the arguments, assembles, and resumes, when it is made. Collective throughout."""

    def __init__(
        self,
        problem: Problem,
        times: Any,
        settings: Settings,
        checkpoint: str | os.PathLike[str] | None,
        checkpoint_every: int,
        wanted: Wanted,
    ) -> None:
        stopwatch = Stopwatch()
        self._comm = comm = problem.comm
        with together(comm, "Checking the arguments", InputError):
            steps = steps_for(problem, times, settings)
            whole_number("checkpoint_every", checkpoint_every, at_least=1)
        plan = steps.request if isinstance(steps, AdaptiveSteps) else zlib.crc32(steps.grid.data)
        if len(set(comm.allgather(repr((settings, plan, checkpoint_every))))) > 1:
            raise InputError("times and the options of a run must be the same on all ranks.")
        if keep_all := wanted.keep:
            numbers = (steps.count or 0) * (settings.q + 1) * owned_size(problem.space)
            numbers *= 1 + len(wanted.terms)
            cure = 'Use keep="final" with output= or probes=, or loop over march.'
            check_storage(comm, numbers, 'keep="all"', cure)
        self._keep_all = keep_all
        self._checkpoint = (
            None if checkpoint is None else Checkpoint(checkpoint, checkpoint_every, comm)
        )
        earlier = len(problem.past.times) - 1 if problem.past else 0
        count = steps.count and steps.count + earlier
        history = settings.history_for(count, global_size(problem.space))
        if settings.history == "auto" and self._checkpoint and self._checkpoint.is_compressed:
            history = "fast"
        collect_garbage(comm)
        with stopwatch("setup"), one_thread():
            self.stepper = Stepper(problem, steps, settings, history, stopwatch, wanted)
            kept = self._checkpoint.attach(self.stepper) if self._checkpoint else []
        self.kept = kept if keep_all else []

    def begin(self) -> None:
        """Bring back what the user's loop had changed. The first slab does so, if need be."""
        if self._checkpoint:
            self._checkpoint.begin()

    def slabs(
        self,
        record: Callable[[Slab], None] = lambda slab: None,
        secure: Callable[[], None] = lambda: None,
    ) -> Generator[Slab, None, None]:
        """Yield the slabs that remain. One counts as done when the next is asked for.

        `record` sees each slab first, and `secure` puts its records on disk before a checkpoint.
        """
        stepper, checkpoint = self.stepper, self._checkpoint
        try:
            self.begin()
            with one_thread(), Watch(self._comm, is_wanted=checkpoint is not None) as watch:
                for slab in stepper.march():
                    if self._keep_all:
                        self.kept.append(slab)
                    with stepper.stopwatch("output"):
                        record(slab)
                    with watch.waiting():
                        yield slab
                    if checkpoint:
                        self._save_if_due(checkpoint, slab, watch, secure)
        except BaseException as error:
            # Other errors may have left the ranks apart, and freeing a factorisation would hang.
            if self._comm.size == 1 or isinstance(error, EvodgError | SystemExit):
                stepper.close()
            raise
        finally:
            stepper.warn()
        stepper.close()
        if self._comm.rank == 0 and logger.isEnabledFor(logging.INFO):
            logger.info("Reached t = %g.\n%s", stepper.grid[-1], stepper.stats())

    def _save_if_due(
        self, checkpoint: Checkpoint, slab: Slab, watch: Watch, secure: Callable[[], None]
    ) -> None:
        stepper = self.stepper
        is_last = slab.end >= stepper.steps.end
        if not (is_last or (slab.index + 1) % checkpoint.every == 0 or watch.is_signalled()):
            return
        if not is_last:
            stepper.assembly.check_unchanged()  # No run could go on from a forbidden change.
        with stepper.stopwatch("output"):
            secure()
            checkpoint.save(self.kept)
        if watch.is_signalled():
            if self._comm.rank == 0:
                logger.warning("SIGTERM: saved %s at t = %g.", checkpoint.file.path, slab.end)
            watch.leave(slab.end, is_last)
