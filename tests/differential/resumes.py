"""Stop random problems halfway on some ranks, and resume them on others.

`make soak KINDS=resumes`. Each must end as its unbroken run does, or be called ill-conditioned.
"""

import sys
import tempfile
from contextlib import suppress
from itertools import islice
from pathlib import Path

from mpi4py import MPI

import launch
import numpy as np
from differential import heredity
from differential.cases import draw
from differential.comparison import ADMISSION, run
from differential.seeds import asked_seeds

import evodg
from evodg.errors import CheckpointError, SolverError

TOLERANCE = 1e-9
RANKS = [(2, 1), (1, 2), (3, 2), (3, 1)]  # before and after the stop, by turns


def _arguments(seed, comm):
    setup, wanted = heredity.build(draw(seed), comm)
    return setup, {"fields": wanted, "history": "fast" if seed % 2 else "auto"}


def stop(seed, folder, comm):
    (problem, times, options), more = _arguments(seed, comm)
    half = len(times) // 2
    saving = {"checkpoint": folder / f"{seed}.ckpt", "checkpoint_every": half}
    with suppress(SolverError):  # The next run will say so again.
        list(islice(evodg.march(problem, times, **options, **more, **saving), half + 1))


def resume(seed, folder, comm):
    """On rank 0, the worst field's difference from the unbroken run, and whether it is excused."""
    setup, more = _arguments(seed, comm)
    resumed, whole = run(setup, checkpoint=folder / f"{seed}.ckpt", **more), run(setup, **more)
    is_excused = any(ADMISSION in message for message in resumed.messages + whole.messages)
    if is_excused and not isinstance(resumed.error, CheckpointError):
        return None if comm.rank else (np.nan, True)
    assert not resumed.error, resumed.messages
    assert resumed.stats.resumed_at == setup.times[len(setup.times) // 2]
    if comm.rank:
        return None
    # The stopped run has kept no slabs but its last.
    later = [own[-len(resumed.values[0]) :] for own in whole.values]
    error = max(
        np.abs(found - right).max() / (np.abs(own).max() or 1)
        for found, right, own in zip(resumed.values, later, whole.values, strict=True)
    )
    return error, False


def main():
    seeds, failed = list(asked_seeds(__doc__, 100)), []
    for turn, ranks in enumerate(RANKS):
        own = [seed for seed in seeds if seed % len(RANKS) == turn]
        with tempfile.TemporaryDirectory() as folder:
            for task, count in zip(("stop", "resume"), ranks, strict=True) if own else ():
                output = launch.mpirun(count, "-m", __spec__.name, task, folder, *own, timeout=None)
        for line in output.splitlines() if own else ():
            if line.startswith("seed "):
                print(f"{ranks[0]} to {ranks[1]} ranks, {line}", flush=True)
                failed += [line.split()[1]] * ("FAILED" in line)
    print(f"{len(seeds)} resumed runs, {len(failed)} failed {failed or ''}")
    return int(bool(failed))


def work(task, folder, *seeds):
    for seed in map(int, seeds):
        if result := {"stop": stop, "resume": resume}[task](seed, Path(folder), MPI.COMM_WORLD):
            error, is_excused = result
            verdict = "agreed" if error <= TOLERANCE else "said so" if is_excused else "FAILED"
            print(f"\nseed {seed} {verdict} {error:.1e} {draw(seed)}")


if __name__ == "__main__":
    sys.exit(work(*sys.argv[1:]) if sys.argv[1:2] in (["stop"], ["resume"]) else main())
