"""SIGTERM, held back until the marches that have checkpoints are saved, and never lost.

All marches share one handler. A signal that none of them acts on goes to the former handler, when
the last of them ends, or when all have been left waiting for too long.
"""

import _thread
import atexit
import os
import signal
import sys
import threading
import time
from contextlib import suppress
from types import FrameType
from typing import Any

from evodg.checkpoints.turns import Turns
from evodg.runtime.parallel import anywhere

_GLANCE = 0.002  # The seconds after which a held signal is first looked at again.


class Watch:
    """Holds back the signal for one march, as a context. Only the main thread can do so."""

    def __init__(self, turns: Turns) -> None:
        self.turns = turns

    def __enter__(self) -> "Watch":
        if _is_main_thread():
            _handler.add(self)
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if self in _handler.watches:
            _handler.remove(self, can_raise=kind is not GeneratorExit)

    def is_signalled(self) -> bool:
        """Whether some rank holds a signal. Collective."""
        return anywhere(self.turns.comm, _handler.is_holding and self in _handler.watches)

    def leave(self) -> None:
        """End the program."""
        if _is_main_thread():  # Elsewhere the exception ends only a thread.
            _handler.is_holding = False
        raise SystemExit(128 + signal.SIGTERM)


class _Handler:
    """It is installed while there are `watches`. Python calls it in the main thread."""

    def __init__(self) -> None:
        self.watches: list[Watch] = []
        self.is_holding = False
        self._former: Any = signal.SIG_DFL
        self._is_passing = False
        self._raised: BaseException | None = None

    def add(self, watch: Watch) -> None:
        self.watches.append(watch)
        self._install()

    def remove(self, watch: Watch, can_raise: bool) -> None:
        self.watches.remove(watch)
        if self.watches:
            return
        if not _is_main_thread():  # The handler takes itself away at its next call.
            if self.is_holding:
                os.kill(os.getpid(), signal.SIGTERM)
            return
        self._uninstall()
        try:
            self.pass_on_if_holding()
        except BaseException as error:
            if can_raise:
                raise
            # Python drops what a generator raises when a `break` frees it, so it is raised anew.
            self._raised = error
            self._install()
            _thread.start_new_thread(self._remind, ())

    def withdraw(self) -> None:
        """A forked process has no marches of its own, and must end when it is told to."""
        self.watches.clear()
        self.is_holding = False
        self._uninstall()

    def pass_on_if_holding(self, frame: FrameType | None = None) -> None:
        if not self.is_holding:
            return
        self.is_holding = False
        if callable(self._former):
            self._is_passing = True  # It may in turn call the handler that it has replaced.
            try:
                self._former(signal.SIGTERM, frame)
            finally:
                self._is_passing = False
        elif self._former != signal.SIG_IGN:
            with suppress(Exception):
                sys.stdout.flush()
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
            signal.raise_signal(signal.SIGTERM)

    def __call__(self, number: int, frame: FrameType | None) -> None:
        if self._is_passing:
            return
        if not self.watches:
            self._uninstall()
        if error := self._raised:
            self._raised = None
            raise error
        was_holding, self.is_holding = self.is_holding, True
        if self._is_forsaken:
            self.pass_on_if_holding(frame)
        elif not was_holding:
            _thread.start_new_thread(self._remind, ())  # `threading` takes locks.

    @property
    def _is_forsaken(self) -> bool:
        return all(watch.turns.is_abandoned for watch in self.watches)

    def _remind(self) -> None:
        """Send the signal again, once no march will act on it."""
        pause = _GLANCE
        while self.is_holding or self._raised:
            time.sleep(pause)
            pause = min(2 * pause, 1.0)
            if self._raised or (self.is_holding and self.watches and self._is_forsaken):
                os.kill(os.getpid(), signal.SIGTERM)
                return

    def _install(self) -> None:
        former = signal.signal(signal.SIGTERM, self)
        if not isinstance(former, _Handler):
            self._former = signal.SIG_DFL if former is None else former

    def _uninstall(self) -> None:
        # One that the user has set since then stays.
        if isinstance(signal.getsignal(signal.SIGTERM), _Handler):
            signal.signal(signal.SIGTERM, self._former)


def _is_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


_handler = _Handler()
atexit.register(_handler.pass_on_if_holding)
os.register_at_fork(after_in_child=_handler.withdraw)
