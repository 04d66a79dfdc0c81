"""Forms from weights without units.

All numbers go into Constants and DG0 Functions. Each space then has three forms to compile: an
operator, an operator that varies in time, and a load. To the compiler a Signal is a Constant.
"""

import math

import numpy as np
import ufl
from differential.spaces import fields
from dolfinx import fem
from scipy.interpolate import CubicSpline

import evodg

# Oblique, so that no component of a vector stays at rest.
DIRECTION = np.array([1.0, 0.7, -0.4])
PACE = 2.5  # of a swing, sin²(PACE t / T)


class Forms:
    def __init__(self, space, units, signal=None):
        self.space, self.blocks, self.held, self._trace = space
        self.units, self._signal = units, signal
        self.mesh = self.space.mesh
        self.shapes = [tuple(field.value_shape) for field in fields(self.space)]
        self.time = fem.Constant(self.mesh, 0.0)
        self._on_wall = ufl.conditional(ufl.FacetNormal(self.mesh)[0] > 0.5, 1.0, 0.0)

    def operator(self, weights, unit=1.0, course=1):
        """Σ weight × block, with the "wall" as one more block. None without weights."""
        if not weights:
            return None
        values = [
            weights.get(name, 0) * unit * self._unit(*block[:3])
            for name, block in self.blocks.items()
        ]
        wall = weights.get("wall", 0) * unit * self._unit(self.held, self.held, 1)
        c = self._cellwise([*values, wall])
        inside = sum(c[k] * block.integrand for k, block in enumerate(self.blocks.values()))
        u, v = (self._held(make(self.space)) for make in (ufl.TrialFunction, ufl.TestFunction))
        outside = c[len(values)] * self._on_wall * ufl.inner(self._trace(u), self._trace(v))
        return course * inside * ufl.dx + course * outside * ufl.ds

    def load(self, source, wall, course):
        """A `source` for the first field, and the pull of a `wall` that stands at about 1."""
        equations, v = self.units.equations, ufl.TestFunction(self.space)
        c = self._cellwise([source * equations[0], wall * equations[self.held] * self.units.length])
        inside = c[0] * ufl.inner(self.direction(0), self._part(v, 0))
        pull = ufl.inner(self._trace(self.direction(self.held)), self._trace(self._held(v)))
        return course * inside * ufl.dx + course * (c[1] * self._on_wall * pull) * ufl.ds

    def course(self, before=0.0, after=0.0, at=0.0, swing=0.0):
        """A jump from `before` to `after`, plus a `swing` from 0 to 1 and back."""
        T, t = self.units.time, self.time
        jump = (0.0, 0.0) if self._signal == "function" else (before, after)
        p = np.array([*jump, at * T, 0.0 if self._signal else swing, PACE / T])
        p = fem.Constant(self.mesh, p)
        if self._signal:
            rest = self.signal(swing, before - jump[0], after - jump[1], at)
        else:
            rest = fem.Constant(self.mesh, 0.0)
        return ufl.conditional(t < p[2], p[0], p[1]) + p[3] * ufl.sin(p[4] * t) ** 2 + rest

    def signal(self, swing, before=0.0, after=0.0, at=0.0):
        """A course as a Python function, or as a spline through samples of it."""
        T = self.units.time

        def function(t):
            return (before if t < at * T else after) + swing * math.sin(PACE * t / T) ** 2

        if self._signal != "spline":
            return evodg.Signal(self.time, function)
        samples = np.linspace(0, T, 101)
        return evodg.Signal(self.time, CubicSpline(samples, [function(t) for t in samples]))

    def boundary_value(self):
        """A motion of the held field that starts from rest, and is not rigid."""
        x, size = ufl.SpatialCoordinate(self.mesh), self.units.fields[self.held]
        slopes = fem.Constant(self.mesh, 1 / self.extent())
        return self.course(swing=size) * (1 + ufl.dot(slopes, x)) * self.direction(self.held)

    def direction(self, field):
        shape = self.shapes[field]
        return ufl.as_vector(DIRECTION[: shape[0]].tolist()) if shape else ufl.as_ufl(1.0)

    def extent(self):
        """The sides of the box. Collective."""
        own = self.mesh.geometry.x.max(axis=0, initial=0.0)
        return np.max(self.mesh.comm.allgather(own), axis=0)[: self.mesh.topology.dim]

    def midpoints(self):
        """Of the cells, in the unit cube, as [axis, cell]. Collective."""
        x = fem.functionspace(self.mesh, ("DG", 0)).tabulate_dof_coordinates().T
        dim = self.mesh.topology.dim
        return np.vstack([x[:dim] / self.extent()[:, None], np.full_like(x[dim:], 0.5)])

    def _unit(self, row, column, derivatives):
        units = self.units
        return units.equations[row] / units.fields[column] * units.length**derivatives

    def _cellwise(self, values):
        function = fem.Function(fem.functionspace(self.mesh, ("DG", 0, (len(values),))))
        for k, value in enumerate(values):
            function.x.array[k :: len(values)] = value
        return function

    def _held(self, argument):
        return self._part(argument, self.held)

    def _part(self, argument, field):
        if len(self.shapes) == 1:
            return argument
        first, shape = sum(map(math.prod, self.shapes[:field])), self.shapes[field]
        parts = [argument[first + i] for i in range(math.prod(shape))]
        return ufl.as_vector(parts) if shape else parts[0]
