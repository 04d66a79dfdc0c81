"""A solution as one UFL expression, which can be moved to any time and to another mesh."""

from dataclasses import replace

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives, extract_type

from evodg.analysis.transfer import Transfer, broken_space, quadrature_space
from evodg.problem.problem import Problem
from evodg.runtime.arrays import Floats
from evodg.runtime.parallel import put
from evodg.scheme.slab import Slab
from evodg.scheme.solution import Solution


class Trajectory:
    """`expression` holds the solution at the time of the last `move`."""

    def __init__(self, solution: Solution) -> None:
        self.solution = solution
        self.problem = solution.problem
        self.expression = fem.Function(self.problem.space)
        self.degree: int = self.problem.space.ufl_element().embedded_superdegree
        self._cuts = np.array([slab.end for slab in solution.slabs[:-1]])

    @property
    def cells(self) -> int:
        """The number of cells on all ranks."""
        topology = self.problem.mesh.topology
        return topology.index_map(topology.dim).size_global

    @property
    def layout(self) -> str:
        """What two solutions must share to be compared."""
        return f"values of shape {self.expression.ufl_shape} in {self.problem.mesh.geometry.dim}D"

    def move(self, t: float, inside: float) -> None:
        """Go to time t in the slab that holds `inside`, which settles the side of a jump."""
        slab = self.solution.slabs[np.searchsorted(self._cuts, inside)]
        self._load(slab, min(max(t, slab.start), slab.end))

    def _load(self, slab: Slab, t: float) -> None:
        put(self.expression, slab.values(t))


class TransferredTrajectory(Trajectory):
    """A solution on the mesh of `host`. Each slab's stages cross between the meshes once."""

    def __init__(self, solution: Solution, host: Trajectory) -> None:
        super().__init__(solution)
        self.degree = max(self.degree, host.degree)
        mesh, shape = host.problem.mesh, self.expression.ufl_shape
        # Where the meshes do not nest, a polynomial would overshoot at the kinks and jumps.
        if _is_pointwise(energy_form(host.problem)):
            space = quadrature_space(mesh, 2 * self.degree + 1, shape)
        else:
            space = broken_space(mesh, self.degree, shape)
        self._source = self.expression
        self._transfer = Transfer(self._source, space)
        self.expression = fem.Function(space)
        self._crossed: Slab | None = None

    def _load(self, slab: Slab, t: float) -> None:
        if self._crossed is None or self._crossed.index != slab.index:
            stages = np.array([self._cross(stage) for stage in slab.stages])
            self._crossed = replace(slab, stages=stages, space=self._transfer.space)
        super()._load(self._crossed, t)

    def _cross(self, stage: Floats) -> Floats:
        put(self._source, stage)
        return self._transfer()


def energy_form(problem: Problem) -> ufl.Form | None:
    """M0 as a bilinear form, unless it is absent or nonlinear."""
    return None if "M0" in problem.parts.nonlinear else problem.parts.linear.get("M0")


def _is_pointwise(form: ufl.Form | None) -> bool:
    """Whether `form` needs only values inside the cells, at points that may be chosen freely."""
    return form is None or not (
        extract_type(expand_derivatives(form), ufl.classes.Grad)
        or any(c.ufl_element().has_custom_quadrature for c in form.coefficients())
        or any(i.integral_type() != "cell" or has_own_rule(i) for i in form.integrals())
    )


def has_own_rule(integral: ufl.Integral) -> bool:
    """Whether the quadrature rule is part of the form's meaning, as in a lumped mass."""
    return integral.metadata().get("quadrature_rule", "default") != "default"
