"""The fields of a function, in a form that DOLFINx can evaluate and interpolate."""

import basix
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from evodg.errors import InputError
from evodg.runtime import compat
from evodg.scheme.derived.fields import LOADED
from evodg.spatial.fields import is_mixed
from evodg.spatial.pointwise.points import geometry_degree


class Fields:
    """Holds one function of a space at a time.

    Attributes:
        function: The function that was loaded last.
        expressions: Its fields, for forms.
        parts: For each field, which may itself be mixed, its functions on single elements.
    """

    def __init__(self, space: fem.FunctionSpace) -> None:
        self.function = fem.Function(space, name=LOADED)
        self._stand_ins: list[tuple[fem.Function, fem.Expression]] = []
        whole = self.function, self.function
        fields = _split(*whole) if is_mixed(space) else [whole]
        self.expressions = [expression for _, expression in fields]
        self.parts = [self._parts(*field) for field in fields]

    def load(self, function: fem.Function) -> None:
        self.function.x.array[:] = function.x.array
        for stand_in, expression in self._stand_ins:
            stand_in.interpolate(expression)

    def _parts(self, view: fem.Function, expression: Expr) -> list[fem.Function]:
        element, mesh = view.ufl_element(), view.function_space.mesh
        if element.is_mixed:
            return [part for inner in _split(view, expression) for part in self._parts(*inner)]
        if element.is_quadrature:
            raise InputError(
                "A field on a quadrature element has no values between its points, so it cannot be "
                "written, probed or drawn. Use a DG element for it."
            )
        on_surface = mesh.topology.dim < mesh.geometry.dim
        is_mapped = element.map_type != basix.MapType.identity
        if not (element.is_symmetric or (on_surface and is_mapped)):
            return [view]
        # DOLFINx may miscount the components of symmetric tensors, and of RT or Nédélec fields
        # on a surface. A compiled expression does not.
        degree = max(element.embedded_superdegree, geometry_degree(mesh))
        space = fem.functionspace(mesh, ("DG", degree, expression.ufl_shape))
        compiled = fem.Expression(expression, compat.interpolation_points(space))
        self._stand_ins.append((fem.Function(space), compiled))
        return [self._stand_ins[-1][0]]


def _split(view: fem.Function, expression: Expr) -> list[tuple[fem.Function, Expr]]:
    return [(view.sub(i), inner) for i, inner in enumerate(ufl.split(expression))]
