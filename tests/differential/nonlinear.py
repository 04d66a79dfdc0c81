"""Random nonlinear problems against a plain Newton solve: `make soak KINDS=nonlinear`.

Each line has the seed, the verdict, the worst field's error, Newton's iterations a slab, the ranks
and the problem. A tenth of the seeds run on 2 or 3 ranks.
"""

import math
import sys

from mpi4py import MPI

import launch
import numpy as np
import ufl
from differential import nonlinear_reference as reference
from differential.nonlinear_families import SPACES, Family
from differential.seeds import asked_seeds
from dolfinx import fem

import evodg
from evodg import kernels

TOLERANCE = 1e-8


def ranks_of(seed):
    return {3: 2, 14: 3}.get(seed % 20, 1)


def draw_kernel(random, period, derivative):
    """Its name, and the kernel for evodg and for the reference. The memory is of size one."""
    name = random.choice(["power", "tempered", "prony"] + ["ageing"] * (derivative is None))
    order, time = random.uniform(0.2, 0.9), period * 10 ** random.uniform(-0.5, 0.5)
    order = 1.0 if name == "prony" else order
    factor = period ** (bool(derivative) - order)
    smooth = {
        "power": lambda t, s: factor / math.gamma(order) + 0 * s,
        "tempered": lambda t, s: factor * np.exp(-(t - s) / time),
        "prony": lambda t, s: factor * (0.5 + np.exp(-(t - s) / time)),
        "ageing": lambda t, s: factor * (1 + s / time) / (1 + t / period),
    }[name]
    kernel = {
        "power": lambda: factor * kernels.Fractional(order),
        "tempered": lambda: kernels.Convolution(lambda r: smooth(r, 0) * r ** (order - 1)),
        "prony": lambda: factor * kernels.Prony([1.0], [time], constant=0.5),
        "ageing": lambda: kernels.Kernel(lambda t, s: smooth(t, s) * (t - s) ** (order - 1)),
    }[name]()
    return name, kernel, (smooth, order)


def draw_times(random, period):
    name, steps = random.choice(["uniform", "graded", "random", "adaptive"]), random.integers(3, 12)
    if name == "adaptive":
        return name, evodg.Adaptive(period, 3e-2, breakpoints=[0.43 * period], max_step=period / 3)
    if name == "random":
        return name, period * np.append(0, np.cumsum(random.uniform(0.1, 2, steps))) / steps
    return name, period * np.linspace(0, 1, steps + 1) ** (1 if name == "uniform" else 3)


def boundary(family):
    """The conditions for evodg, and for the reference their dofs and their values at a time."""
    space, marks = family.space, fem.Function(family.space)
    if family.forms.held is None:
        nothing = reference.gathered(space, marks.x.array)
        return [], nothing > 0, lambda t: nothing
    first, wall = (f.sub(0) if family.is_mixed else f for f in (space, marks))
    value, length = family.units[0] * family.forms.held, float(family.L.value)
    count = math.prod(value.ufl_shape)

    def left(x):
        return x[0] < 1e-9 * length

    def spread(numbers):
        wall.interpolate(lambda x: np.outer(numbers, left(x)))
        return reference.gathered(space, marks.x.array)

    def held(t):
        # Data are read as the limit from the left.
        numbers = {c: float(c.value) for c in ufl.algorithms.extract_type(value, ufl.Constant)}
        numbers[family.time] = t * (1 - 1e-15)
        entries = value if count > 1 else [value]
        return spread([float(entry((0.0,), numbers)) for entry in entries])

    return [evodg.Dirichlet(first, left, value)], spread(np.ones(count)) > 0.5, held


def examine(seed, comm):
    """The worst field's error against its largest value, and a description. Collective."""
    random, name = np.random.default_rng([seed, 15]), list(SPACES)[seed % len(SPACES)]
    family = Family(name, random, comm, is_scaled=random.random() < 0.7)
    derivative = random.choice([None, "riemann-liouville", "caputo", "inside"])
    kernel_name, kernel, plain_kernel = draw_kernel(random, family.period, derivative)
    grid_name, times = draw_times(random, family.period)
    options = {
        "q": int(random.integers(2 if grid_name == "adaptive" else 0, 4)),
        "history": str(random.choice(["direct", "fast"])),
        "solver": str(random.choice(["auto", "auto", "decoupled", "block", "iterative"])),
    }
    forms, (bcs, is_held, held) = family.forms, boundary(family)
    if grid_name == "adaptive" and name == "enthalpy":  # The reference would round in its layers.
        grid_name, times = "uniform", family.period * np.linspace(0, 1, 6)
    if forms.M0 is not None:
        parts = (part.reconstruct(family.T * part.integrand()) for part in forms.M0.integrals())
        family.forms = forms = forms._replace(M0=ufl.Form(list(parts)))
    problem = evodg.Problem(
        unknown=family.U,
        M0=forms.M0,
        M1=forms.M1,
        F=forms.F,
        memory=evodg.Memory(kernel, forms.B, derivative),
        bcs=bcs,
        initial=family.initial,
        time=family.time,
    )
    about = f"on {comm.size}  {name}, {kernel_name}, {derivative}, {grid_name}, {options}"
    try:
        solution = evodg.solve(problem, times, keep="all", **options)
    except evodg.EvodgError as error:
        return math.inf, f"{about}\n     {error}"

    space, scales, fields = family.space, np.zeros(len(family.U.x.array)), []
    for index, unit in enumerate(family.units):
        dofs = space.sub(index).dofmap.list.ravel() if family.is_mixed else slice(None)
        is_edge = name == "kerr" and index == 0
        scales[dofs] = unit.value * (family.L.value if is_edge else 1)
        fields.append(np.isin(np.arange(len(scales)), np.arange(len(scales))[dofs]))
    scales, fields = reference.gathered(space, scales), reference.gathered(space, np.array(fields))
    arguments = plain_kernel, derivative, solution.times, options["q"], is_held, held, scales
    truth = reference.solve(family, *arguments)
    found = reference.gathered(space, np.array([slab.stages for slab in solution.slabs]))
    error = max(abs(found - truth)[..., own].max() / abs(truth[..., own]).max() for own in fields)
    return error, f"{solution.stats.newton_iterations / solution.stats.steps:4.1f} {about}"


def main():
    """Under mpirun, all seeds run on the ranks of that launch."""
    seeds, comm, failed = asked_seeds(__doc__, 200), MPI.COMM_WORLD, 0
    for seed in (seed for seed in seeds if comm.size > 1 or ranks_of(seed) == 1):
        error, about = examine(seed, comm)
        failed += not error <= TOLERANCE
        if comm.rank == 0:
            verdict = "agreed" if error <= TOLERANCE else "FAILED"
            print(f"{seed:4} {verdict} {error:7.1e} {about}", flush=True)
    for ranks in (2, 3) if comm.size == 1 else ():
        if own := [seed for seed in seeds if ranks_of(seed) == ranks]:
            with launch.start(ranks, "-m", "differential.nonlinear", *own) as process:
                sys.stdout.writelines(process.stdout)
            failed += bool(process.returncode)
    return int(failed > 0)


if __name__ == "__main__":
    sys.exit(main())
