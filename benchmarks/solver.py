"""Whole runs at q = 2 on one core, against Radau IIA with one MUMPS factorisation.

python benchmarks/solver.py [acoustics] [maxwell] [drift]
"""

import sys

import numpy as np
from solver_runs.launch import fastest, report

ACOUSTICS = {"equation": "acoustics", "cells": 46, "end": 2.0}


def compare(run, baseline):
    difference = np.abs(run["values"] - baseline["values"]).max() / np.abs(baseline["values"]).max()
    report("relative difference", difference)
    report("speed-up", baseline["time"] / run["time"])


def acoustics():
    """2D acoustics, P2 x RT2, 200 steps"""
    case = ACOUSTICS | {"steps": 200, "memory": "none"}
    requests = {
        "baseline": case | {"solver": "baseline"},
        "evodg": case,
        "evodg, Example 2's kernels": case | {"memory": "example2"},
    }
    baseline, run, singular = fastest(requests, rounds=3)
    compare(run, baseline)
    report("speed-up with memory", baseline["time"] / singular["time"])


def maxwell():
    """3D Maxwell, Nedelec x RT, 32 steps"""
    case = {"equation": "maxwell", "cells": 12, "memory": "none", "steps": 32, "end": 2.0}
    baseline, run = fastest({"baseline": case | {"solver": "baseline"}, "evodg": case}, rounds=3)
    compare(run, baseline)
    report("share of the peak memory", run["GiB"] / baseline["GiB"])


def drift():
    """2D acoustics, 128 steps, with a matrix that changes in every step"""
    case = ACOUSTICS | {"steps": 128, "memory": "example2"}
    requests = {
        "uniform, Example 2": case,
        "grading 2, Example 2": case | {"grading": 2},
        "grading 3, Example 2": case | {"grading": 3},
        "uniform, Example 1": case | {"memory": "example1"},
    }
    uniform, *others = fastest(requests, rounds=2)
    for label, run in zip(list(requests)[1:], others, strict=True):
        report(f"{label}, over the first", run["time"] / uniform["time"])


if __name__ == "__main__":
    parts = {part.__name__: part for part in (acoustics, maxwell, drift)}
    for name in sys.argv[1:] or parts:
        print(parts[name].__doc__)
        parts[name]()
