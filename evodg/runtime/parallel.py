"""Agreement between MPI ranks, so that a failure on one never leaves the others waiting."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from types import TracebackType
from typing import TYPE_CHECKING, TypeVar

from mpi4py import MPI

import numpy as np
from numpy.typing import ArrayLike

from evodg.errors import EvodgError
from evodg.runtime.arrays import Floats

if TYPE_CHECKING:
    from dolfinx import fem

T = TypeVar("T")


@contextmanager
def together(comm: MPI.Comm, task: str, kind: type[EvodgError] = EvodgError) -> Iterator[None]:
    """Raise an EvodgError on all ranks if the block raises on any. Collective.

    The block must not communicate after anything that can fail on some ranks only. An error
    that is no EvodgError becomes a `kind` that reads "<task> failed: ...".
    """
    cause: Exception | None = None
    try:
        yield
    except Exception as error:
        cause = error
    own = comm.size if cause is None else comm.rank
    first_failed = int(reduced(comm, own, MPI.MIN))
    if first_failed == comm.size:
        return
    if isinstance(cause, EvodgError):
        if comm.size == 1:
            raise cause
        report = type(cause), str(cause)
    else:
        report = kind, f"{task} failed: {type(cause).__name__}: {cause}"
    kind, message = comm.bcast(report, root=first_failed)
    raise kind(message) from cause


def on_root(
    comm: MPI.Comm, task: str, work: Callable[[], T], kind: type[EvodgError] = EvodgError
) -> T:
    """Run `work` on rank 0, and give its result or its error to all ranks. Collective."""
    with together(comm, task, kind):
        result = work() if comm.rank == 0 else None
    return comm.bcast(result)


def anywhere(comm: MPI.Comm, condition: object) -> bool:
    """Whether `condition` is true on some rank. Collective."""
    return bool(reduced(comm, 1 if condition else 0, MPI.MAX))


def reduced(comm: MPI.Comm, values: ArrayLike, operation: MPI.Op = MPI.SUM) -> np.ndarray:
    """The sum of `values` over the ranks, or their maximum or minimum, as floats. Collective."""
    result = np.array(values, dtype=float, order="C")
    if comm.size > 1:
        comm.Allreduce(MPI.IN_PLACE, result, operation)
    return result


def from_root(comm: MPI.Comm, values: ArrayLike) -> np.ndarray:
    """The `values` of rank 0, as floats. Collective.

    Nodes with other processors round differently, so no branch may rest on a rank's own result.
    """
    result = np.array(values, dtype=float, order="C")
    if comm.size > 1:
        comm.Bcast(result)
    return result


def put(function: "fem.Function", owned: Floats | float) -> None:
    """Set the owned coefficients, and the ghosts from them. Collective."""
    vector = function.x
    vector.array[: vector.index_map.size_local * vector.block_size] = owned
    vector.scatter_forward()


def abort_on_lone_errors() -> None:
    """End the whole job when an uncaught error ends some ranks, and the others would wait."""
    report = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        report(kind, error, trace)
        sys.stdout.flush()
        sys.stderr.flush()
        everyone, deadline = MPI.COMM_WORLD.Ibarrier(), time.monotonic() + 3
        while not everyone.Test():
            if time.monotonic() > deadline:
                MPI.COMM_WORLD.Abort(1)
            time.sleep(0.01)

    if MPI.Is_initialized() and MPI.COMM_WORLD.size > 1:
        sys.excepthook = hook
