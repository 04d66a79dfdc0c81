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
from evodg.runtime.parallel import reduced

_GIB = 2**30
_parallel_runs = itertools.count(1)


def check_storage(comm: MPI.Comm, numbers: int, purpose: str, cure: str) -> None:
    """Refuse to store so many numbers on this rank if they do not fit its node. Collective."""
    if reduced(comm, 8 * numbers) < _GIB / 8:
        return
    need, have = _sum_on_node(comm, 8 * numbers), node_memory()
    _, need, have = max(comm.allgather((need / have, need, have)))
    if need > 0.9 * have:
        raise InputError(
            f"{purpose} would store {need / _GIB:,.1f} GiB on a node that has {have / _GIB:,.1f} "
            f"GiB. {cure}"
        )


def total_memory(comm: MPI.Comm) -> float:
    """The bytes for data that are spread evenly: the smallest share of a rank, for all ranks."""
    return comm.size * float(reduced(comm, node_memory() / _sum_on_node(comm, 1), MPI.MIN))


def node_memory(root: Path = Path("/")) -> int:
    """The physical memory, or less where a container or a scheduler limits a control group."""
    limits = [os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")]
    own = root / "proc/self/cgroup"
    for line in own.read_text().splitlines() if own.exists() else ():
        _, controllers, group = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        # Version 1 mounts each controller apart. Version 2 names none.
        mount = root / "sys/fs/cgroup" / controllers
        name = "memory.limit_in_bytes" if controllers else "memory.max"
        inner = Path(group.lstrip("/"))
        for file in (mount / folder / name for folder in (inner, *inner.parents)):
            if os.access(file, os.R_OK) and (text := file.read_text().strip()).isdigit():
                limits.append(int(text))
    return min(limits)


def _sum_on_node(comm: MPI.Comm, value: float) -> float:
    node = comm.Split_type(MPI.COMM_TYPE_SHARED)
    total = float(reduced(node, value))
    node.Free()
    return total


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
