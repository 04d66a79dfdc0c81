"""Workers share the cores, but a test that starts several ranks has them to itself.

Ranks wait for each other by spinning, so beside another worker's test they take five times as long.
"""

import fcntl
import os
import tempfile
from contextlib import contextmanager
from pathlib import Path

_RUN = os.environ.get("PYTEST_XDIST_TESTRUNUID")
_turns = []  # that of the test under way


def _lock_file(name):
    return (Path(tempfile.gettempdir()) / f"evodg-{_RUN}-{name}").open("w")


def _take(turn, kind):
    fcntl.flock(turn, fcntl.LOCK_UN)
    with _lock_file("queue") as queue:  # Nobody may overtake one who waits for all cores.
        fcntl.flock(queue, fcntl.LOCK_EX)
        fcntl.flock(turn, kind)


@contextmanager
def shared():
    """Around each test."""
    if _RUN is None:
        yield
        return
    with _lock_file("turn") as turn:
        _take(turn, fcntl.LOCK_SH)
        _turns.append(turn)
        try:
            yield
        finally:
            _turns.clear()


def take_all_cores():
    """Until the test ends."""
    if _turns:
        _take(_turns.pop(), fcntl.LOCK_EX)
