"""A march together with its checkpoint, its signals and its resources."""

import logging
import os
import zlib
from collections.abc import Generator, Sequence
from functools import partial
from typing import Any

from evodg.checkpoints.checkpoint import Checkpoint
from evodg.checkpoints.identity.records import Recorder
from evodg.checkpoints.sigterm import Watch
from evodg.checkpoints.turns import Turns
from evodg.errors import EvodgError, InputError
from evodg.problem.derived import Wanted
from evodg.problem.problem import Problem
from evodg.runtime.arguments import whole_number
from evodg.runtime.parallel import anywhere, together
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
        recorders: Sequence[Recorder] = (),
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
        self._keep_all, self._recorders = keep_all, recorders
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
            kept = self._checkpoint.attach(self.stepper, recorders) if self._checkpoint else []
        self.kept, own = kept if keep_all else [], self._checkpoint
        save = partial(_save, self.stepper, own, recorders, self.kept) if own else None
        self._turns = Turns(comm, save)

    def begin(self) -> None:
        """Bring back what the user's loop had changed. The first slab does so, if need be."""
        if self._checkpoint:
            self._checkpoint.begin(is_abreast=anywhere(self._comm, self._turns.beside))

    def slabs(self) -> Generator[Slab, None, None]:
        """Yield the slabs that remain. One counts as done when the next is asked for."""
        stepper, checkpoint = self.stepper, self._checkpoint
        try:
            self.begin()
            with one_thread(), Watch(self._turns, is_wanted=checkpoint is not None) as watch:
                for slab in stepper.march():
                    if self._keep_all:
                        self.kept.append(slab)
                    with stepper.stopwatch("output"):
                        for recorder in self._recorders:
                            recorder.record(slab)
                    with self._turns.waiting(slab):
                        yield slab
                    if checkpoint:
                        self._save_if_due(checkpoint, slab, watch)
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

    def _save_if_due(self, checkpoint: Checkpoint, slab: Slab, watch: Watch) -> None:
        is_due = slab.end >= self.stepper.steps.end or (slab.index + 1) % checkpoint.every == 0
        if is_due or watch.is_signalled():
            saved = self._turns.save()
            if watch.is_signalled():
                if self._comm.rank == 0:
                    logger.warning("SIGTERM: saved %s at t = %g.", checkpoint.file.path, slab.end)
                watch.leave(saved)


def _save(
    stepper: Stepper, checkpoint: Checkpoint, recorders: Sequence[Recorder], kept: list[Slab]
) -> None:
    if stepper.grid[-1] < stepper.steps.end:
        stepper.assembly.check_unchanged()  # No run could go on from a forbidden change.
    with stepper.stopwatch("output"):
        for recorder in recorders:
            recorder.secure()
        checkpoint.save(kept)
