"""The fast history against the direct one, at q = 2 and tol = 1e-10."""

import subprocess
import sys
import time
from dataclasses import replace
from itertools import islice
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from threadpoolctl import threadpool_limits

import evodg
from evodg import kernels
from evodg.history.direct import DirectHistory
from evodg.history.fast import FastHistory
from evodg.temporal.interval import Interval

Q, TOL, UNKNOWNS = 2, 1e-10, 5000
KERNELS = {
    "power law": kernels.PowerLaw(0.5),
    "variable order": kernels.Kernel(lambda t, s: (t - s) ** -(0.5 + 0.3 * np.sin(3 * t))),
}


def step_seconds(history, steps, every=1):
    """The seconds of each of `steps` uniform steps, or estimates from evaluating every n-th."""
    stages = np.random.default_rng(0).random((Q + 1, UNKNOWNS))
    length = 0.0
    for m in range(steps):
        interval = Interval.between(m / steps, (m + 1) / steps, Q, 0.0, like=length)
        length, seconds = interval.length, 0.0
        if m % every == every // 2:
            if every > 1:  # A run would have had the moments of all earlier lags at hand.
                history.evaluate(interval, interval.offsets)
            start = time.perf_counter()
            history.evaluate(interval, interval.offsets)
            seconds = every * (time.perf_counter() - start)
        start = time.perf_counter()
        history.accept(interval, stages)
        yield seconds + time.perf_counter() - start


def history_alone(kernel, steps):
    grid = np.linspace(0, 1, steps + 1)
    return step_seconds(FastHistory([kernel], Q, UNKNOWNS, (0.0, 1.0), TOL, grid=grid), steps)


def whole_run(kernel, steps):
    problem, start = diffusion(kernel, UNKNOWNS - 1), time.perf_counter()
    for _ in evodg.march(problem, np.linspace(0, 1, steps + 1), q=Q, history="fast", tol=TOL):
        yield time.perf_counter() - start
        start = time.perf_counter()


def diffusion(kernel, cells):
    space = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, cells), ("P", 1))
    u, p = ufl.TrialFunction(space), ufl.TestFunction(space)
    return evodg.Problem(
        M0=u * p * ufl.dx,
        M1=u.dx(0) * p.dx(0) * ufl.dx,
        memory=[evodg.Memory(kernel, u * p * ufl.dx)],
        initial=lambda x: 1 + np.cos(np.pi * x[0]),
    )


def scaling():
    for name, kernel in KERNELS.items():
        sum(whole_run(kernel, 20))  # Compiles the forms.
        for run in (history_alone, whole_run):
            # Short runs alternate with fifths of the long one, since a machine's speed drifts.
            long_run, short, long = run(kernel, 10_000), 0.0, 0.0
            for _ in range(5):
                short += sum(run(kernel, 1000)) / 5
                long += sum(islice(long_run, 2000))
            print(
                f"{name}, {run.__name__.replace('_', ' ')}: 1,000 steps {short:.2f} s, "
                f"10,000 steps {long:.2f} s: {long / short:.1f}x"
            )


def storage():
    for name in KERNELS:  # Each run has a process, and so a peak memory, of its own.
        subprocess.run([sys.executable, __file__, "peak", name], check=True)


def peak_bytes():
    """Linux's own figure. That of getrusage starts at the parent process's."""
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def peak(name):
    """The growth over the same run without memory, once a tiny run has loaded all the code."""
    problem, times = diffusion(KERNELS[name], UNKNOWNS - 1), np.linspace(0, 1, 10_001)
    evodg.solve(diffusion(KERNELS[name], 4), times[::200], q=Q, history="fast")
    evodg.solve(replace(problem, memory=[]), times, q=Q)
    before = peak_bytes()
    stats = evodg.solve(problem, times, q=Q, history="fast", tol=TOL).stats
    grown = peak_bytes() - before
    print(
        f"{name}, 10,000 steps: at most {stats.history_vectors} vectors, of 30,000; peak memory "
        f"grew by {grown / 2**20:.1f} MiB, or {grown / (8 * UNKNOWNS):.0f} vectors"
    )


def speed_up(steps=8192):
    for name, kernel in KERNELS.items():
        fast = sum(history_alone(kernel, steps))
        direct = sum(step_seconds(DirectHistory([kernel], Q, UNKNOWNS, 1.0, steps), steps, 512))
        print(f"{name}, {steps} steps: {fast:.1f} s, direct {direct:.0f} s: {direct / fast:.0f}x")


def share_of_a_step():
    domain = mesh.create_unit_square(MPI.COMM_SELF, 46, 46)
    pair = mixed_element([element("P", "triangle", 2), element("RT", "triangle", 2)])
    space = fem.functionspace(domain, pair)
    (u, v), (p, w) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    mass = (u * p + ufl.inner(v, w)) * ufl.dx
    for name, form in (("the pressure", u * p * ufl.dx), ("both fields", mass)):
        problem = evodg.Problem(
            M0=mass,
            A=(ufl.inner(ufl.grad(u), w) - ufl.inner(v, ufl.grad(p))) * ufl.dx,
            memory=[evodg.Memory(KERNELS["power law"], form)],
            bcs=[evodg.Dirichlet(space.sub(0))],
            initial=[lambda x: np.sin(np.pi * x[0]) * np.sin(np.pi * x[1]), None],
        )
        stats = evodg.solve(problem, np.linspace(0, 2, 401), q=Q, history="fast", tol=TOL).stats
        share = stats.seconds["history"] / (stats.seconds["total"] - stats.seconds["setup"])
        print(f"acoustics, {stats.unknowns} unknowns, memory on {name}: history {share:.0%}")


def short_runs():
    for name, kernel in KERNELS.items():
        for cells in (10, 3000):
            problem, ratios = diffusion(kernel, cells), []
            for steps in (16, 67, 128, 256, 1000) if cells < 100 else (16, 67, 128, 256):
                seconds = {"auto": np.inf, "direct": np.inf}
                for history in 5 * [*seconds]:
                    stats = evodg.solve(
                        problem, np.linspace(0, 1, steps + 1), q=Q, history=history
                    ).stats
                    seconds[history] = min(seconds[history], stats.seconds["total"])
                    if history == "auto":
                        chosen = stats.history
                ratios.append(f"{steps}: {seconds['auto'] / seconds['direct']:.2f} ({chosen})")
            print(f"auto / direct, {name}, {cells + 1} unknowns, by steps: {', '.join(ratios)}")


if __name__ == "__main__":
    threadpool_limits(1)
    parts = {
        part.__name__: part for part in (scaling, storage, speed_up, share_of_a_step, short_runs)
    }
    if sys.argv[1:2] == ["peak"]:
        peak(sys.argv[2])
    else:
        for name in sys.argv[1:] or parts:
            parts[name]()
