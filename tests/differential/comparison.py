"""Run a case, and judge each of its fields against the reference."""

import logging
import time
from contextlib import contextmanager
from logging.handlers import BufferingHandler
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from differential import heredity, reference
from differential.spaces import fields
from dolfinx import fem

import evodg
from evodg.errors import SolverError
from evodg.scheme.memory import pitfalls

TOLERANCE = 1e-8
ADMISSION = "ill-conditioned"


class Outcome(NamedTuple):
    """What became of one run. `error` is that of the worst field, or NaN without an answer."""

    seed: int
    solver: str
    verdict: str  # "agreed", "said so", "refused" or "FAILED"
    error: float = np.nan
    doubt: float = np.nan  # of the reference
    path: str = "-"
    unknowns: int = 0
    seconds: float = 0.0
    message: str = ""


class Run(NamedTuple):
    values: list | None  # of each field, on rank 0
    stats: dict | None
    messages: list[str]  # warnings, and last the error that ended the run
    error: evodg.EvodgError | None = None
    derived: dict | None = None  # the wanted values and reactions at the slabs' ends, on rank 0


def examine(case, comm):
    """An Outcome for each solver of the case on rank 0, and none on other ranks. Collective."""
    started = time.perf_counter()
    setup, wanted = heredity.build(case, comm)
    # A past of many steps is there to be compressed.
    history = "fast" if setup.problem.past and case.seed % 2 else "auto"
    runs = {s: run(setup, solver=s, fields=wanted, history=history) for s in case.solvers}
    outcomes = []
    if comm.rank == 0:
        if comm.size > 1:
            setup, wanted = heredity.build(case, MPI.COMM_SELF)
        problem, times, options = setup
        stages, doubt, derived = reference.solve(problem, times, **options, wanted=wanted)
        truth = sample(problem.space, stages)
        seconds = (time.perf_counter() - started) / len(runs)
        for solver, result in runs.items():
            error = np.nan if result.error else worst_error(result.values, truth)
            for name, (true, gross) in derived.items() if not result.error else ():
                error = np.maximum(
                    error, _derived_error(problem.space, result.derived[name], true, gross)
                )
            judged = (case.seed, solver, verdict(solver, result, error), error, doubt)
            message = result.messages[-1] if result.messages else ""
            outcomes.append(Outcome(*judged, _path(result), stages.shape[2], seconds, message))
    # A blocking barrier would spin, on the core that the reference needs.
    barrier = comm.Ibarrier()
    while not barrier.Test():
        time.sleep(0.01)
    return outcomes


def run(setup, **options):
    """Collective."""
    with _warnings() as records:
        try:
            solution = evodg.solve(
                setup.problem, setup.times, keep="all", progress=False, **setup.options, **options
            )
        except evodg.EvodgError as error:
            return Run(None, None, [f"{type(error).__name__}: {error}"], error)
    values = sample(setup.problem.space, np.array([slab.stages for slab in solution.slabs]))
    derived = {
        name: _at_ends(solution, name, own) for name, own in options.get("fields", {}).items()
    }
    return Run(values, solution.stats, [record.getMessage() for record in records], None, derived)


def verdict(solver, result, error):
    if result.error and not isinstance(result.error, SolverError):
        return "FAILED"
    if any(ADMISSION in message for message in result.messages):
        return "said so"
    if result.error and solver == "iterative":
        return "refused"
    return "agreed" if error <= TOLERANCE else "FAILED"


def worst_error(values, truth):
    """Each field is measured against its own largest value. One at rest gives no finite error."""
    pairs = zip(values, truth, strict=True)
    with np.errstate(all="ignore"):
        return float(np.max([np.abs(got - true).max() / np.abs(true).max() for got, true in pairs]))


def sample(space, stages):
    """Each field's values [stage, cell, point], whatever the partition and the signs of dofs.

    Collective. Only rank 0 gets them.
    """
    domain, whole = space.mesh, fem.Function(space)
    owned = domain.topology.index_map(domain.topology.dim).size_local
    numbers = domain.comm.gather(np.array(domain.topology.original_cell_index[:owned]))
    samples = []
    for field in fields(whole):
        element = ("DG", field.ufl_element().embedded_superdegree, field.ufl_shape or None)
        broken = fem.Function(fem.functionspace(domain, element))
        dofmap, values = broken.function_space.dofmap, []
        for stage in stages.reshape(-1, stages.shape[-1]):
            whole.x.array[: len(stage)] = stage
            whole.x.scatter_forward()
            broken.interpolate(field)
            values.append(broken.x.array.reshape(-1, dofmap.bs)[dofmap.list[:owned]])
        if parts := domain.comm.gather(np.array(values)):
            samples.append(np.concatenate(parts, axis=1)[:, np.argsort(np.concatenate(numbers))])
    return samples


def _at_ends(solution, name, field):
    if isinstance(field, evodg.Reaction):
        return np.array([np.ravel(slab.field(name)) for slab in solution.slabs])
    ends = [slab.moment(slab.end).values[field.term] for slab in solution.slabs]
    return sample(solution.problem.space, np.array(ends))


def _derived_error(space, found, true, gross):
    """Against the size of its terms, which is how far an error of U can move it."""
    known = ~np.isnan(true).any(axis=1)
    if isinstance(found, np.ndarray):
        return float(np.abs(found - true)[known].max(initial=0) / gross.max())
    parts = zip(found, sample(space, np.nan_to_num(true)), sample(space, gross), strict=True)
    return np.max(
        [abs(a - b)[known].max(initial=0) / (abs(size).max() or 1) for a, b, size in parts]
    )


def _path(result):
    if result.stats is None:
        return "-"
    return "+".join([result.stats["solver"], result.stats["history"]]).removesuffix("+none")


@contextmanager
def _warnings():
    handler, logger = BufferingHandler(capacity=10**6), logging.getLogger("evodg")
    handler.setLevel(logging.WARNING)
    # Advice on what the user may have meant excuses no error.
    handler.addFilter(lambda record: record.name != pitfalls.__name__)
    logger.addHandler(handler)
    try:
        yield handler.buffer
    finally:
        logger.removeHandler(handler)
