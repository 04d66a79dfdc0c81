"""3D Maxwell with memory, 16 steps of the mesh width at q = 2: growth with size, and two ranks.

python benchmarks/solver_large.py [CELLS]

The default of 38 cells along an edge gives a million unknowns.
"""

import sys

from solver_runs.launch import measure, report


def run(cells, ranks=1):
    case = {"equation": "maxwell", "memory": "power", "steps": 16, "end": 16 / cells}
    return measure(f"{cells}^3 cubes, {ranks} rank(s)", ranks, cells=cells, **case)


if __name__ == "__main__":
    cells = int(sys.argv[1]) if sys.argv[1:] else 38
    print(__doc__.splitlines()[0])
    small, large = run(int(cells / 10 ** (1 / 3))), run(cells)
    report("peak memory in GiB", large["GiB"])
    report("growth of the iterations", large["iterations"] / small["iterations"])
    small_cost, large_cost = (r["time"] / r["unknowns"] for r in (small, large))
    report("growth of the time for each unknown", large_cost / small_cost)
    report("speed-up on 2 ranks", large["time"] / run(cells, ranks=2)["time"])
