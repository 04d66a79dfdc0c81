"""Random loops over several marches, which are stopped and resumed. `make soak` runs many."""

import argparse
import logging
import signal
import sys
import tempfile
from collections import Counter
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from small_problems import Scalar
from ufl import dx

import evodg
from evodg.errors import CheckpointError


class StopError(Exception):
    pass


class Plan(NamedTuple):
    """The marches are numbered as the loop asks them."""

    steps: tuple[int, ...]
    made: tuple[int, ...]  # the order in which they are made
    reads: tuple[int, ...]  # for each, the march whose unknown is in its load, unless its own
    loads: tuple[int, ...]  # for each, the Constant in its load; they may share one
    paces: tuple[float, ...]  # slabs in a turn
    every: int = 1
    after: tuple[int | None, ...] = ()  # for each, a march that must have run out before it starts


def drawn(random):
    count = random.integers(2, 5)
    picks = [tuple(random.integers(count, size=count).tolist()) for _ in range(2)]
    steps = random.integers(1, 7, size=count).tolist()
    paces = [1, *random.choice([1, 1, 1, 1, 2, 0.5], count - 1).tolist()]
    for i in range(1, count):  # One that may come to lead takes one slab in a turn.
        if paces[i] > 1 and steps[i] / 2 > max(np.divide(steps, np.maximum(paces, 1))[:i]):
            paces[i] = 1
    made = random.permutation(count).tolist()
    plan = Plan(tuple(steps), tuple(made), *picks, tuple(paces), int(random.choice([1, 2, 100])))
    if random.integers(3):
        return plan
    after = [int(random.integers(i)) if i and random.integers(2) else None for i in range(count)]
    return plan._replace(paces=(1,) * count, after=tuple(after))


def script(rod, plan, folder=None, stop=None, is_signal=False):
    """The final unknowns, and the number of places where it might have stopped."""
    count, places = len(plan.steps), 0
    unknowns = [fem.Function(rod.space) for _ in range(count)]
    loads, nothing = [rod.constant(1 + i) for i in range(count)], fem.Function(rod.space)

    def place():
        nonlocal places
        if (places := places + 1) == stop:
            if not is_signal:
                raise StopError
            signal.raise_signal(signal.SIGTERM)

    def march(i):
        read = nothing if plan.reads[i] == i else unknowns[plan.reads[i]]
        F = (loads[plan.loads[i]] + read) * rod.p * dx
        problem = evodg.Problem(M0=rod.mass(), F=F, unknown=unknowns[i])
        times = np.arange(plan.steps[i] + 1) / (4 * plan.paces[i])
        path = folder and folder / str(i)
        return evodg.march(problem, times, q=0, checkpoint=path, checkpoint_every=plan.every)

    with ExitStack() as stack:
        marches = {i: stack.enter_context(closing(march(i))) for i in plan.made}
        is_going, ended = True, {None}
        while is_going:
            first = None
            for i in range(count):
                # A coarse march waits for every other turn of the first that still runs.
                is_waiting = plan.paces[i] < 1 and first is not None and first.index % 2
                is_waiting |= bool(plan.after) and plan.after[i] not in ended
                for _ in range(0 if is_waiting else max(int(plan.paces[i]), 1)):
                    slab = next(marches[i], None)
                    first = first or slab
                    if not slab:
                        ended.add(i)
                    for j in {*plan.loads}:
                        load = loads[j]
                        load.value = 0.8 * load.value + np.sin(unknowns[i].x.array[0])
                    place()
            is_going = first is not None
    return np.array([unknown.x.array[0] for unknown in unknowns]), places


def resumed(rod, plan, folder, stops, is_signal):
    """The final unknowns of a run that has been stopped at these places."""
    former = signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))
    try:
        for stop in stops:
            with suppress(StopError, SystemExit):
                script(rod, plan, folder, stop, is_signal)
        return script(rod, plan, folder)[0]
    finally:
        signal.signal(signal.SIGTERM, former)


def verdict(rod, seed, folder):
    random = np.random.default_rng(seed)
    plan = drawn(random)
    right, places = script(rod, plan)
    stops = [int(random.integers(1, places + 1)), *random.integers(1, 7, random.integers(2))]
    is_signal = bool(random.integers(2))
    words = f"{plan} {'SIGTERM' if is_signal else 'exception'} at {list(map(int, stops))}"
    try:
        found = resumed(rod, plan, folder, stops, is_signal)
    except CheckpointError as error:
        # One that joins later finds a Constant as two or more marches before it have left it.
        is_shared = len({*plan.loads}) < len(plan.loads) or len(plan.steps) > 2
        may_differ = plan.after and is_shared and "between" in str(error)
        return ("refused", words) if may_differ else ("WRONG", f"{words}: {error}")
    return "agreed" if np.allclose(found, right, rtol=1e-12, atol=0) else "WRONG", words


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--count", type=int, default=500)
    parser.add_argument("--first", type=int, default=0)
    options, rod, verdicts = parser.parse_args(), Scalar(comm=MPI.COMM_SELF), Counter()
    logging.getLogger("evodg").setLevel(logging.ERROR)
    for seed in range(options.first, options.first + options.count):
        with tempfile.TemporaryDirectory() as folder:
            word, words = verdict(rod, seed, Path(folder))
        verdicts[word] += 1
        print(f"{seed:4} {word:8}{words}", flush=True)
    print(dict(verdicts))
    sys.exit(verdicts["WRONG"] > 0)
