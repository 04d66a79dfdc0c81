"""Run Python under mpirun, with a time-out, from a serial test."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import turns

ROOT = Path(__file__).parent.parent


def start(ranks, *arguments, cwd=None):
    """Start `python arguments...` on `ranks` ranks, in a process group of its own."""
    if ranks > 1:
        turns.take_all_cores()
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    launcher = [shutil.which("mpirun", path=search), "-n", str(ranks)] if ranks > 1 else []
    # MPI has started in this process, and its variables would confuse a second launcher.
    environment = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(("OMPI_", "PMIX_", "PMI_", "PRTE_", "ORTE_"))
    }
    paths = [str(ROOT), str(ROOT / "tests"), os.environ.get("PYTHONPATH")]
    environment |= {
        "PYTHONPATH": os.pathsep.join(filter(None, paths)),
        # There may be more ranks than cores, and MUMPS waits by polling: let an idle rank sleep.
        "MPIR_CVAR_CH4_PROGRESS_THROTTLE": "1",
        "MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT": "50",
        "OMPI_ALLOW_RUN_AS_ROOT": "1",
        "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
        "OMPI_MCA_rmaps_base_oversubscribe": "1",
        "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    }
    return subprocess.Popen(
        [*launcher, sys.executable, *map(str, arguments)],
        cwd=cwd,
        env=environment,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
    )


def mpirun(ranks, *arguments, cwd=None, timeout=300):
    """The output of `python arguments...` on `ranks` ranks. Fails on an error or a hang."""
    process = start(ranks, *arguments, cwd=cwd)
    try:
        output, _ = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGKILL)
        raise AssertionError(f"hung on {ranks} ranks:\n{process.communicate()[0]}") from None
    assert process.returncode == 0, output
    return output
