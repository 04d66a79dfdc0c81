"""Writing and reading a checkpoint of 1 GiB, against a plain synced write of as many bytes.

python benchmarks/checkpoint.py [FOLDER]

The run has a direct history of 512 vectors of 262,144 unknowns. It is saved on 1 and on 2 ranks,
and each file is read on both, in a new process and from the disk. Each time is the median of three.
Reading includes the comparison with the problem, but not the factorisation that any run needs.
A plain read of the file into new memory, unchecked and once, shows what the machine allows.
"""

import json
import logging
import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

CELLS, STEPS, Q = 2**18 - 1, 128, 3
MIB = 2**20


def memory(kind: str) -> float:
    """VmRSS or VmHWM of this process, in MiB."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(kind)) / 1024


def measure(folder: Path, task: str) -> None:
    from mpi4py import MPI

    import ufl
    from dolfinx import fem, mesh

    import evodg
    from evodg.checkpoints import checkpoint, turns

    comm, path, figures = MPI.COMM_WORLD, folder / "run.ckpt", {}

    place = (turns, "save_together") if task == "write" else (checkpoint.Checkpoint, "_read")
    original = getattr(*place)

    def watched(*arguments: object) -> object:
        seconds, rises = [], []
        for _ in range(3):
            result = None
            if task == "read" and comm.rank == 0:
                with path.open("rb") as file:
                    os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            Path("/proc/self/clear_refs").write_text("5")  # The peak begins anew.
            before = memory("VmRSS")
            comm.Barrier()
            start = time.perf_counter()
            result = original(*arguments)
            comm.Barrier()
            seconds.append(time.perf_counter() - start)
            # A resumed run keeps the history that it has read, as the unbroken run has it.
            history = 8 * STEPS * (Q + 1) * space.dofmap.index_map.size_local * (task == "read")
            rises.append(memory("VmHWM") - before - history / MIB)
        figures.update(seconds=sorted(seconds)[1], rise=comm.allreduce(max(rises), MPI.MAX))
        return result

    setattr(*place, watched)
    logging.disable(logging.WARNING)
    space = fem.functionspace(mesh.create_unit_interval(comm, CELLS), ("P", 1))
    mass = ufl.TrialFunction(space) * ufl.TestFunction(space) * ufl.dx
    term = evodg.Memory(evodg.kernels.PowerLaw(0.5), mass)
    value = fem.Function(space)
    value.interpolate(lambda x: x[0])
    # A past fills the history much faster than steps do.
    past = evodg.Past(np.linspace(1 - STEPS, 0, STEPS), value)
    problem = evodg.Problem(M0=mass, memory=term, past=past)
    evodg.solve(problem, [0, 1], q=Q, history="direct", checkpoint=path)
    if comm.rank == 0:
        print(json.dumps(figures))


def plain_write(path: Path, size: int) -> float:
    block = os.urandom(4 * MIB)
    start = time.perf_counter()
    with path.open("wb") as file:
        for first in range(0, size, len(block)):
            file.write(block[: size - first])
        file.flush()
        os.fsync(file.fileno())
    seconds = time.perf_counter() - start
    path.unlink()
    return seconds


def plain_read(path: Path) -> float:
    with path.open("rb") as file:
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        start = time.perf_counter()
        np.fromfile(file, np.uint8)
        return time.perf_counter() - start


def launch(ranks: int, folder: Path, task: str) -> dict[str, float]:
    mpirun = shutil.which("mpirun", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    command = [str(mpirun), "-n", str(ranks), sys.executable, __file__, str(folder), task]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def report(label: str, figures: dict[str, float], plain: float, share: float) -> None:
    seconds, rise = figures["seconds"], figures["rise"]
    print(
        f"{label:22} {seconds:5.2f} s, {seconds / plain:.1f} times the plain write. A rank's peak "
        f"is {rise:.0f} MiB above what the run needs, for a share of {share:.0f} MiB.",
        flush=True,
    )


def main(parent: str | None = None) -> None:
    for writers in (1, 2):
        with tempfile.TemporaryDirectory(dir=parent) as name:
            path = (folder := Path(name)) / "run.ckpt"
            written, size = launch(writers, folder, "write"), path.stat().st_size
            plain = sorted(plain_write(folder / "plain", size) for _ in range(3))[1]
            print(f"A plain synced write of {size / MIB:.0f} MiB takes {plain:.2f} s,", end=" ")
            print(f"and a plain read {plain_read(path):.2f} s.")
            report(f"Written on {writers}:", written, plain, size / MIB / writers)
            for readers in (1, 2):
                read = launch(readers, folder, "read")
                report(f"  and read on {readers}:", read, plain, size / MIB / readers)


if __name__ == "__main__":
    if len(sys.argv) == 3:
        measure(Path(sys.argv[1]), sys.argv[2])
    else:
        main(*sys.argv[1:])
