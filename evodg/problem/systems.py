"""Conforming pairs of spaces for the gradient, the divergence and the curl, with their skew A.

A acts on a pair (u, v) as (div v, grad u), or on (E, H) as (-curl H, curl E). One of the two
derivatives is moved to the test function, which makes the form skew on any mesh. The trace of
the field that keeps its derivative is then an essential condition, and that of the other field
a natural one, which holds with the value zero wherever nothing else is said.

    system  first field  second field         essential  natural
    grad    u in P_k     v in RT_k or DG_k-1  u          v·n
    div     u in DG_k-1  v in RT_k            v·n        u
    curl    E in N1_k    H in RT_k or DG_k-1  n × E      n × H

Degrees are those of Basix: RT_k and N1_k are the spaces that Franz and Trostorff call RT_{k-1}
and N_{k-1}. Each pair converges with order k.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import basix.ufl
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from ufl.core.expr import Expr

from evodg.errors import InputError
from evodg.problem.conditions import Dirichlet
from evodg.problem.forms import as_expression
from evodg.runtime.arguments import one_of, whole_number


@dataclass(frozen=True, eq=False)
class System:
    """A mixed space of two fields, with its skew form and its boundary terms."""

    space: fem.FunctionSpace
    A: ufl.Form
    _essential_field: int
    # The trace of the essential field, and the one that A pairs it with on the boundary.
    _essential_trace: Callable[[Expr], Expr]
    _natural_trace: Callable[[Expr], Expr]

    @property
    def trial(self) -> tuple[Expr, Expr]:
        return ufl.TrialFunctions(self.space)

    @property
    def test(self) -> tuple[Expr, Expr]:
        return ufl.TestFunctions(self.space)

    def mass(self, first: Any = 1, second: Any = 1, dx: ufl.Measure = ufl.dx) -> ufl.Form:
        """The form of diag(first, second), with scalars or tensors; 0 leaves a field out."""
        terms = []
        for weight, trial, test in zip((first, second), self.trial, self.test, strict=True):
            weight = as_expression("a weight", weight)
            if weight.ufl_shape not in ((), 2 * trial.ufl_shape):
                raise InputError(
                    f"A weight of shape {weight.ufl_shape} does not fit a field of shape "
                    f"{trial.ufl_shape}. Give a scalar, or a square matrix for a vector."
                )
            if not isinstance(weight, ufl.classes.Zero):
                terms.append(ufl.inner(weight * trial, test))
        if not terms:
            raise InputError("Both weights are zero. Leave the form out instead.")
        return sum(terms[1:], terms[0]) * dx

    def essential(self, facets: Any = None, value: Any = None) -> Dirichlet:
        """The condition for `bcs` on u, v·n or n × E; by default zero on the whole boundary."""
        return Dirichlet(self.space.sub(self._essential_field), facets, value)

    def natural(self, value: Any, ds: ufl.Measure = ufl.ds) -> ufl.Form:
        """The part of F that gives the other field (v, u or H) the trace of `value` on `ds`.

        For the gradient, a scalar is taken as the outward flux v·n.
        """
        value = as_expression("value", value)
        test = self._essential_trace(self.test[self._essential_field])
        shape = self.trial[1 - self._essential_field].ufl_shape
        if value.ufl_shape not in (shape, test.ufl_shape):
            raise InputError(f"value must have the shape {shape}, not {value.ufl_shape}.")
        trace = self._natural_trace(value) if value.ufl_shape == shape else value
        return -ufl.inner(trace, test) * ds

    def impedance(self, Z: Any, ds: ufl.Measure = ufl.ds) -> ufl.Form:
        """The part of M1 for u = Z v·n, or n × E = Z H along the boundary, on `ds`.

        With the impedance of the medium it absorbs waves that arrive head-on.
        """
        field = self._essential_field
        trial, test = (self._essential_trace(pair[field]) for pair in (self.trial, self.test))
        Z = as_expression("Z", Z)
        if Z.ufl_shape or isinstance(Z, ufl.classes.Zero):
            raise InputError(f"Z must be a scalar other than zero, not {Z}.")
        return (Z if field == 1 else 1 / Z) * ufl.inner(trial, test) * ds


def grad(mesh: Mesh, degree: int = 1, flux: str = "conforming") -> System:
    """P_k × RT_k with A = (grad u, w) - (v, grad p). In 1D v is a scalar in P_k.

    That is the paper's pair. It has spurious modes, which point sources and other rough data
    excite. With `flux="discontinuous"` v is in DG_{k-1}, or in DG_k on cells that are no simplices.
    That holds the gradient, and has no such modes. On a surface v is always discontinuous.
    """
    one_of("flux", flux, ("conforming", "discontinuous"))
    dim, gdim = _dimensions(mesh, degree, "grad", surfaces=True, needs_rt=flux == "conforming")
    if dim == gdim and flux == "conforming":
        space = _mixed(mesh, ("P", degree), ("P" if dim == 1 else "RT", degree))
    else:
        is_simplex = mesh.topology.cell_type.name in ("interval", "triangle", "tetrahedron")
        shape = (gdim,) if dim > 1 else None
        space = _mixed(mesh, ("P", degree), ("DG", degree - is_simplex, shape))
    (u, v), (p, w) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    gradient = _derivative if dim == 1 else ufl.grad
    A = (ufl.inner(gradient(u), w) - ufl.inner(v, gradient(p))) * ufl.dx
    return System(space, A, 0, lambda u: u, _normal_part(mesh))


def div(mesh: Mesh, degree: int = 1) -> System:
    """DG_{k-1} × RT_k with A = (div v, p) - (u, div w). In 1D v is a scalar in P_k."""
    dim, _ = _dimensions(mesh, degree, "div")
    space = _mixed(mesh, ("DG", degree - 1), ("P" if dim == 1 else "RT", degree))
    (u, v), (p, w) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    divergence = _derivative if dim == 1 else ufl.div
    A = (ufl.inner(divergence(v), p) - ufl.inner(u, divergence(w))) * ufl.dx
    return System(space, A, 1, _normal_part(mesh), lambda u: u)


def curl(mesh: Mesh, degree: int = 1) -> System:
    """N1_k × RT_k with A = (curl E, h) - (H, curl e). In 2D H is a scalar in DG_{k-1}."""
    dim, _ = _dimensions(mesh, degree, "curl")
    if dim == 1:
        raise InputError("The curl needs a mesh in 2D or 3D. In 1D, use systems.grad.")
    space = _mixed(mesh, ("N1curl", degree), ("RT", degree) if dim == 3 else ("DG", degree - 1))
    (E, H), (e, h) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    A = (ufl.inner(ufl.curl(E), h) - ufl.inner(H, ufl.curl(e))) * ufl.dx
    n = ufl.FacetNormal(mesh)
    if dim == 2:
        return System(space, A, 0, lambda E: n[0] * E[1] - n[1] * E[0], lambda H: H)
    return System(space, A, 0, lambda E: ufl.cross(n, E), lambda H: H)


def _dimensions(
    mesh: Mesh, degree: int, name: str, surfaces: bool = False, needs_rt: bool = True
) -> tuple[int, int]:
    if not isinstance(mesh, Mesh):
        raise InputError(f"mesh must be a DOLFINx mesh, such as read_mesh(...).mesh, not {mesh!r}.")
    whole_number("degree", degree, at_least=1)
    dim, gdim = mesh.topology.dim, mesh.geometry.dim
    if needs_rt and mesh.topology.cell_type.name in ("prism", "pyramid"):
        raise InputError(
            "Basix has no RT or Nédélec elements on prisms or pyramids. Use other cells, or "
            'systems.grad(mesh, degree, flux="discontinuous").'
        )
    if dim < gdim and not (surfaces and dim == 2):
        raise InputError(
            f"systems.{name} does not cover cells of dimension {dim} in {gdim}D. "
            "On a surface, use systems.grad; on a curve, write the forms with ufl.grad."
        )
    return dim, gdim


def _mixed(mesh: Mesh, *fields: tuple[Any, ...]) -> fem.FunctionSpace:
    def element(family: str, degree: int, shape: tuple[int] | None = None) -> Any:
        return basix.ufl.element(family, mesh.basix_cell(), degree, shape=shape)

    elements = [element(*field) for field in fields]
    return fem.functionspace(mesh, basix.ufl.mixed_element(elements))


def _derivative(u: Expr) -> Expr:
    return u.dx(0)


def _normal_part(mesh: Mesh) -> Callable[[Expr], Expr]:
    n = ufl.FacetNormal(mesh)
    return lambda v: ufl.dot(v, n) if v.ufl_shape else v * n[0]
