"""The turns that marches take with the user's loop. Those side by side are saved together."""

import itertools
import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI

from evodg.runtime.parallel import anywhere, reduced
from evodg.scheme.slab import Slab

# A march counts as abandoned once it has waited so many seconds for the user's loop, and so many
# times as long as ever before.
_PATIENCE, _LONGER = 30.0, 10
_SAME_RANKS = MPI.IDENT, MPI.CONGRUENT
_counter = itertools.count(1)
_waiting: list["Turns"] = []


class Turns:
    """Those of one march, which `save` saves if it has a checkpoint."""

    def __init__(self, comm: MPI.Comm, save: Callable[[], None] | None) -> None:
        self.comm, self._save = comm, save
        self._made, self._first, self._latest = next(_counter), math.inf, 0
        self._slab, self._saved_slab = (-1, math.nan), -1
        self._waits_since, self._longest_wait = math.inf, 0.0
        self._thread = threading.get_ident()

    @contextmanager
    def waiting(self, slab: Slab) -> Iterator[None]:
        """Around the turn of the user's loop."""
        self._latest, self._slab = next(_counter), (slab.index, slab.end)
        self._first, self._waits_since = min(self._first, self._latest), time.monotonic()
        if self._save:
            _waiting.append(self)
        try:
            yield
        finally:
            if self._save:
                _waiting.remove(self)
        self._longest_wait = max(self._longest_wait, time.monotonic() - self._waits_since)
        self._waits_since = math.inf

    @property
    def is_abandoned(self) -> bool:
        return time.monotonic() - self._waits_since > max(_PATIENCE, _LONGER * self._longest_wait)

    @property
    def beside(self) -> list["Turns"]:
        """The waiting marches with checkpoints that have had a turn since this one was made."""
        return [own for own in _waiting if own._latest > self._made]

    def save(self) -> list["Turns"]:
        """Save this march, and those that wait at the same slab. Returns them all. Collective.

        Their loop has finished with that slab too, and as in `zip` it may never ask them again.
        """
        index, end = self._slab
        abreast = [
            own
            for own in self.beside
            if own._latest > self._first and (own._slab[0] == index or own._slab[1] == end)
            if own._thread == self._thread and own.comm.Compare(self.comm) in _SAME_RANKS
        ]
        # One that the loop has dropped may have been collected on some ranks only.
        if anywhere(self.comm, len(abreast) != reduced(self.comm, len(abreast), MPI.MAX)):
            abreast = []
        for own in self, *abreast:
            if own._save and own._saved_slab != own._slab[0]:
                own._save()
            own._saved_slab = own._slab[0]
        return [self, *abreast]
