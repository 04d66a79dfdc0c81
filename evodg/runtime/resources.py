"""The memory and the cores that a run may use."""

import gc
import itertools
import os
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from pathlib import Path
from typing import Any

from mpi4py import MPI

from petsc4py import PETSc
from threadpoolctl import ThreadpoolController

from evodg.errors import InputError

_GIB = 2**30
_parallel_runs = itertools.count(1)


def check_storage(comm: MPI.Comm, numbers: int, purpose: str, cure: str) -> None:
    """Refuse to store so many numbers on this rank if they do not fit its node. Collective."""
    if comm.allreduce(8 * numbers) < _GIB / 8:
        return
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    need, have = node.allreduce(8 * numbers), _node_memory()
    node.Free()
    _, need, have = max(comm.allgather((need / have, need, have)))
    if need > 0.9 * have:
        raise InputError(
            f"{purpose} would store {need / _GIB:,.1f} GiB on a node that has {have / _GIB:,.1f} "
            f"GiB. {cure}"
        )


def _node_memory() -> int:
    """The physical memory, or less where a container or a scheduler sets a limit."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    root, own = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
    group = Path(own.read_text().strip().rpartition(":/")[2] if own.exists() else "")
    files = [root / folder / "memory.max" for folder in (group, *group.parents)]
    for file in (*files, root / "memory/memory.limit_in_bytes"):
        if os.access(file, os.R_OK) and (text := file.read_text().strip()).isdigit():
            limits.append(int(text))
    return min(limits)


def collect_garbage(comm: MPI.Comm) -> None:
    """Free what earlier runs have left, which in parallel all ranks must do together."""
    # Functions in reference cycles hold communicators, of which MPICH has 2,048.
    if comm.size > 1 and next(_parallel_runs) % 8 == 0:
        gc.collect()
    PETSc.garbage_cleanup(comm)


def one_thread() -> AbstractContextManager[Any]:
    """Keep BLAS to one thread a rank, unless the user has chosen a number.

    NumPy, SciPy and PETSc may each bring a pool as large as the machine, and idle pools spin.
    """
    if any(f"{name}_NUM_THREADS" in os.environ for name in ("OMP", "OPENBLAS", "MKL")):
        return nullcontext()
    return _thread_pools().limit(limits=1)


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()
