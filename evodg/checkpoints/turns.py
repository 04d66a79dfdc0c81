"""The turns that marches take with the user's loop.

A resumed script enters its loop at the top, where it asks one march for a slab. That one leads the
marches that the loop asks later: at its turn they are saved, and restored, all at once. Whether a
loop will come back to a march is a guess, which only chooses when to save. On resuming, the files
themselves say whether they belong together.

A resumed script skips the turns that were saved. So a save must hold all that they have changed,
also in other marches: one that has yet to start is saved along, and one in the middle of its own
turn is waited for.
"""

import itertools
import logging
import math
import threading
import time
from bisect import bisect
from collections import ChainMap
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from weakref import WeakKeyDictionary, WeakValueDictionary

from mpi4py import MPI

from evodg.checkpoints.checkpoint import Checkpoint, begin_together, save_together
from evodg.runtime.arrays import State
from evodg.runtime.parallel import anywhere, reduced
from evodg.scheme.slab import Slab

logger = logging.getLogger(__name__)

# A march counts as abandoned once it has waited so many seconds for the user's loop, and so many
# times as long as ever before.
_PATIENCE, _LONGER = 30.0, 10
_RUNAWAY = 2  # A march that takes so many times its usual slabs in one turn has left that loop.
_SAME_RANKS = MPI.IDENT, MPI.CONGRUENT
_events = itertools.count(1)
_latest_of: WeakValueDictionary[Path, "Turns"] = WeakValueDictionary()


class Turns:
    """Those of a march with this checkpoint. Its public methods are collective."""

    def __init__(self, checkpoint: Checkpoint) -> None:
        self.checkpoint, self.comm = checkpoint, checkpoint.file.comm
        self._made, self._begun = next(_events), math.inf
        self._place = math.inf  # It grows along a turn.
        self._turns: list[int] = []
        self._start = self._end = math.nan  # of the latest slab
        self._origin = math.inf  # the start of the first
        self._is_idle = self._is_due = self._is_saved = self._is_overtaken = False
        self._waits_since, self._longest_wait = math.inf, 0.0
        self._found: WeakKeyDictionary[Turns, State] = WeakKeyDictionary()  # others, as it began
        self._along: list[Turns] = []  # These are saved with it: they have yet to start, or ended.
        self._savers: list[Turns] = []  # Its latest save was left to these.
        self._is_owed = False  # It has run out, and its end has yet to be saved.
        self._has_warned = False
        self._thread = threading.get_ident()
        _latest_of[checkpoint.file.location] = self

    def begin(self) -> None:
        """Bring back what the loop had changed, also in the marches that were saved with this."""
        self._fall_in()
        if self._begun < math.inf:
            return
        self._begun = self._place = next(_events)
        self._overtake()
        own, leaders = self.checkpoint, self._leaders()
        # What a march restores stands for its turns, so its leader must be at their end.
        for leader in leaders:
            if leader._steps_to_save < (own.later_from(leader.checkpoint) or 0):
                raise own.apart_from(leader.checkpoint)
        others = {o.checkpoint: o for o in self._others(lambda other: other._begun == math.inf)}
        for other in others:
            own.check_extension(other)
        named = [o for o in others if own.names(o) and (not leaders or own.is_of_turn(o))]
        ended = [other for other in others if any(map(other.has_ended_before, [own, *named]))]
        led = own.in_order(other for other in named if other not in ended)
        heirs = [o for o in led if any(map(o.is_of_turn, filter(own.has_ended_before, led)))]
        for other in led:
            if other not in heirs:
                own.check_beside(other)
        restored = [self, *(others[other] for other in (*ended, *led))]
        for other in *ended, *led:
            turns = others.pop(other)
            if other not in heirs:  # They were saved at a later point, and begin again there.
                turns._begun = turns._place = next(_events)
                turns._is_idle = other in led
        for other in others:
            other.loop.note_lead(own.loop)
        is_shared = bool(led) or own.loop.is_restored
        begin_together([own, *led], ended)
        self._look_around(restored)
        if is_shared and not heirs and self.comm.rank == 0:
            logger.warning(
                "These marches share a loop. It goes on rightly only if each turn asks that of %s "
                "for one slab, before any other that still runs, and leaves no work for later, as "
                "a generator does after its yield.",
                own.file.path,
            )

    @contextmanager
    def waiting(self, slab: Slab) -> Iterator[None]:
        """Around the turn of the user's loop."""
        own = self.checkpoint
        self._is_due |= (slab.index + 1) % own.every == 0 or not own.has_steps_left
        self._turns.append(next(_events))
        self._origin = min(self._origin, slab.start)
        self._start, self._end, self._thread = slab.start, slab.end, threading.get_ident()
        self._is_idle, self._is_saved, self._waits_since = True, False, time.monotonic()
        try:
            yield
        finally:
            self._is_idle = False
        self._longest_wait = max(self._longest_wait, time.monotonic() - self._waits_since)
        self._waits_since = math.inf

    @property
    def is_abandoned(self) -> bool:
        """On this rank."""
        return time.monotonic() - self._waits_since > max(_PATIENCE, _LONGER * self._longest_wait)

    def save(self, is_urgent: bool) -> bool:
        """Save this march and those that it leads, if that is due. Says whether it did."""
        self._fall_in()
        led = self._in_place(lambda other: other._follows(self))
        for other in led:
            self.checkpoint.check_beside(other.checkpoint)
        self._is_owed = not (self.checkpoint.has_steps_left or self._is_saved)
        along = [other for own in (self, *led) for other in own._along]
        group = [*dict.fromkeys([self, *led, *(other for other in along if other._is_owed)])]
        # A second file of the same steps could not be told to be of a later point of the loop.
        if not any(own._is_due or (is_urgent and not own._is_saved) for own in group):
            return False
        self._savers = self._awaited() or self._interrupted(group)
        if self._savers:
            for saver in self._savers:
                saver._along += [own for own in group if own._is_owed]
            return False
        leaders, waiting = self._leaders(), self._waiting(group)
        for other in group[1:]:
            other.checkpoint.loop.follow(self.checkpoint.loop)
        around = {own.checkpoint: own._steps_to_save for own in leaders}
        save_together([own.checkpoint for own in (*group, *waiting)], around)
        for own in group:
            own._along = waiting.copy()
            own._is_due, own._is_owed, own._is_saved = False, False, True
        for own in leaders:  # Their files no longer go with this one.
            own._is_due = True
        return True

    def has_leader_to_come(self) -> bool:
        """Whether another march will soon save this one."""
        savers = *self._awaited(), *(own for own in self._savers if own._is_idle)
        return anywhere(self.comm, not all(own.is_abandoned for own in savers))

    @property
    def _steps_to_save(self) -> int:
        """The least that its next file will have."""
        return self.checkpoint.steps + self._is_saved

    def _since(self, event: float) -> int:
        """The turns that it has had since."""
        return len(self._turns) - bisect(self._turns, event)

    def _look_around(self, restored: list["Turns"]) -> None:
        """Restore those that waited beside these, and note how all others are found."""
        others = self._others(lambda other: other._is_idle or other._begun == math.inf)
        files = [own.checkpoint for own in (*restored, *others) if own.checkpoint.steps]
        for saver, other in itertools.product(restored, others):
            own = other.checkpoint
            if other._begun == math.inf and saver.checkpoint.awaits(own):
                if own.has_waited_beside(saver.checkpoint):
                    own.restore_waiting([each.checkpoint for each in restored])
                    saver._along.append(other)
                elif not (own.steps or any(map(own.is_of_turn, files))):
                    raise saver.checkpoint.apart_from(own)
        found = {other: other.checkpoint.loop.changes() for other in others}
        for saver in restored:
            saver._found = WeakKeyDictionary(found)

    def _changed_in(self, other: "Turns", group: list["Turns"]) -> State:
        """What has changed in the other since this began, beyond what the group's files hold."""
        if other not in self._found:
            return {}
        loops = [own.checkpoint.loop for own in group]
        return other.checkpoint.loop.changed_by(loops, self._found[other])

    def _waiting(self, group: list["Turns"]) -> list["Turns"]:
        """Those that have yet to start, and whose data the loop has changed."""
        found = []
        for other in self._others(lambda other: other._begun == math.inf):
            if not other.checkpoint.steps:
                changes = [own._changed_in(other, group) for own in group]
                if any(changes) or any(other in own._along for own in group):
                    other.checkpoint.loop.note_waiting(dict(ChainMap(*changes)))
                    found.append(other)
        return found

    def _interrupted(self, group: list["Turns"]) -> list["Turns"]:
        """Those that are in the middle of a turn, in which this one's loop has changed them."""
        earlier = self._in_place(lambda other: other._place < self._place)
        in_turn = itertools.dropwhile(lambda other: other._is_saved or not other._turns, earlier)
        found = [other for other in in_turn if self._changed_in(other, group)]
        if found and not self._has_warned:
            self._has_warned = anywhere(self.comm, found[0].is_abandoned)
            if self._has_warned and self.comm.rank == 0:
                logger.warning(
                    "%s is not saved until the march of %s is asked again, since its loop changes "
                    "the data of that one. If you are done with that march, close it.",
                    *(self.checkpoint.file.path, found[0].checkpoint.file.path),
                )
        return found

    def _overtake(self) -> None:
        """A march that joins a loop comes before those that this turn has yet to ask."""
        latest = 0
        for other in self._in_place(lambda other: True):
            asked = other._turns[-1] if other._turns else 0
            other._is_overtaken |= other._is_saved or asked <= latest
            latest = max(latest, asked)

    def _fall_in(self) -> None:
        """It is asked again, and so it and those behind it have not been left."""
        if self._is_overtaken:
            behind = self._in_place(lambda o: o._is_overtaken and o._place > self._place)
            for own in self, *behind:
                own._place, own._is_overtaken = next(_events), False

    def _follows(self, leader: "Turns") -> bool:
        """One that is made inside the loop may have a loop of its own, and be left for good."""
        if self._place < leader._place:
            return False
        has_come_back = bool(self._turns) and self._since(leader._turn_after(self._turns[0])) > 0
        return self._made < leader._begun or has_come_back or self._end == leader._end

    def _turn_after(self, event: int) -> float:
        return self._turns[-count] if (count := self._since(event)) else math.inf

    def _leaders(self) -> list["Turns"]:
        """The marches in whose loop this one may be."""
        return self._in_place(lambda other: other._place < self._place and other._since(self._made))

    def _awaited(self) -> list["Turns"]:
        """The leaders that it is catching up with, or that have always come back by now."""

        def is_awaited(leader: Turns) -> bool:
            turns, ahead = leader._since(self._begun), self._since(leader._turns[-1])
            is_usual = turns and ahead <= _RUNAWAY * max((len(self._turns) - ahead) / turns, 1)
            since = self._end if turns else self._origin
            return bool(is_usual) or (leader._start <= since and self._end < leader._end)

        return list(filter(is_awaited, self._leaders()))

    def _in_place(self, is_wanted: Callable[["Turns"], object]) -> list["Turns"]:
        """Those that wait for the loop, in the order of a turn."""
        found = self._others(lambda other: other._is_idle and is_wanted(other))
        return sorted(found, key=lambda other: other._place)

    def _others(self, is_wanted: Callable[["Turns"], object]) -> list["Turns"]:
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
