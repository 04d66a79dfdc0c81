"""A march together with its checkpoint, its signals and its resources."""

import logging
import os
import signal
import threading
import zlib
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager
from typing import Any

from evodg.checkpoints.checkpoint import Checkpoint
from evodg.errors import CheckpointError, EvodgError, InputError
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

    def slabs(self, record: Callable[[Slab], None] | None = None) -> Generator[Slab, None, None]:
        """Yield the slabs that remain. `record` sees each before a checkpoint counts it as done."""
        stepper, checkpoint = self.stepper, self._checkpoint
        try:
            with one_thread(), _noting_sigterm(checkpoint is not None) as signals:
                for slab in stepper.march():
                    if self._keep_all:
                        self.kept.append(slab)
                    if record:
                        with stepper.stopwatch("output"):
                            record(slab)
                    if checkpoint is None:
                        yield slab
                    else:
                        yield from self._with_checkpoint(checkpoint, slab, signals)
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

    def _with_checkpoint(
        self, checkpoint: Checkpoint, slab: Slab, signals: list[int]
    ) -> Iterator[Slab]:
        """Yield `slab`. It counts as saved only once the caller is done with it."""
        stepper = self.stepper
        is_due = (slab.index + 1) % checkpoint.every == 0 or slab.end >= stepper.steps.end
        if is_due:
            with stepper.stopwatch("output"):
                checkpoint.draft(stepper, self.kept)
        try:
            yield slab
        except GeneratorExit:
            if is_due:
                checkpoint.file.commit()
            raise
        must_stop = anywhere(self._comm, signals)
        if must_stop and not is_due:
            checkpoint.draft(stepper, self.kept)
        if must_stop or is_due:
            with together(self._comm, f"Replacing {checkpoint.file.path}", CheckpointError):
                checkpoint.file.commit()
        if must_stop:
            if self._comm.rank == 0:
                logger.warning("SIGTERM: saved %s at t = %g.", checkpoint.file.path, slab.end)
            raise SystemExit(128 + signal.SIGTERM)


@contextmanager
def _noting_sigterm(wanted: bool) -> Iterator[list[int]]:
    """A list that fills when the process is asked to end, which it then does not."""
    received: list[int] = []
    if not wanted or threading.current_thread() is not threading.main_thread():
        yield received
        return
    previous = signal.signal(signal.SIGTERM, lambda number, _: received.append(number))
    try:
        yield received
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL if previous is None else previous)
