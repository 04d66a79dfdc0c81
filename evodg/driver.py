"""The two ways to run a problem: `march` for a loop of one's own, and `solve`."""

import os
import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from evodg.checkpoints.run import Run
from evodg.errors import InputError
from evodg.output.probes import Probes
from evodg.output.xdmf import Output
from evodg.problem.derived import Wanted, checked_fields
from evodg.problem.memory import forget_values
from evodg.problem.problem import Problem
from evodg.runtime.arguments import one_of
from evodg.runtime.parallel import together
from evodg.runtime.paths import PathLike
from evodg.scheme.derived.fields import Moment
from evodg.scheme.settings import Settings
from evodg.scheme.slab import Slab
from evodg.scheme.solution import Solution
from evodg.spatial.fields import as_function


def march(
    problem: Problem,
    times: Any,
    *,
    q: int = 1,
    rho: float = 0.0,
    history: str = "auto",
    tol: float = 1e-10,
    solver: str = "auto",
    petsc_options: Mapping[str, Any] | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: int = 100,
    fields: Mapping[str, Any] | None = None,
) -> Iterator[Slab]:
    """Solve `problem` by DG(q) in time, and yield one slab at a time. Collective.

    Args:
        times: An increasing sequence, `graded(T, steps, exponent)` or `Adaptive(T, tol=...)`.
        q: The degree in time, from 0 to 12. The order is q + 1.
        rho: The ρ of the weight exp(−2ρt) in the Radau rule. With 0 the scheme is Radau IIA.
        history: "direct" keeps every slab, "fast" compresses the past, and "auto" chooses.
        tol: The relative accuracy of the fast history and of iterative solves.
        solver: "block", "decoupled", "reduced" or "iterative"; "auto" chooses.
        petsc_options: Options for PETSc's solver of the whole stage system, which they select.
        checkpoint: A file that saves the run every `checkpoint_every` steps, at its end, and on
            SIGTERM. If the file exists, the run goes on from it, on any number of ranks.
        fields: What `slab.field(name, t)` gives: expressions as for `Output`, and `Reaction`s.
    """
    settings = _settings(problem, q, rho, history, tol, solver, petsc_options)
    with together(problem.comm, "Checking the arguments", InputError):
        wanted = Wanted.of(problem, checked_fields(fields, with_reactions=True), gives_slabs=True)
    run = Run(problem, times, settings, checkpoint, checkpoint_every, wanted)
    forget_values(problem.space)
    return run.slabs()


def solve(
    problem: Problem,
    times: Any,
    *,
    output: PathLike | Output | None = None,
    probes: Probes | None = None,
    keep: str = "final",
    progress: bool | None = None,
    q: int = 1,
    rho: float = 0.0,
    history: str = "auto",
    tol: float = 1e-10,
    solver: str = "auto",
    petsc_options: Mapping[str, Any] | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: int = 100,
    fields: Mapping[str, Any] | None = None,
) -> Solution:
    """Run `march`, whose options it takes, to the end. Collective.

    Args:
        output: An XDMF file for every step, or an `Output` for fewer.
        probes: Point values and functionals to record.
        keep: "all" keeps every slab, so that `solution(t)` works at any t.
        progress: Whether rank 0 shows a bar on long runs. By default it does on a terminal.
    """
    settings = _settings(problem, q, rho, history, tol, solver, petsc_options)
    with together(problem.comm, "Checking the arguments", InputError):
        one_of("keep", keep, ("final", "all"))
        recorders = _recorders(output, probes, checkpoint)
        named = {name: own for recorder in recorders for name, own in recorder.fields.items()}
        named |= checked_fields(fields, with_reactions=True)
    recorded = [item for recorder in recorders for item in recorder.needs(problem)]
    wanted = Wanted.of(problem, named, recorded, keep=keep == "all")
    run = Run(problem, times, settings, checkpoint, checkpoint_every, wanted, recorders)
    run.begin()
    stepper, steps = run.stepper, run.stepper.steps
    initial = as_function(problem.space, stepper.initial)

    with ExitStack() as stack:
        with stepper.stopwatch("output"):
            for recorder in recorders:
                stack.callback(recorder.close)
                resume_at = stepper.last.end if stepper.last else None
                recorder.open(problem, initial, steps.start, steps.end, resume_at)
        shown = sys.stderr is not None and sys.stderr.isatty() if progress is None else progress
        bar = tqdm(
            total=steps.count,
            initial=len(stepper.lengths),
            unit=" steps",
            delay=2,
            leave=False,
            disable=not shown or problem.comm.rank > 0,
        )
        stack.enter_context(bar)
        for slab in stack.enter_context(closing(run.slabs())):
            bar.set_description(f"t = {slab.end:.4g} of {steps.end:g}", refresh=False)
            bar.update()

    final = as_function(problem.space, stepper.latest)
    grid, slabs = np.array(stepper.grid), tuple(run.kept)
    assert stepper.last is not None
    ends = Moment(steps.start, stepper.initial, stepper.record.initial), stepper.last
    return Solution(problem, q, rho, grid, initial, final, slabs, stepper.stats(), probes, ends)


def _settings(problem: Problem, *options: Any) -> Settings:
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be an evodg.Problem, not a {type(problem).__name__}.")
    with together(problem.comm, "Checking the arguments", InputError):
        return Settings(*options)


def _recorders(output: Any, probes: Any, checkpoint: Any) -> list[Output | Probes]:
    if not isinstance(probes, Probes | None):
        raise InputError(f"probes must be an evodg.Probes, not a {type(probes).__name__}.")
    if output is not None and not isinstance(output, Output):
        output = Output(output)
    recorders = [recorder for recorder in (probes, output) if recorder is not None]
    files = [file for recorder in recorders for file in recorder.files]
    if isinstance(checkpoint, str | os.PathLike):
        files.append(Path(checkpoint))
    if len({file.resolve() for file in files}) < len(files):
        raise InputError("output, probes and checkpoint must not write to the same file.")
    return recorders
