"""Random problems with `Adaptive`, against a far finer run: `python -m differential.adaptive`.

Each line has the seed, the verdict, the worst field's error in tolerances, the steps, the seconds
and the problem. A run that warns is still held to its tolerance at all other times.
"""

import sys
import time
from collections import Counter
from dataclasses import replace
from random import Random
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from differential import cases, spaces
from differential.coefficients import Units, log_uniform
from differential.comparison import _warnings
from differential.families import FAMILIES
from differential.memory import Term
from differential.problems import build
from differential.seeds import asked_seeds

import evodg
from evodg import kernels

ALLOWED = 10  # tolerances
MOST_WARNED = 0.05
# The range of tolerances for each q, which keeps a run to some hundred steps.
TOLERANCES = {0: (2e-2, 5e-2), 1: (1e-3, 1e-2), 2: (1e-5, 1e-3), 3: (1e-6, 1e-4), 4: (1e-8, 1e-5)}
LOAD_SWITCH = 0.5


class Narrow(Term):
    """A kernel of weight 1 and of width `time`: a fast relaxation, or a delay by `exponent`."""

    def kernel(self, T):
        width, delay = self.time * T, self.exponent * T
        if self.kind == "spike":
            return kernels.Prony([T / width], [width])
        height = T / width / np.sqrt(np.pi)
        return kernels.Convolution(lambda r: height * np.exp(-(((r - delay) / width) ** 2)))


class Request(NamedTuple):
    """Times are shares of the case's unit."""

    case: cases.Case
    tol: float
    start: float
    switches: tuple[float, ...]
    named: bool

    def __str__(self):
        words = f"tol={self.tol:.0e} start={self.start:g}", "" if self.named else "unnamed"
        return " ".join([*words, str(self.case).replace(" adaptive(1)", "")])


class Outcome(NamedTuple):
    verdict: str  # "met", "warned" or "FAILED"
    error: float = np.nan  # in tolerances, outside the stretches that the run warned of
    steps: int = 0
    message: str = ""


def draw(seed):
    """A case of the general generator, made tiny and mild enough not to amplify errors."""
    case, random = cases.draw(seed), Random(f"adaptive {seed}")
    family = FAMILIES[case.family]
    dim, count = min(family.degrees), len(family.si.fields)
    # The pressure of a flow is a derivative of its data, and an order less accurate.
    q = random.choices(
        list(TOLERANCES), [0, 0, 1, 2, 2] if case.family == "stokes" else [1, 2, 4, 5, 5]
    )[0]
    length, *scales = (log_uniform(random, 1e-12, 1e12) for _ in range(2 + 2 * count))
    units = Units(length ** (1 / 3), scales[0], tuple(scales[1::2]), tuple(scales[2::2]))
    memory = case.memory[:1]
    if random.random() < 0.3:
        memory = (*memory[: random.randrange(2)], _draw_narrow(random))
    case = replace(
        case,
        size="dense",
        dim=dim,
        degree=min(family.degrees[dim]),
        unknowns=8 if dim == 1 else 30,
        q=q,
        grid="adaptive",
        times=(0.0, 1.0),
        unit_system="random",
        units=units,
        bulk=case.bulk**0.25,
        contrast=case.contrast**0.25,
        penalty=case.penalty**0.2,
        switch=case.switch
        and case.switch._replace(
            strength=case.switch.strength**0.25, time=random.uniform(0.3, 0.8)
        ),
        memory=memory,
        signal=None,
        sources=(),
        pins=(),
    )
    switches = [LOAD_SWITCH] * bool({"source", "wall"} & set(case.drives))
    switches += [case.switch.time] if case.switch and case.switch.course != "smooth" else []
    cannot_jump = case.massless == "nowhere" and not family.from_rest
    start = 0.25 if not family.from_rest and random.random() < 0.2 else 0.0
    named = not (cannot_jump and random.random() < 0.5)
    return Request(case, log_uniform(random, *TOLERANCES[q]), start, tuple(switches), named)


def _draw_narrow(random):
    """A delay is weak, since a strong one would amplify."""
    spike = random.random() < 0.5
    return Narrow(
        kind="spike" if spike else "delay",
        exponent=round(random.uniform(0.1, 0.6), 2),
        time=log_uniform(random, 1e-8, 1e-2) if spike else log_uniform(random, 1e-3, 3e-2),
        derivative=None,
        region=random.choice(["everywhere", "far"]),
        block=0,
        strength=log_uniform(random, 0.1, 30) if spike else random.uniform(0.1, 0.5),
    )


def examine(request):
    with _warnings():
        problem, _, options = build(request.case, MPI.COMM_SELF)
    T = request.case.units.time
    start, switches = T * request.start, T * np.array(request.switches)
    times = evodg.Adaptive(T, request.tol, switches if request.named else (), start=start)
    try:
        with _warnings() as records:
            run = evodg.solve(problem, times, keep="all", progress=False, **options)
    except evodg.EvodgError as error:
        return Outcome("FAILED", message=f"{type(error).__name__}: {error}")
    grid = finer(run.times, [start, *switches])
    with _warnings():
        truth = evodg.solve(problem, grid, keep="all", progress=False, q=options["q"] + 3)
    error, messages = worst_error(run, truth) / request.tol, [r.getMessage() for r in records]
    verdict = "FAILED" if not error <= ALLOWED else "warned" if messages else "met"
    return Outcome(verdict, error, run.stats.steps, "\n     ".join(messages[:2]))


def finer(grid, switches):
    """For a degree higher by three: more points at switches, and where a step may be too long."""
    span, grid = grid[-1] - grid[0], np.union1d(grid, switches)
    first_steps = grid[np.searchsorted(grid, switches) + 1] - switches
    grid = np.union1d(grid, switches + first_steps / 8)
    layers = np.add.outer(switches, span * np.geomspace(1e-7, 1e-2, 6)).ravel()
    more = np.append(layers, grid[0] + span * np.arange(1, 23) / 23)
    after = np.searchsorted(grid, more)
    # A sliver would only add rounding.
    is_apart = np.minimum(grid[after] - more, more - grid[after - 1]) > 1e-8 * span
    return np.union1d(grid, more[is_apart])


def worst_error(run, truth):
    """Of any field, against its own largest value, at the ends and middles of the finer slabs."""
    # Where even the run meets rounding, the thinnest slabs of a higher degree are no reference.
    thinnest = 1e-8 * run.times[-1] if run.stats.unmet else 0.0
    got, true = [], []
    for fine in truth.slabs:
        is_told = any(u.start <= fine.start < u.end for u in run.stats.unmet)
        if not is_told and fine.end - fine.start > thinnest:
            slab = run.slabs[np.searchsorted(run.times, fine.end) - 1]
            for t in fine.start + (fine.end - fine.start) * np.array([0.02, 0.5, 1]):
                got.append(slab.values(t))
                true.append(fine.values(t))
    errors, sizes = np.abs(np.subtract(got, true)).max(axis=0), np.abs(true).max(axis=0)
    fields = spaces.fields(run.problem.space)
    dofs = [np.unique(field.dofmap.list) for field in fields] if fields[1:] else [slice(None)]
    return max(errors[own].max() / sizes[own].max() for own in dofs if errors[own].any())


def main(arguments=None):
    counts = Counter()
    for seed in asked_seeds(__doc__, 500, arguments):
        request, started = draw(seed), time.process_time()
        verdict, error, steps, message = examine(request)
        seconds = time.process_time() - started
        print(
            f"{seed:4} {verdict:6} {error:7.2g} {steps:5} {seconds:4.1f} s  {request}", flush=True
        )
        if message:
            print(f"     {message}")
        counts[verdict] += 1
    print(", ".join(f"{counts[name]} {name}" for name in ("met", "warned", "FAILED")))
    # A few seeds say nothing about the share that warns.
    return int(counts["FAILED"] > 0 or counts["warned"] > MOST_WARNED * max(counts.total(), 500))


if __name__ == "__main__":
    sys.exit(main())
