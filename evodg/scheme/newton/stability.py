"""Whether a slab has passed an instability that its own change has set off, as buckling is.

The change then holds the stable response too, whose stiffness hides the growth. So the root is held
against the equations as they are linearised at U(a−).
"""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy import linalg

from evodg.errors import SolverError
from evodg.runtime.arrays import Floats
from evodg.runtime.parallel import from_root, reduced
from evodg.scheme.equations import product
from evodg.scheme.newton.iteration import Newton
from evodg.scheme.newton.residual import Iterate, Residual
from evodg.solvers.preconditioners.scaling import reciprocal

_MILD = 0.25  # A Jacobian turns singular only by a change of its own size, in some mode.
_POWERS = 3  # So many steps of the power method find a mode that has 1e-9 of the load.
_STIFFENED = (
    0.1,
    1 + _MILD,
)  # A stiffness that was within these shares of the root's has not turned.
_DAVIDSON = 4  # So many steps look for another mode behind those that have stiffened.
_KRYLOV = 3, 12  # The least and the most steps of Arnoldi's method.
_SURE = 3  # An eigenvalue so many times its residual away from zero has a known sign.
_CONVERGED = 0.9  # A negative one is refined until this share of it is beyond doubt.
_PROBE = 1e-3  # The share of the slab's change over which a slope is taken.
_FAINT = 1e-7  # A smaller share of a change, or of a mode, may be rounding.
_OPPOSED = -0.5  # The cosine below which two changes of a component go opposite ways.
_BRIEF = 1e-3  # In a slab of this share, the terms under a derivative tell which sign is stable.
_INFINITE = 1e12  # A larger rate belongs to a field without a time derivative.


class Stability(NamedTuple):
    # The root or Newton's first step has passed a singular Jacobian, or they go opposite ways.
    is_doubtful: bool = False
    is_lost: bool = False  # A mode has turned unstable on the way to the root.


def stability(
    newton: Newton, residual: Residual, origin: Floats, root: Iterate, floors: Floats
) -> Stability:
    """On the way from `origin`. Changes below `floors` do not count. Collective.

    The Jacobians in use must be near `root`.
    """
    changes = newton.scales.layout.sizes(root.values - origin)
    if (start := residual(np.broadcast_to(origin, root.values.shape).copy())) is None:
        return Stability()
    way = _Way(newton, residual, start, reciprocal(changes) * (changes > floors))
    if (mode := way.changed_mode(root)) is None:
        return Stability()
    point, turned, is_doubtful = newton.jacobians.point, None, False
    newton.linearise(residual, start.values)
    with suppress(SolverError):
        heading = newton.target(residual, start, 1.0, is_exact=True)
        turned = way.turned_mode(root, mode)
        is_doubtful = turned is not None or way.is_opposed(heading, root.values)
        is_apart = way.length(heading - root.values) > _MILD
        if is_apart and not is_doubtful and (first := residual(heading)):
            is_doubtful = way.turned_mode(first, mode) is not None
    brief = None if turned is None else way.projected(residual.shortened(_BRIEF), turned)
    newton.jacobians.renew(*point)
    newton.linearise(residual, None)
    if brief is None or turned is None:
        return Stability(is_doubtful)
    # An eigenvalue may be spurious. A stiff part of its mode can hide growth, but feign none.
    rate = growth(brief, way.projected(residual, turned))
    return Stability(True, bool(from_root(newton.scales.layout.comm, rate > 0)))


class _Way:
    """Changes from `start`, whose components count by their `weights`. Collective throughout."""

    def __init__(self, newton: Newton, residual: Residual, start: Iterate, weights: Floats) -> None:
        self._newton, self._residual, self._start = newton, residual, start
        self._layout, self._weights = newton.scales.layout, weights
        self._scales = self._layout.free * weights[self._layout.fields.component]

    def length(self, values: Floats) -> float:
        return float((self._weights * self._layout.sizes(values)).max())

    def changed_mode(self, root: Iterate) -> Floats | None:
        """One in which the Jacobians in use may have turned since the start, if there is any."""
        newton, residual, start = self._newton, self._residual, self._start

        def missed(change: Floats, load: Floats) -> Floats:
            return newton.correction(residual, load - self._product(residual, change))

        mode = missed(root.values - start.values, start.residual - root.residual)
        lengths = [self.length(mode)]
        for _ in range(_POWERS):
            if not _FAINT < lengths[-1] < np.inf:
                return None
            unit = mode / lengths[-1]
            if (load := self._slope(start, unit)) is None:
                return None
            lengths.append(self.length(mode := missed(unit, load)))
        if not (_MILD < max(lengths) < np.inf and lengths[-1]):
            return None
        return None if max(lengths) < 1 - _STIFFENED[0] and self._has_stiffened(mode) else mode

    def is_opposed(self, *ends: Floats) -> bool:
        pair = self._scales * (np.array(ends) - self._start.values)
        products = np.einsum("isn,jsn->ijn", pair, pair)
        gram = reduced(self._layout.comm, products @ self._layout.components.T)
        is_opposed = gram[0, 1] < _OPPOSED * np.sqrt(gram[0, 0] * gram[1, 1]) - _FAINT
        return bool(from_root(self._layout.comm, is_opposed.any()))

    def turned_mode(self, end: Iterate, mode: Floats) -> Floats | None:
        """One for which J(start)⁻¹ J(end) is negative, by Arnoldi's method from `mode`.

        The Jacobians in use must be those at the start.
        """
        comm, basis = self._layout.comm, [mode / math.sqrt(self._inner(mode, mode))]
        hessenberg = np.zeros((_KRYLOV[1] + 1, _KRYLOV[1]))
        for count in range(1, _KRYLOV[1] + 1):
            if (load := self._slope(end, basis[-1])) is None:
                return None
            vector, column = self._orthogonalised(
                self._newton.response(self._residual, load), basis
            )
            if not np.isfinite(column).all():
                return None
            hessenberg[: count + 1, count - 1], rest = column, column[-1]
            values, vectors = linalg.eig(hessenberg[:count, :count])
            least = values.real.argmin()
            margin = abs(values[least].real) - _SURE * rest * abs(vectors[-1, least])
            value, margin = from_root(comm, np.array([values[least].real, margin]))
            is_last = rest <= _PROBE or count == _KRYLOV[1]
            if value < 0 < margin and (is_last or margin > -_CONVERGED * value):
                return np.tensordot(from_root(comm, vectors[:, least].real), basis, 1)
            if is_last or (min(value, margin) > 0 and count >= _KRYLOV[0]):
                break
            basis.append(vector / rest)
        return None

    def projected(self, slab: Residual, mode: Floats) -> Floats:
        """That slab's system, with the Jacobians in use, between the components of `mode`."""
        layout, shares = self._layout, self._weights * self._layout.sizes(mode)
        mode = mode * (shares > _FAINT * shares.max())[layout.fields.component]
        loads = [self._product(slab, own * mode) for own in layout.components]
        tests = slab.interval.rule.weights[:, None] * mode
        return reduced(layout.comm, layout.components @ (tests * loads).sum(axis=1).T)

    def _has_stiffened(self, mode: Floats) -> bool:
        """Whether that is all, by Davidson's method from `mode`. It needs no solve.

        The preconditioner acts on both Jacobians, so that its own error drops out of their ratio.
        """
        comm, residual, images = self._layout.comm, self._residual, []
        basis = [mode / math.sqrt(self._inner(mode, mode))]
        while (load := self._slope(self._start, basis[-1])) is not None:
            loads = load, self._product(residual, basis[-1])
            images.append([self._newton.correction(residual, each) for each in loads])
            vector, column = self._orthogonalised(np.subtract(*images[-1]), basis)
            if len(basis) == _DAVIDSON or not column[-1] > _PROBE:
                break
            basis.append(vector / column[-1])
        pencil = np.array([[[self._inner(b, i) for i in pair] for pair in images] for b in basis])
        if load is None or not np.isfinite(pencil).all():
            return False
        ratios = linalg.eigvals(*np.moveaxis(pencil, -1, 0))
        is_within = np.abs(ratios - np.mean(_STIFFENED)) < np.ptp(_STIFFENED) / 2
        return bool(from_root(comm, is_within.all()))

    def _orthogonalised(self, vector: Floats, basis: list[Floats]) -> tuple[Floats, Floats]:
        """What is left of it beside `basis`, and its coefficients, the last for that rest."""
        column = []
        for known in basis:
            column.append(self._inner(known, vector))
            vector = vector - column[-1] * known
        column.append(math.sqrt(self._inner(vector, vector)))
        return vector, from_root(self._layout.comm, np.array(column))

    def _product(self, slab: Residual, direction: Floats) -> Floats:
        """That slab's system, with the Jacobians in use, times `direction`."""
        system = self._newton.jacobians.system(slab.terms, slab.linear)
        return product(system, direction, self._layout.multiply)

    def _slope(self, at: Iterate, direction: Floats) -> Floats | None:
        """The Jacobian there times `direction`, unless the forms are not finite beside it."""
        share = _PROBE / self.length(direction)
        moved = self._residual(at.values + share * direction)
        return (at.residual - moved.residual) / share if moved else None

    def _inner(self, one: Floats, other: Floats) -> float:
        return float(reduced(self._layout.comm, np.vdot(self._scales * one, self._scales * other)))


def growth(holds: Floats, drives: Floats) -> float:
    """The largest real part of a finite λ for which λ `holds` + `drives` is singular."""
    rows = (np.abs(holds) + np.abs(drives)).max(axis=1)
    if not np.isfinite(rows).all():
        return np.inf
    moved = np.flatnonzero(rows)
    holds, drives = (matrix[moved][:, moved] / rows[moved, None] for matrix in (holds, drives))
    rates = linalg.eigvals(-drives, holds) if len(moved) else np.zeros(0)
    return float(rates[np.abs(rates) < _INFINITE].real.max(initial=0.0))
