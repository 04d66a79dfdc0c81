"""The fast history against the direct one: `python -m differential.histories --count 500`.

Even seeds are whole runs, and odd ones are on plain arrays, every 25th of them with 20,000 steps.
Each line has the seconds, the seed, the verdict, the worst error over `tol`, how the past was held,
and the problem.
"""

import sys
import time
from collections import Counter
from dataclasses import replace
from itertools import pairwise
from random import Random
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from differential import cases
from differential.coefficients import Units, log_uniform
from differential.comparison import run, worst_error
from differential.features import draw_term, with_lines
from differential.grids import GRIDS
from differential.problems import build
from differential.seeds import asked_seeds

from evodg.history.direct import DirectHistory
from evodg.history.fast import MIN_TOL, FastHistory
from evodg.temporal.interval import Interval

ALLOWED = 10  # times tol
LONG = 20_000
# Those with few forms to compile, and their numbers of fields.
FAMILIES = {"diffusion": 1, "transport": 1, "grad-wave": 2, "darcy": 2}
# On plain arrays the direct history is asked at so many steps.
COMPARISONS = 24


class Outcome(NamedTuple):
    seed: int
    error: float  # over tol
    messages: list[str]
    held: str
    problem: str

    @property
    def verdict(self):
        if self.messages and np.isfinite(self.error):
            return "said so"
        return "agreed" if self.error <= ALLOWED else "FAILED"

    def __str__(self):
        line = f"{self.seed:4} {self.verdict:7} {self.error:7.1e} {self.held:18} {self.problem}"
        return "\n     ".join([line, *self.messages])


def examine(seed):
    return (on_arrays if seed % 2 else whole_run)(seed)


def whole_run(seed):
    """Each field at every stage, against its own largest value."""
    random = Random(f"history {seed}")
    grid, times, tol = _draw_steps(random, random.randint(50, 160))
    family = random.choice(list(FAMILIES))
    fields, equations = ([_unit(random) for _ in range(FAMILIES[family])] for _ in range(2))
    case = cases.draw(seed)
    case = replace(
        case,
        family=family,
        size="dense",
        dim=1,
        degree=1,
        unknowns=24,
        inclusion="nowhere",
        bulk=1.0,
        penalty=0.0,
        drives=("boundary", "source"),
        q=random.randint(1, 4),
        grid=grid,
        times=tuple(times),
        unit_system="extreme",
        units=Units(_unit(random), _unit(random), tuple(fields), tuple(equations)),
        switch=case.switch and case.switch._replace(place="far", strength=10.0),
        memory=tuple(draw_term(random, times) for _ in range(random.choice([1, 1, 2]))),
    )
    case = replace(case, memory=tuple(with_lines(random, term, 30) for term in case.memory))
    setup = build(case, MPI.COMM_SELF)
    direct, fast = (run(setup, history=history, tol=tol) for history in ("direct", "fast"))
    messages, problem = list(dict.fromkeys(direct.messages + fast.messages)), f"tol={tol:g} {case}"
    # Both histories alias a line alike, so that warning excuses no difference between them.
    messages = [message for message in messages if "do not resolve the resonance" not in message]
    if direct.error or fast.error:
        return Outcome(seed, np.inf, messages, "-", problem)
    held = f"{'+'.join(sorted(set(fast.stats.history_methods)))} {fast.stats.history_vectors}"
    return Outcome(seed, worst_error(fast.values, direct.values) / tol, messages, held, problem)


def on_arrays(seed):
    """H, or its slope over a step, for a constant, a wave and noise, against its largest value."""
    random, rng = Random(f"history {seed}"), np.random.default_rng(seed)
    steps = LONG if seed % 50 == 1 else int(log_uniform(random, 100, 2000))
    grid, times, tol = _draw_steps(random, steps)
    term, q, T = draw_term(random, times), random.randint(0, 3), _unit(random)
    # Grids that start with very short steps need the digits around zero.
    start = T * random.choice([0, 0, -0.37, 50]) * (grid in ("uniform", "irregular"))
    times = start + T * times
    # As with adaptive steps, a history need not be told the grid.
    told = times if grid != "uniform" or steps == LONG or random.random() < 0.5 else None
    term = with_lines(random, term, 10 * steps)
    kernels = [term.kernel(T, start)]
    direct = DirectHistory(kernels, q, 3, times[-1], steps, grid=told)
    own_tol = max(1e-3 * tol, MIN_TOL) if term.derivative else tol
    fast = FastHistory(kernels, q, 3, (times[0], times[-1]), own_tol, grid=told)

    def past(history):
        if term.derivative:
            return history.increment(interval).values / interval.length
        return history.evaluate(interval, interval.offsets)

    asked = {steps - 1, *rng.integers(steps, size=COMPARISONS)}
    asked |= set(np.searchsorted(times, start + T * term.place) + np.arange(-1, 4))
    gap, size, length, most = 0.0, 1e-300, 0.0, 0
    for index, ends in enumerate(pairwise(times)):
        interval = Interval.between(*ends, q, 0.0, like=length)
        if index in asked:
            truth = past(direct)
            gap, size = max(gap, np.abs(past(fast) - truth).max()), max(size, np.abs(truth).max())
        t = (interval.times - start) / T
        stages = np.column_stack([np.ones_like(t), np.cos(9 * t), rng.uniform(-1, 1, q + 1)])
        direct.accept(interval, stages)
        fast.accept(interval, stages)
        length, most = interval.length, max(most, fast.vectors)
    messages = [f"A miss of {fast.miss:.0e}."] if fast.miss else []
    problem = f"tol={tol:g} arrays q={q} {grid}({steps}) from {start / T:g} T={T:.0e} {term}"
    return Outcome(seed, gap / size / tol, messages, f"{fast.method} {most}", problem)


def _draw_steps(random, steps):
    grid = random.choice(["uniform"] * 3 + list(GRIDS))
    return grid, GRIDS[grid](random, steps), 10.0 ** -random.choice([4, 6, 8, 10, 10])


def _unit(random):
    return log_uniform(random, 1e-12, 1e12)


def main(arguments=None):
    outcomes = []
    for seed in asked_seeds(__doc__, 500, arguments):
        started = time.process_time()
        outcomes.append(examine(seed))
        print(f"{time.process_time() - started:4.1f} s {outcomes[-1]}", flush=True)
    counts = Counter(outcome.verdict for outcome in outcomes)
    print(", ".join(f"{count} {verdict}" for verdict, count in counts.items()))
    return int(counts["FAILED"] > 0 or counts["said so"] > max(1, 0.05 * len(outcomes)))


if __name__ == "__main__":
    sys.exit(main())
