"""Small problems for the slab solvers. Constants let them share a few compiled forms."""

from mpi4py import MPI

import numpy as np
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from ufl import dx, inner

import evodg
from evodg import kernels
from evodg.solvers.choice.plans import plans

UNIFORM = np.linspace(0, 0.5, 7)
DECADES = np.append(0, np.logspace(-3, 3, 13))
SHEAR = kernels.Prony([0.7, 0.2, 0.075], [0.01, 1.0, 100.0], constant=0.025)
SINGULAR_KERNELS = (kernels.PowerLaw(0.75), kernels.PowerLaw(0.5))


def first_order(
    cells=8,
    *,
    dimension=2,
    mass=(1, 1),
    damping=(0, 0),
    coupling=(1, 1),
    memory=(),
    pulsing=0,
    load=1,
    initial=1,
    clock=1,
    walls=True,
    comm=MPI.COMM_WORLD,
):
    """Acoustics on P1 × RT in 2D, or Maxwell's equations on Nédélec × RT in 3D."""
    if dimension == 2:
        domain = mesh.create_unit_square(comm, cells, cells)
        family, derivative = "P", ufl.grad
    else:
        domain = mesh.create_unit_cube(comm, cells, cells, cells)
        family, derivative = "N1curl", ufl.curl
    parts = [element(name, domain.basix_cell(), 1) for name in (family, "RT")]
    space = fem.functionspace(domain, mixed_element(parts))
    (u, v), (p, w) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    t = fem.Constant(domain, 0.0)

    def c(value):
        return fem.Constant(domain, float(value))

    def weighted(first, second):
        return (c(first) * inner(u, p) + c(second) * inner(v, w)) * dx

    def bump(x):
        values = initial * np.prod(np.sin(np.pi * x[:dimension]), axis=0)
        return values if dimension == 2 else np.array([values, 2 * values, -values])

    M1 = weighted(*damping)
    if pulsing:
        M1 += c(pulsing) * (1 + ufl.sin(9 * t)) * inner(u, p) * dx
    forth, back = map(c, coupling)
    return evodg.Problem(
        M0=weighted(*mass),
        M1=M1,
        A=(back * inner(derivative(u), w) - forth * inner(v, derivative(p))) * dx,
        memory=[evodg.Memory(k, weighted(1 - i, i)) for i, k in enumerate(memory)],
        F=c(load) * ufl.cos(c(clock) * t) * (p if dimension == 2 else p[0]) * dx,
        time=t,
        bcs=[evodg.Dirichlet(space.sub(0))] if walls else [],
        initial=[bump, None],
    )


def diffusion(domain, *, mass=1, stiffness=1, shape=(), memory=None, walls=True):
    """The heat equation, or linear elasticity with a `shape`, on P1."""
    space = fem.functionspace(domain, ("P", 1, shape))
    u, p = ufl.TrialFunction(space), ufl.TestFunction(space)
    strain = (lambda f: ufl.sym(ufl.grad(f))) if shape else ufl.grad

    def form(mass, stiffness):
        a, b = (fem.Constant(domain, float(value)) for value in (mass, stiffness))
        return (a * inner(u, p) + b * inner(strain(u), strain(p))) * dx

    def bump(x):
        values = np.sin(np.pi * x[0]) * (1 + x[1])
        return np.tile(values, (*shape, 1)) if shape else values

    return evodg.Problem(
        M0=form(mass, 0),
        A=form(0, stiffness),
        memory=[evodg.Memory(memory, form(0, 1))] if memory else [],
        bcs=[evodg.Dirichlet(space)] if walls else [],
        initial=bump,
    )


def relaxing(domain, *, bulk=2.0, unit=1.0, length=1.0, speed=0.0, kernel=SHEAR):
    """A plate that is clamped on its left, under a weight whose centre may move."""
    space = fem.functionspace(domain, ("P", 1, (2,)))
    u, w = ufl.TrialFunction(space), ufl.TestFunction(space)
    t, x = fem.Constant(domain, 0.0), ufl.SpatialCoordinate(domain)
    bulk, unit, length, speed = (fem.Constant(domain, c) for c in (bulk, unit, length, speed))
    shear = unit * inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(w))) * dx
    return evodg.Problem(
        A=unit * bulk * ufl.div(u) * ufl.div(w) * dx,
        memory=[evodg.Memory(kernel, shear, derivative="riemann-liouville")],
        F=unit * length * ufl.cos(20 * x[0] * x[1] * speed * t) * w[1] * dx,
        time=t,
        bcs=[evodg.Dirichlet(space, lambda x: np.isclose(x[0], 0))],
    )


def rotational(family, degree, domain, *, jump=1.0, walls=True):
    """Diffusion by curl curl or grad div, with coefficients that jump across two planes."""
    space = fem.functionspace(domain, (family, degree))
    u, w, x = ufl.TrialFunction(space), ufl.TestFunction(space), ufl.SpatialCoordinate(domain)
    derivative = ufl.div if family == "RT" else ufl.curl
    a, b = (ufl.conditional(x[i] > 0.5, fem.Constant(domain, jump), 1) for i in (0, 1))
    return evodg.Problem(
        M0=a * inner(u, w) * dx,
        A=b * inner(derivative(u), derivative(w)) * dx,
        bcs=[evodg.Dirichlet(space)] if walls else [],
        initial=lambda x: np.sin(3 * x[: domain.geometry.dim][::-1] + x[0]),
    )


def square(cells, comm=MPI.COMM_WORLD):
    return mesh.create_unit_square(comm, cells, cells)


def fields(function):
    """The owned coefficients of each field."""
    space = function.function_space
    values = function.x.array[: space.dofmap.index_map.size_local * space.dofmap.index_map_bs]
    if not space.ufl_element().is_mixed:
        return [values]
    dofs = [np.unique(space.sub(i).dofmap.list) for i in range(space.num_sub_spaces)]
    return [values[d[d < len(values)]] for d in dofs]


def lengths(function):
    """The Euclidean norm of each field's coefficients, which no partition changes."""
    comm = function.function_space.mesh.comm
    return np.sqrt(comm.allreduce(np.array([f @ f for f in fields(function)])))


def distance(solution, reference):
    """The largest relative difference of a field at the final time."""
    difference = reference.final.copy()
    difference.x.array[:] -= solution.final.x.array
    return (lengths(difference) / lengths(reference.final)).max()


def only_multigrid(*arguments):
    """In the place of `plans`, since ILU would succeed first on meshes as small as these."""
    return [plan for plan in plans(*arguments) if plan.description == "GMRES with multigrid"]


def example_one():
    return kernels.Kernel(lambda t, s: s + 0 * t), kernels.Kernel(lambda t, s: t * (1 + t - s))


# Each is a problem, its times, and options for `solve`.
CASES = {
    "wave": lambda: (first_order(), UNIFORM, {"q": 2}),
    "singular M0": lambda: (first_order(mass=(1, 0), damping=(0, 1)), UNIFORM, {"q": 3}),
    "saddle point": lambda: (first_order(mass=(0, 1)), UNIFORM, {"q": 1}),
    "memory": lambda: (first_order(memory=SINGULAR_KERNELS), UNIFORM, {"q": 2, "rho": 1}),
    "no convolution": lambda: (first_order(memory=example_one()), UNIFORM, {"q": 1}),
    "graded": lambda: (first_order(memory=SINGULAR_KERNELS), evodg.graded(1, 12, 6), {"q": 2}),
    "time in M1": lambda: (first_order(pulsing=5), UNIFORM, {"q": 2}),
    "Maxwell": lambda: (first_order(3, dimension=3), UNIFORM, {"q": 2}),
    "stiff memory": lambda: (diffusion(square(12), memory=SINGULAR_KERNELS[1]), UNIFORM, {"q": 2}),
}
