"""Function spaces, each with the blocks that its operators are sums of, and meshes of a size."""

import itertools
import math
from typing import Any, NamedTuple

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

from evodg import systems

# SIMPLICES[j][k] simplices of dimension k lie inside a j-cube of a structured mesh.
SIMPLICES = ([1], [0, 1], [0, 1, 2], [0, 1, 6, 6])
# Of cubes in z. Thin slabs keep the reference's factors small.
LAYERS = 2


class Block(NamedTuple):
    """An integrand that tests the field `row` against the field `column`."""

    row: int
    column: int
    derivatives: int
    integrand: Any


class Space(NamedTuple):
    """`trace` is the part of the field `held` that Dirichlet data and the wall act on."""

    space: fem.FunctionSpace
    blocks: dict[str, Block]
    held: int = 0
    trace: Any = lambda u: u


def scalar(domain, degree):
    space = fem.functionspace(domain, ("P", degree))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    blocks = {
        "mass": Block(0, 0, 0, u * v),
        "stiffness": Block(0, 0, 2, ufl.inner(ufl.grad(u), ufl.grad(v))),
        "drift": Block(0, 0, 1, u.dx(0) * v),
    }
    return Space(space, blocks)


def grad(domain, degree):
    derivative = ufl.grad if domain.topology.dim > 1 else _slope
    return Space(*_pair(systems.grad(domain, degree).space, derivative, 0))


def div(domain, degree):
    n, is_line = ufl.FacetNormal(domain), domain.topology.dim == 1
    pair = _pair(systems.div(domain, degree).space, _slope if is_line else ufl.div, 1)
    return Space(*pair, trace=lambda v: v if is_line else ufl.dot(v, n))


def curl(domain, degree):
    pair = _pair(systems.curl(domain, degree).space, ufl.curl, 0)
    # The wall is normal to x.
    return Space(*pair, trace=lambda E: ufl.as_vector([E[i] for i in range(1, len(E))]))


def solid(domain, degree):
    space = fem.functionspace(domain, _lagrange(domain, degree, vector=True))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    return Space(space, _strain(u, v) | {"bulk": Block(0, 0, 2, ufl.div(u) * ufl.div(v))})


def taylor_hood(domain, degree):
    space = fem.functionspace(domain, _taylor_hood(domain, degree))
    (u, p), (v, r) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    return Space(space, _strain(u, v) | _pressure(u, p, v, r) | _seepage(p, r, 1))


def nested(domain, degree):
    """((displacement, total pressure), pore pressure)."""
    parts = [_taylor_hood(domain, degree), _lagrange(domain, degree - 1)]
    space = fem.functionspace(domain, basix.ufl.mixed_element(parts))
    (u, total, p), (v, s, r) = (
        (ufl.as_vector([w[i] for i in range(len(w) - 2)]), w[len(w) - 2], w[len(w) - 1])
        for w in (ufl.TrialFunction(space), ufl.TestFunction(space))
    )
    couplings = {
        "compliance": Block(1, 1, 0, total * s),
        "swelling": Block(1, 2, 0, -p * s),
        "squeezing": Block(2, 1, 0, -total * r),
    }
    return Space(space, _strain(u, v) | _pressure(u, total, v, s) | _seepage(p, r, 2) | couplings)


def fields(whole):
    """The innermost fields of a space or of a Function."""
    element = whole.ufl_element()
    if not element.is_mixed:
        return [whole]
    return [field for i in range(element.num_sub_elements) for field in fields(whole.sub(i))]


def box(comm, cells, length=1.0):
    """A mesh of simplices in equal cubes, `length` long in x."""
    corners = [np.zeros(len(cells)), length * np.array(cells) / cells[0]]
    if len(cells) == 1:
        return mesh.create_interval(comm, cells[0], [0.0, length])
    return (mesh.create_rectangle if len(cells) == 2 else mesh.create_box)(comm, corners, cells)


def cells_for(make_space, degree, dim, unknowns, aspect):
    """The cubes in each direction of the finest box with at most so many unknowns."""
    element = make_space(box(MPI.COMM_SELF, [1] * dim), degree).space.ufl_element()
    dofs = [counts[0] for counts in element.num_entity_dofs]

    def shape(n):
        return [n, math.ceil(n / aspect), LAYERS][:dim]

    def count(cells):
        return sum(
            math.prod(n + 1 - spans for n, spans in zip(cells, axes, strict=True))
            * sum(a * b for a, b in zip(SIMPLICES[sum(axes)], dofs, strict=False))
            for axes in itertools.product((0, 1), repeat=dim)
        )

    n, *across = shape(next(n for n in itertools.count(2) if count(shape(n + 1)) > unknowns))
    return [next(m for m in itertools.count(n) if count([m + 1, *across]) > unknowns), *across]


def _slope(u):
    return u.dx(0)


def _pair(space, derivative, held):
    """The skew pair in which the field `held` keeps its derivative."""
    u, v, other = ufl.TrialFunctions(space), ufl.TestFunctions(space), 1 - held
    blocks = {
        "mass": Block(0, 0, 0, ufl.inner(u[0], v[0])),
        "flux mass": Block(1, 1, 0, ufl.inner(u[1], v[1])),
        "derivative": Block(other, held, 1, ufl.inner(derivative(u[held]), v[other])),
        "adjoint": Block(held, other, 1, -ufl.inner(u[other], derivative(v[held]))),
    }
    return space, blocks, held


def _lagrange(domain, degree, vector=False):
    shape = (domain.topology.dim,) if vector else None
    return basix.ufl.element("P", domain.basix_cell(), degree, shape=shape)


def _taylor_hood(domain, degree):
    parts = [_lagrange(domain, degree, vector=True), _lagrange(domain, degree - 1)]
    return basix.ufl.mixed_element(parts)


def _strain(u, v):
    shear = 2 * ufl.inner(ufl.sym(ufl.grad(u)), ufl.sym(ufl.grad(v)))
    return {"mass": Block(0, 0, 0, ufl.inner(u, v)), "shear": Block(0, 0, 2, shear)}


def _pressure(u, p, v, r):
    return {
        "pressure": Block(0, 1, 1, -p * ufl.div(v)),
        "dilation": Block(1, 0, 1, ufl.div(u) * r),
    }


def _seepage(p, r, field):
    return {
        "storage": Block(field, field, 0, p * r),
        "seepage": Block(field, field, 2, ufl.inner(ufl.grad(p), ufl.grad(r))),
    }
