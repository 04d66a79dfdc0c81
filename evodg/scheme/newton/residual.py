"""The residual of a nonlinear slab, and the Jacobians of its forms at the stages.

R(U) = rhs − K U − Σ_l (C_l ⊗ I) n_l(U_j, t_j),  where K is linear and C_l is a term's coupling.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from evodg.runtime.arrays import Floats, Indices, State, Vectors
from evodg.runtime.parallel import anywhere
from evodg.runtime.stats import Stopwatch
from evodg.scheme.equations import Term, product
from evodg.solvers.acceptance import ROUNDING
from evodg.solvers.system import StageSystem
from evodg.spatial.assembly import Assembly
from evodg.spatial.fields import FieldMap, field_maxima
from evodg.temporal.interval import Interval

# A slope that is 0 × ∞ at a point, as that of |∇U| ∇U where U is flat, is taken this far off it.
_NUDGE = 1e-12


class Iterate(NamedTuple):
    """Stage values, each nonlinear form at them, and R. The constrained rows are among its rows."""

    values: Floats
    vectors: dict[str, Floats]
    residual: Floats


@dataclass(frozen=True, eq=False)
class Residual:
    """R for the slab that follows U(a−) = `before`. Its methods are collective."""

    assembly: Assembly
    stopwatch: Stopwatch
    interval: Interval
    terms: dict[str, Term]
    linear: StageSystem
    rhs: Floats
    before: Floats
    boundary: Floats  # Stage values whose constrained entries are the right ones.
    time_before: float  # That of the coefficients with which U(a−) was found.

    def __call__(self, values: Floats) -> Iterate | None:
        """The iterate with these values, or None if it is not finite."""
        assembly, times = self.assembly, self.interval.data_times
        with self.stopwatch("assembly"):
            vectors = {name: form(values, times) for name, form in assembly.nonlinear.items()}
        residual = self.rhs - product(self.linear, values, assembly.multiply)
        for name, vector in vectors.items():
            residual -= self.terms[name].coupling @ vector
        is_finite = np.isfinite(residual).all() and np.isfinite(values).all()
        return (
            None if anywhere(assembly.comm, not is_finite) else Iterate(values, vectors, residual)
        )

    @property
    def is_static(self) -> bool:
        """Whether it has neither a time derivative nor memory."""
        return not any(term.order for term in self.terms.values())

    def sizes(self, vectors: dict[str, Floats]) -> Floats:
        """What these vectors of the forms add to each row, before they cancel."""
        terms = (np.abs(self.terms[name].coupling) @ np.abs(v) for name, v in vectors.items())
        return sum(terms, np.zeros_like(self.rhs))

    def noise(self, values: Floats) -> Floats:
        """The same for the terms that cancel inside the forms."""
        forms, times = self.assembly.nonlinear, self.interval.data_times
        with self.stopwatch("assembly"):
            return self.sizes({name: form.noise(values, times) for name, form in forms.items()})

    def rounding(self, iterate: Iterate) -> Floats:
        """A sample, with its signs, of what those terms do to R."""
        total, times = np.zeros_like(self.rhs), self.interval.data_times
        for name, form in self.assembly.nonlinear.items():
            if form.has_sums:
                change = form.disturbance(iterate.values, times, iterate.vectors[name])
                total += self.terms[name].coupling @ change
        return ROUNDING * total  # Several roundings, since true ones have a bias too.

    def as_before(self) -> "Residual":
        """The slab with the coefficients of `time_before` in M1, A and the nonlinear loads."""
        assembly, t, linear = self.assembly, self.time_before, self.linear
        if assembly.has_time:
            linear = replace(linear, varying=(assembly.varying(t, -1),) * len(self.rhs))
        elif not any(form.has_time for form in assembly.nonlinear.values()):
            return self
        return replace(self, interval=Interval(t, t, 0.0, self.interval.rule), linear=linear)

    def shortened(self, share: float) -> "Residual":
        """The slab as if it lasted this share of its time, but with the same loads and past.

        Its boundary values have gone that share of their way.
        """
        assembly, terms, rhs = self.assembly, dict(self.terms), self.rhs.copy()
        for name, term in self.terms.items():
            if term.order:
                held = assembly.whole(name, self.before[None])[0]
                terms[name] = term._replace(coupling=term.coupling / share**term.order)
                rhs += np.outer((terms[name].coupling - term.coupling).sum(axis=1), held)
        linear = replace(self.linear, couplings=tuple(terms[n].coupling for n in assembly.linear))
        boundary = self.before + share * (self.boundary - self.before)
        return replace(self, terms=terms, linear=linear, rhs=rhs, boundary=boundary)


class Point(NamedTuple):
    """Stage values, and the times at which the forms take them."""

    values: Floats
    times: Floats

    def state(self) -> State:
        return {"values": Vectors(self.values), "times": self.times}


class Jacobians:
    """n′ of each form at each stage of one `point`. They may serve many iterations and slabs."""

    def __init__(self, assembly: Assembly, stopwatch: Stopwatch) -> None:
        self.count = 0
        self.point = Point(np.empty((0, assembly.size)), np.empty(0))
        self.matrices: dict[str, list[PETSc.Mat]] = {}
        self._assembly, self._stopwatch = assembly, stopwatch
        self._fields = FieldMap(assembly.problem.space)

    def renew(self, values: Floats, times: Floats) -> None:
        """Assemble them at these stage values, unless that is where they are. Collective."""
        point = Point(values.copy(), times)
        if not anywhere(self._assembly.comm, not all(map(np.array_equal, point, self.point))):
            return
        self.point, self.count = point, self.count + 1
        is_one = (times == times[0]).all()  # All stages then share one matrix.
        is_one = is_one and not anywhere(self._assembly.comm, (values != values[0]).any())
        with self._stopwatch("assembly"):
            for name, form in self._assembly.nonlinear.items():
                self.matrices[name] = []
                for stage, t in enumerate(times[:1] if is_one else times):
                    matrix, is_finite = form.jacobian(values[stage], t, stage)
                    if not is_finite:
                        matrix, _ = form.jacobian(self.shaken(values, _NUDGE)[stage], t, stage)
                    self.matrices[name].append(matrix)
                self.matrices[name] *= len(times) if is_one else 1

    def renew_at_middle(self, values: Floats, times: Floats) -> None:
        """Let the Jacobian at the middle stage stand for all. Collective."""
        middle = [len(times) // 2] * len(times)
        self.renew(values[middle], times[middle])

    def shaken(self, values: Floats, share: float, unit: float = 0.0) -> Floats:
        """`values`, raised at random by up to this share of each field's size, or of `unit`."""
        comm, field = self._assembly.comm, self._fields.innermost
        dofs: list[Indices] = [
            np.flatnonzero(field == number) for number in range(len(self._fields.spaces))
        ]
        sizes = field_maxima(values, dofs, comm)
        draws = np.random.default_rng(comm.rank).random(len(field))
        return values + share * np.where(sizes > 0, sizes, unit)[field] * draws

    def system(self, terms: dict[str, Term], linear: StageSystem) -> StageSystem:
        """`linear`, and these Jacobians with the couplings of their terms."""
        carriers = [terms["M1"].coupling] if linear.varying else []
        carriers += [terms[name].coupling for name in self.matrices]
        varying = (*linear.varying, *(matrix for own in self.matrices.values() for matrix in own))
        return replace(linear, varying=varying, carriers=tuple(carriers))
