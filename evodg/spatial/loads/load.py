"""The load F and the point sources, assembled no more often than they must be."""

import numpy as np
import ufl
from dolfinx import fem, la

from evodg.errors import InputError
from evodg.problem.forms import depends_on
from evodg.problem.problem import Problem
from evodg.problem.time.signals import check_signals, signals_in
from evodg.runtime.arrays import Floats
from evodg.runtime.parallel import anywhere, together
from evodg.spatial.fields import owned_size
from evodg.spatial.forms import Inputs, compile_form
from evodg.spatial.loads.amplitudes import Amplitudes
from evodg.spatial.loads.separation import MAX_PRODUCTS, separated
from evodg.spatial.pointwise.basis import basis_at

_WHOLE = -1  # selects the form as it was given, in place of a profile


class Load:
    """A load Σ g(t) f(x) is assembled once for each f. Any other is assembled at each time."""

    def __init__(self, problem: Problem, form: ufl.Form) -> None:
        self.is_varying = depends_on(form, problem.time)
        self._problem = problem
        self._comm = problem.comm
        self._vector = fem.Function(problem.space).x
        self._size = owned_size(problem.space)
        self._signals = signals_in(form)
        self._selected = fem.Constant(problem.mesh, float(_WHOLE))
        amplitudes, selectable = self._taken_apart(form)
        self._form = compile_form("F", selectable, self._comm)
        self._count, self.is_moving = len(amplitudes), not amplitudes
        self._amplitudes = Amplitudes(amplitudes, problem.time)
        self._inputs = Inputs(*([form] if amplitudes else []), but={problem.time, *self._signals})
        self._profiles: Floats | None = None

    def __call__(self, times: Floats) -> Floats:
        """F at each time, as [time, dof]. Collective."""
        if self._count:
            loads = self._from_profiles(times)
            # A factor that is zero may stand beside one that is infinite, as behind a switch.
            if not anywhere(self._comm, not np.isfinite(loads).all()):
                return loads
        loads = np.empty((len(times), self._size))
        for t, load in zip(times, loads, strict=True):
            self._problem.set_time(t)
            if self._signals:
                with together(self._comm, "Evaluating F", InputError):
                    check_signals(self._signals)
            load[:] = self._assemble(_WHOLE)
        if anywhere(self._comm, not np.isfinite(loads).all()):
            raise InputError(f"F is not finite between t = {times[0]:g} and {times[-1]:g}.")
        return loads

    def _taken_apart(self, form: ufl.Form) -> tuple[list[ufl.core.expr.Expr], ufl.Form]:
        """The amplitudes g, and one form that is the f of each, or all of F, as `_selected` says.

        With F in it, the profiles get the very quadrature that F has.
        """
        if not self.is_varying:
            return [ufl.as_ufl(1)], form
        numbers: dict[ufl.core.expr.Expr, int] = {}
        integrals = []
        for integral in form.integrals():
            products = separated(integral.integrand(), self._problem.time)
            if products is None or len(numbers | products) > MAX_PRODUCTS:
                return [], form
            choices = {numbers.setdefault(g, len(numbers)): f for g, f in products.items()}
            integrand = sum(
                ufl.conditional(ufl.eq(self._selected, number), f, 0)
                for number, f in (choices | {_WHOLE: integral.integrand()}).items()
            )
            integrals.append(integral.reconstruct(integrand))
        return list(numbers), ufl.Form(integrals)

    def _from_profiles(self, times: Floats) -> Floats:
        if self._inputs.changed(self._comm) or self._profiles is None:
            self._profiles = np.array([self._assemble(i).copy() for i in range(self._count)])
        with together(self._comm, "Evaluating F", InputError), np.errstate(all="ignore"):
            return self._amplitudes(times) @ self._profiles

    def _assemble(self, selected: int) -> Floats:
        self._selected.value = selected
        self._vector.array[:] = 0.0
        fem.assemble_vector(self._vector.array, self._form)
        self._vector.scatter_reverse(la.InsertMode.add)
        return self._vector.array[: self._size]


class PointLoad:
    """The point sources: their amplitudes times the test functions at their points."""

    def __init__(self, problem: Problem) -> None:
        sources, self._comm = problem.sources, problem.comm
        self.is_varying = any(depends_on(source.amplitude, problem.time) for source in sources)
        places = {f"sources[{i}]": (source.space, source.point) for i, source in enumerate(sources)}
        basis = basis_at(problem.space, places)
        self._dofs, self._weights = basis.owned()
        self._names, x = basis.names, ufl.SpatialCoordinate(problem.mesh)
        scalars = []
        for source in sources:
            amplitude = ufl.algorithms.expand_derivatives(source.amplitude)
            amplitude = ufl.replace(amplitude, {x: ufl.as_vector(source.point[: len(x)].tolist())})
            scalars += [amplitude[i] if i else amplitude for i in np.ndindex(amplitude.ufl_shape)]
        self._amplitudes = Amplitudes(scalars, problem.time)

    def add(self, times: Floats, loads: Floats) -> None:
        """Add the sources at each time to `loads`, which is [time, dof]. Collective."""
        with together(self._comm, "Evaluating sources", InputError):
            amplitudes = self._amplitudes(times)
            for stage, column in np.argwhere(~np.isfinite(amplitudes))[:1]:
                raise InputError(
                    f"The amplitude of {self._names[column]} is not finite at t = {times[stage]:g}."
                )
        loads[:, self._dofs] += (self._weights @ amplitudes.T).T
