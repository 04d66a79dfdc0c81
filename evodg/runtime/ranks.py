"""Which process this is, for the parts that must work without MPI."""

import logging
import sys
import warnings


def world() -> tuple[int, int]:
    """This process's rank and the number of ranks, without starting MPI."""
    mpi = sys.modules.get("mpi4py.MPI")
    running = mpi and mpi.Is_initialized() and not mpi.Is_finalized()
    return (mpi.COMM_WORLD.rank, mpi.COMM_WORLD.size) if mpi and running else (0, 1)


def log_once(logger: logging.Logger, level: int, message: str) -> None:
    """Log on rank 0 what every rank finds."""
    if world()[0] == 0:
        logger.log(level, "%s", message)


def warn_once(warning: Warning, stacklevel: int) -> None:
    """Show a warning on rank 0. A filter that makes it an error raises it on every rank."""
    if world()[0] == 0:
        warnings.warn(warning, stacklevel=stacklevel + 1)
    else:
        with warnings.catch_warnings(record=True):
            warnings.warn(warning, stacklevel=stacklevel + 1)
