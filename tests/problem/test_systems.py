"""Boundary terms, coefficients and users' own spaces, on solutions that the spaces hold exactly."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from ufl import dx, inner

import evodg
from evodg import kernels, systems
from evodg.errors import InputError

COMM = MPI.COMM_WORLD
TIMES = [0, 0.3, 0.4, 1]


def values_at_centres(function):
    domain = function.function_space.mesh
    cells = np.arange(domain.topology.index_map(domain.topology.dim).size_local, dtype=np.int32)
    domain.topology.create_connectivity(domain.topology.dim, domain.topology.dim)
    centres = mesh.compute_midpoints(domain, domain.topology.dim, cells)
    fields = [function.sub(i) for i in range(function.function_space.num_sub_spaces)]
    return centres.T, [field.eval(centres, cells).T for field in fields]


@pytest.mark.parametrize(
    "operator, cell",
    [("grad", "interval"), ("div", "quadrilateral"), ("curl", "triangle"), ("curl", "hexahedron")],
)
def test_a_plane_wave_leaves_through_a_matched_impedance(operator, cell):
    """The ramp u = Z v = t - x (or E_y = Z H_z) enters at x = 0 and leaves at x = 1."""
    Z, kind = 3.0, getattr(mesh.CellType, cell)
    if cell == "interval":
        domain = mesh.create_unit_interval(COMM, 3)
    elif cell == "hexahedron":
        domain = mesh.create_unit_cube(COMM, 2, 1, 1, kind)
    else:
        domain = mesh.create_unit_square(COMM, 3, 2, kind)
    dim = domain.topology.dim
    system = getattr(systems, operator)(domain, 2)
    t, x = fem.Constant(domain, 0.0), ufl.SpatialCoordinate(domain)
    axes = (1, 2) if operator == "curl" else (0, 0)
    directions = [
        np.eye(dim)[axis] if field.ufl_shape else np.ones(1)
        for axis, field in zip(axes, system.trial, strict=True)
    ]
    directions[1] /= Z
    exact = [(t - x[0]) * (ufl.as_vector(d) if len(d) > 1 else d[0]) for d in directions]
    outlet = mesh.locate_entities_boundary(domain, dim - 1, lambda x: np.isclose(x[0], 1))
    ds = ufl.ds(domain, subdomain_data=mesh.meshtags(domain, dim - 1, np.sort(outlet), 1))
    others = np.setdiff1d(mesh.exterior_facet_indices(domain.topology), outlet)
    problem = evodg.Problem(
        M0=system.mass(1 / Z, Z),
        M1=system.impedance(Z, ds(1)),
        A=system.A,
        time=t,
        bcs=[system.essential(others, exact[operator == "div"])],
        initial=[lambda x, d=d: np.outer(d, -x[0]) for d in directions],
    )
    centres, fields = values_at_centres(evodg.solve(problem, TIMES).final)
    for field, direction in zip(fields, directions, strict=True):
        assert field == pytest.approx(np.outer(direction, 1 - centres[0]), abs=1e-11)


def test_regions_tensors_and_memory_on_the_boundary_and_in_a_stiffness():
    """u = t a·x and v = t b, with M0 zero on v and on half of u, and `time` in M1 and A."""
    domain = mesh.create_unit_square(COMM, 4, 2)
    system = systems.grad(domain, 1)
    (u, v), (p, w) = system.trial, system.test
    t, x, n = fem.Constant(domain, 0.0), ufl.SpatialCoordinate(domain), ufl.FacetNormal(domain)
    left = mesh.locate_entities(domain, 2, lambda x: x[0] < 0.51)
    on_left = dx(1, subdomain_data=mesh.meshtags(domain, 2, left, 1))
    on_all = dx(subdomain_data=on_left.subdomain_data())
    a, b = ufl.as_vector([1.0, -2.0]), ufl.as_vector([0.5, 3.0])
    tensor = np.array([[2.0, 0.5], [0.5, 1.0]])
    ramp, history = inner(a, x), 4 / 3 * t**1.5  # of s, under (t - s)^(-1/2)
    problem = evodg.Problem(
        M0=system.mass(2, 0, on_left),
        M1=system.mass(t, tensor),
        A=(1 + t) * (inner(ufl.grad(u), w) - inner(v, ufl.grad(p))) * dx,
        memory=[
            evodg.Memory(kernels.PowerLaw(0.5), inner(v, w) * on_left),
            evodg.Memory(
                kernels.PowerLaw(0.5), u * p * ufl.ds + inner(ufl.grad(u), ufl.grad(p)) * dx
            ),
        ],
        F=(2 * ramp * p + history * inner(b, w)) * on_left
        + (t * t * ramp * p + t * inner(ufl.as_matrix(tensor) * b + (1 + t) * a, w)) * on_all
        + history * (ramp + inner(a, n)) * p * ufl.ds
        + system.natural((1 + t) * t * inner(b, n)),
        time=t,
    )
    centres, (scalar, flux) = values_at_centres(evodg.solve(problem, TIMES).final)
    assert scalar[0] == pytest.approx(centres[0] - 2 * centres[1], abs=1e-9)
    assert pytest.approx(np.tile([0.5, 3], (16, 1)), abs=1e-9) == flux.T


def test_three_fields_with_a_blocked_vector_on_curved_cells():
    """∂t u + div v = f, ∂t v + grad u = g and θ = u, with fields that are linear in x and t."""
    corners = [[0, 0], [1, 0], [0, 1], [1, 1]]
    middles = [[0.55, 0.55], [-0.1, 0.5], [0.5, 0.1], [0.5, 1.1], [1.15, 0.5]]
    geometry = basix.ufl.element("P", "triangle", 2, shape=(2,))
    cells = np.array([[0, 1, 2, 4, 5, 6], [3, 1, 2, 4, 7, 8]])
    domain = mesh.create_mesh(COMM, cells, x=np.array(corners + middles), e=ufl.Mesh(geometry))
    elements = [basix.ufl.element(family, "triangle", 2) for family in ("P", "DG")]
    W = fem.functionspace(domain, basix.ufl.mixed_element([elements[0], geometry, elements[1]]))
    (u, v, theta), (p, w, eta) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    t, x = fem.Constant(domain, 0.0), ufl.SpatialCoordinate(domain)
    problem = evodg.Problem(
        M0=(u * p + inner(v, w)) * dx,
        M1=(theta - u) * eta * dx,
        A=(inner(ufl.grad(u), w) + ufl.div(v) * p) * dx,
        F=((x[1] + 2 * t) * p + inner(x, w) + t * w[1]) * dx,
        time=t,
        bcs=[evodg.Dirichlet(W.sub(0), value=t * x[1])],
    )
    centres, (first, vector, last) = values_at_centres(evodg.solve(problem, TIMES).final)
    assert np.vstack([vector, first, last]) == pytest.approx(centres[[0, 1, 1, 1]], abs=1e-9)


def test_the_gradient_on_a_surface_whose_cells_face_either_way():
    points = np.array([[0.0, 0, 0], [1, 0, 1], [0, 1, 0], [1, 1, 1], [2, 0, 0], [2, 1, 0]])
    cells = np.array([[0, 1, 2], [1, 2, 3], [1, 4, 3], [4, 3, 5]])
    geometry = ufl.Mesh(basix.ufl.element("P", "triangle", 1, shape=(3,)))
    roof = mesh.create_mesh(COMM, cells, x=points, e=geometry)
    system = systems.grad(roof)
    problem = evodg.Problem(
        M0=system.mass(),
        A=system.A,
        bcs=[system.essential(value=lambda x: x[0])],
        initial=[lambda x: x[0], None],
    )
    centres, (_, v) = values_at_centres(evodg.solve(problem, TIMES).final)
    slope = np.sign(1 - centres[0])
    assert v == pytest.approx(-np.array([slope**2, 0 * slope, slope]) / 2, abs=1e-11)
    with pytest.raises(InputError, match="On a surface, use systems.grad"):
        systems.div(roof)


@pytest.mark.parametrize(
    "misuse, message",
    [
        (lambda m: systems.grad(m, 0), "degree must be"),
        (lambda m: systems.grad(m, flux="discontinous"), "Did you mean 'discontinuous'"),
        (lambda m: systems.div("square.msh"), r"read_mesh\(...\).mesh"),
        (lambda m: systems.curl(mesh.create_unit_interval(COMM, 2)), "2D or 3D"),
        (lambda m: systems.grad(m).mass(np.eye(2)), "does not fit"),
        (lambda m: systems.grad(m).mass(0, 0), "Both weights are zero"),
        (lambda m: systems.grad(m).mass("steel"), "Expected a number"),
        (lambda m: systems.div(m).natural([1, 2]), "must have the shape"),
        (lambda m: systems.curl(m).impedance(0), "other than zero"),
    ],
)
def test_misuse(misuse, message):
    with pytest.raises(InputError, match=message):
        misuse(mesh.create_unit_square(COMM, 1, 1))
