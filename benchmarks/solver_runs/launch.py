"""Start a timed run and collect its figures. This process itself never starts MPI."""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np


def measure(label, ranks=1, script=None, **request):
    """Run `whole_run(**request)` of the script, print a line about it, and return its figures."""
    search = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    launcher = [shutil.which("mpirun", path=search), "-n", str(ranks)] if ranks > 1 else []
    with tempfile.TemporaryDirectory() as folder:
        values = Path(folder, "values.npy")
        script = script or Path(__file__).with_name("run.py")
        command = [*launcher, sys.executable, script, json.dumps(request), values]
        output = subprocess.run(command, stdout=subprocess.PIPE, text=True, check=True)
        figures = json.loads(output.stdout.splitlines()[-1]) | {"values": np.load(values)}
    line = f"  {label:<26}{figures['time']:7.2f} s {figures['GiB']:5.2f} GiB"
    if "solver" in figures:
        seconds = ", ".join(f"{name} {s:.1f}" for name, s in list(figures["seconds"].items())[:4])
        line += (
            f"  {figures['unknowns']} unknowns, {figures['solver']}, {figures['factorisations']}"
            f" factorisations, {figures['iterations']} iterations ({seconds})"
        )
    print(line, flush=True)
    return figures


def fastest(requests, rounds):
    """The fastest run of each request. They take turns, since a machine's speed drifts."""
    runs = [[measure(label, **r) for label, r in requests.items()] for _ in range(rounds)]
    return [min(own, key=lambda run: run["time"]) for own in zip(*runs, strict=True)]


def report(name, value):
    print(f"  => {name}: {value:.3g}", flush=True)
