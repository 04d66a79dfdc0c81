"""A march together with its checkpoint, its signals and its resources."""

import logging
import os
import zlib
from collections.abc import Generator, Sequence
from contextlib import nullcontext
from typing import Any

from evodg.checkpoints.checkpoint import Checkpoint
from evodg.checkpoints.identity.records import Recorder
from evodg.checkpoints.sigterm import Watch
from evodg.checkpoints.turns import Turns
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
        file = None if checkpoint is None else Checkpoint(checkpoint, checkpoint_every, comm)
        earlier = len(problem.past.times) - 1 if problem.past else 0
        count = steps.count and steps.count + earlier
        history = settings.history_for(count, global_size(problem.space))
        if settings.history == "auto" and file and file.is_compressed:
            history = "fast"
        collect_garbage(comm)
        with stopwatch("setup"), one_thread():
            self.stepper = Stepper(problem, steps, settings, history, stopwatch, wanted)
            self.kept = file.attach(self.stepper, recorders) if file else []
        if not keep_all:
            self.kept.clear()
        self._turns = Turns(file) if file else None

    def begin(self) -> None:
        """Bring back what the user's loop had changed. The first slab does so, if need be."""
        if self._turns:
            self._turns.begin()

    def slabs(self) -> Generator[Slab, None, None]:
        """Yield the slabs that remain. One counts as done when the next is asked for."""
        stepper, turns = self.stepper, self._turns
        try:
            self.begin()
            with one_thread(), Watch(turns) if turns else nullcontext() as watch:
                for slab in stepper.march():
                    if self._keep_all:
                        self.kept.append(slab)
                    with stepper.stopwatch("output"):
                        for recorder in self._recorders:
                            recorder.record(slab)
                    with turns.waiting(slab) if turns else nullcontext():
                        yield slab
                    if watch:
                        _save_if_due(watch, slab)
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


def _save_if_due(watch: Watch, slab: Slab) -> None:
    turns, is_signalled = watch.turns, watch.is_signalled()
    if turns.save(is_urgent=is_signalled):
        if watch.is_signalled():
            if turns.comm.rank == 0:
                path = turns.checkpoint.file.path
                logger.warning("SIGTERM: saved %s at t = %g.", path, slab.end)
            if not turns.has_leader_to_come():
                watch.leave()
    elif is_signalled and not turns.has_leader_to_come():
        watch.leave()  # Saved alone, it would no longer go with its leader's file.
