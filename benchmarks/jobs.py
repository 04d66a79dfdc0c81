"""The jobs that users bring, with default options, against a yardstick in the same run.

python benchmarks/jobs.py [creep] [subdiffusion] [wave] [eddy] [large]

A static solve is one assembly, one LDLᵀ factorisation by MUMPS and one solve.
"""

import sys
from pathlib import Path

import numpy as np
from solver_runs.launch import fastest, measure, report

SCRIPT = Path(__file__).parent / "solver_runs" / "job.py"
BEAM = {"script": SCRIPT, "job": "creep", "cells": [25, 6, 7]}


def in_static_solves(case, rounds=2):
    static, run = fastest({"static solve": case | {"method": "factors"}, "evodg": case}, rounds)
    report("static solves", run["time"] / static["time"])


def error(run, reference):
    """The largest error, as a share of the largest value at the same time."""
    found, true = (np.atleast_2d(r["values"]) for r in (run, reference))
    return (np.abs(found - true).max(axis=1) / np.abs(true).max(axis=1)).max()


def creep():
    """3D creep over ten decades: on P2, on Taylor-Hood elements, and beside internal variables"""
    in_static_solves(BEAM)
    in_static_solves(BEAM | {"shape": {"bulk": 1e4, "mixed": True}})

    def at_decades(q, steps=31):
        return BEAM | {"shape": {"steps": steps}, "options": {"q": q, "at": decades}}

    decades = (10.0 ** np.arange(-5, 6)).tolist()
    reference = measure("reference", **at_decades(6, 61))
    by_hand = BEAM | {"method": "internal variables", "options": {"steps": 300}}
    requests = {"internal variables": by_hand, "q = 2": at_decades(2), "q = 4": at_decades(4)}
    runs = dict(zip(requests, fastest(requests, rounds=1), strict=True))
    for label, run in runs.items():
        report(f"{label}: error", error(run, reference))
        report(f"{label}: speed-up", runs["internal variables"]["time"] / run["time"])


def subdiffusion():
    """2D subdiffusion on a graded grid, q = 4"""
    in_static_solves({"script": SCRIPT, "job": "subdiffusion", "cells": 100}, rounds=3)


def wave():
    """A 2D Zener wave on Q4 with a lumped mass, to an error of 1e-4, beside explicit RK4"""
    case = {"script": SCRIPT, "job": "zener_wave", "cells": 50}
    explicit = case | {"method": "Runge-Kutta"}
    reference = measure("reference", **explicit, options={"steps": 1500})
    requests = {  # 335 steps are at RK4's limit of stability.
        "evodg": case,
        "RK4, matrix as assembled": explicit | {"options": {"steps": 335, "is_pruned": False}},
        "RK4, matrix pruned": explicit | {"options": {"steps": 335}},
    }
    run, *baselines = fastest(requests, rounds=3)
    report("error of evodg", error(run, reference))
    for label, baseline in zip(list(requests)[1:], baselines, strict=True):
        report(f"{label}: error", error(baseline, reference))
        report(f"{label}: evodg takes times as long", run["time"] / baseline["time"])


def eddy():
    """3D eddy currents with memory and long steps, without factors: 8 times the unknowns"""
    case = {"script": SCRIPT, "job": "eddy_currents", "options": {"solver": "iterative"}}
    small, large = fastest({f"{n}^3 cubes": case | {"cells": n} for n in (15, 30)}, rounds=2)
    report("growth of the time", large["time"] / small["time"])
    report("growth of the iterations", large["iterations"] / small["iterations"])


def large():
    """The creep job with 500,000 unknowns, beside one static solve by CG and GAMG"""
    case = BEAM | {"cells": [68, 17, 17]}
    static, run = measure("static solve", **case, method="multigrid"), measure("evodg", **case)
    report("static solves", run["time"] / static["time"])
    report("speed-up on 2 ranks", run["time"] / measure("evodg, 2 ranks", 2, **case)["time"])


if __name__ == "__main__":
    parts = {part.__name__: part for part in (creep, subdiffusion, wave, eddy, large)}
    for name in sys.argv[1:] or parts:
        print(parts[name].__doc__)
        parts[name]()
