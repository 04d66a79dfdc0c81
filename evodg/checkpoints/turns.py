"""The turns that marches take with the user's loop.

A resumed script enters its loop at the top, where it asks one march for a slab. That one leads the
marches that the loop asks later: only at its turn are they saved, and restored, all at once.
"""

import itertools
import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from weakref import WeakValueDictionary

from mpi4py import MPI

from evodg.checkpoints.checkpoint import Checkpoint, begin_together, save_together
from evodg.runtime.parallel import anywhere, reduced

# A march counts as abandoned once it has waited so many seconds for the user's loop, and so many
# times as long as ever before.
_PATIENCE, _LONGER = 30.0, 10
_SAME_RANKS = MPI.IDENT, MPI.CONGRUENT
_counter = itertools.count(1)
_latest_of: WeakValueDictionary[Path, "Turns"] = WeakValueDictionary()


class Turns:
    """Those of a march with this checkpoint. Its methods are collective."""

    def __init__(self, checkpoint: Checkpoint) -> None:
        self.checkpoint, self.comm = checkpoint, checkpoint.file.comm
        self._made, self._begun, self._latest = next(_counter), math.inf, 0
        self._is_idle = self._is_due = self._is_saved = False
        self._waits_since, self._longest_wait = math.inf, 0.0
        self._thread = threading.get_ident()
        _latest_of[checkpoint.file.location] = self

    def begin(self) -> None:
        """Bring back what the loop had changed, also in the marches that it had saved with this."""
        if self._begun < math.inf:
            return
        own, self._begun, led = self.checkpoint, next(_counter), []
        is_leading = not self._leaders()
        for other in self._others(lambda other: other._begun == math.inf):
            if own.has_steps_left and own.names(other.checkpoint) and is_leading:
                own.check_beside(other.checkpoint)
                other._begun, other._is_idle = next(_counter), True
                led.append(other.checkpoint)
            elif is_leading:
                other.checkpoint.loop.note_lead()
        begin_together([own, *led])

    @contextmanager
    def waiting(self, steps: int) -> Iterator[None]:
        """Around the turn of the user's loop, after so many steps."""
        own = self.checkpoint
        self._is_due |= steps % own.every == 0 or not own.has_steps_left
        self._latest, self._thread = next(_counter), threading.get_ident()
        self._is_idle, self._is_saved, self._waits_since = True, False, time.monotonic()
        try:
            yield
        finally:
            self._is_idle = False
        self._longest_wait = max(self._longest_wait, time.monotonic() - self._waits_since)
        self._waits_since = math.inf

    @property
    def is_abandoned(self) -> bool:
        """On this rank. It does not communicate."""
        return time.monotonic() - self._waits_since > max(_PATIENCE, _LONGER * self._longest_wait)

    @property
    def beside(self) -> list["Turns"]:
        """The waiting marches that have had a turn since this one was made, on any ranks."""
        return [own for own in _latest_of.values() if own._is_idle and own._latest > self._made]

    def save(self, is_urgent: bool) -> list["Turns"]:
        """Save this march and those that it leads, if that is due. Returns them."""
        led = self._others(lambda other: other._is_idle and other._begun > self._begun)
        for other in led:
            self.checkpoint.check_beside(other.checkpoint)
        if not (is_urgent or any(own._is_due for own in (self, *led))):
            return []
        leaders = self._leaders()
        # One that has had no turn since this one began may have been left for good.
        returning = [own for own in leaders if own._latest > self._begun]
        is_led = anywhere(self.comm, not all(own.is_abandoned for own in returning))
        if is_led and (self.checkpoint.has_steps_left or self._is_saved):
            return []
        for other in led:
            other.checkpoint.loop.follow()
        save_together([own.checkpoint for own in (self, *led)], [o.checkpoint for o in leaders])
        for own in self, *led:
            own._is_due, own._is_saved = False, True
        for own in returning:  # Their files no longer go with this one.
            own._is_due = True
        return [self, *led]

    def _leaders(self) -> list["Turns"]:
        """The marches in whose loop this one may be."""
        return self._others(lambda other: other in self.beside and other._begun < self._begun)

    def _others(self, is_wanted: Callable[["Turns"], bool]) -> list["Turns"]:
        """Those of this thread and these ranks."""
        found = [
            own
            for own in sorted(_latest_of.values(), key=lambda own: own._made)
            if own is not self and own._thread == threading.get_ident() and is_wanted(own)
            if own.comm.Compare(self.comm) in _SAME_RANKS
        ]
        # One that the loop has dropped may have been collected on some ranks only.
        most, least = reduced(self.comm, [len(found), -len(found)], MPI.MAX)
        return found if most == -least else []
