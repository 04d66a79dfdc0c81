"""Whether a slab has passed an instability that its own change has set off, as buckling is.

The change then holds the stable response too, whose stiffness hides the growth. So the root is held
against the equations as they are linearised at U(a−), with the coefficients of that time.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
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
_STIFFER = 0.1  # One that was at least this share of the root's has merely stiffened.
_HIDDEN = 1e-5  # A search ends once a turned mode can have only this share of its start.
_STEPS = 3, 30  # The least and the most of a search.
_SURE = 30  # A negative eigenvalue is refined until it is so many times its residual.
_PROBE = 1e-3  # The share of the slab's change over which a slope is taken.
_FAINT = 1e-7  # A smaller share of a change, or of a mode, may be rounding.
_OPPOSED = -0.5  # The cosine below which two changes of a component go opposite ways.
_BRIEF = 1e-6  # In a slab of this share, the terms under a derivative tell which sign is stable.
_INFINITE = 1e12  # A larger rate belongs to a field without a time derivative.


class Place(NamedTuple):
    """Where a Jacobian is taken."""

    slab: Residual
    iterate: Iterate


class Stability(NamedTuple):
    # The root or Newton's first step may have passed a singular Jacobian, or they go opposite ways.
    is_doubtful: bool = False
    is_lost: bool = False  # A mode has turned unstable on the way to the root.


def stability(
    newton: Newton, earlier: Residual, origin: Floats, end: Place, floors: Floats
) -> Stability:
    """On the way from `origin` in the `earlier` slab. Changes below `floors` do not count.

    The Jacobians in use must be near the `end`. Collective.
    """
    (residual, root), layout = end, newton.scales.layout
    changes = layout.sizes(root.values - origin)
    start = earlier(values := np.broadcast_to(origin, root.values.shape).copy())
    loaded = start if earlier is residual else residual(values)
    if start is None or loaded is None:
        return Stability()
    way = _Way(newton, Place(earlier, start), end, reciprocal(changes) * (changes > floors))
    if (mode := way.changed_mode(loaded)) is None:
        return Stability()
    point, turned, is_doubtful = newton.jacobians.point, None, False
    newton.linearise(earlier, values)
    with suppress(SolverError):
        moved = replace(earlier, boundary=residual.boundary)
        heading = newton.target(moved, loaded, 1.0, is_exact=True)
        is_doubtful, turned = way.turned_mode(end, mode)
        is_doubtful = is_doubtful or way.is_opposed(heading, root.values)
        is_apart = way.length(heading - root.values) > _MILD
        if is_apart and not is_doubtful and (first := residual(heading)):
            is_doubtful, _ = way.turned_mode(Place(residual, first), mode)
    brief = None if turned is None else way.projected(earlier.shortened(_BRIEF), turned)
    newton.jacobians.renew(*point)
    newton.linearise(residual, None)
    if brief is None or turned is None:
        return Stability(is_doubtful)
    # An eigenvalue may be spurious. A stiff part of its mode can hide growth, but feign none.
    rate = growth(brief, way.projected(residual, turned))
    return Stability(True, bool(from_root(layout.comm, rate > 0)))


class _Way:
    """From `start` to `end`. Components count by their `weights`. Collective throughout."""

    def __init__(self, newton: Newton, start: Place, end: Place, weights: Floats) -> None:
        self._newton, self._start, self._end = newton, start, end
        self._layout, self._weights = newton.scales.layout, weights
        self._scales = self._layout.free * weights[self._layout.fields.component]

    def length(self, values: Floats) -> float:
        return float((self._weights * self._layout.sizes(values)).max())

    def changed_mode(self, loaded: Iterate) -> Floats | None:
        """One in which the Jacobians in use may have turned since the start, if there is any.

        `loaded` has the values of the start in the slab of the end.
        """
        slab, root = self._end

        def missed(change: Floats, load: Floats) -> Floats:
            return self._newton.correction(slab, load - self._product(slab, change))

        change = root.values - loaded.values
        mode = missed(change, loaded.residual - root.residual)
        if self._start.slab is not slab and (load := self._slope(self._start, change)) is not None:
            mode += missed(change, load)
        first, lengths = mode, [self.length(mode)]
        while len(lengths) <= _STEPS[0] or (max(lengths) <= _MILD and math.prod(lengths) > _HIDDEN):
            if not _FAINT < lengths[-1] < np.inf:
                return None
            unit = mode / lengths[-1]
            if (load := self._slope(self._start, unit)) is None:
                return None
            lengths.append(self.length(mode := missed(unit, load)))
        if not (_MILD < max(lengths) < np.inf and lengths[-1]):
            return None
        if max(lengths) < 1 - _STIFFER and self._has_stiffened(mode, math.prod(lengths)):
            return None
        return first / lengths[0] + mode / lengths[-1]  # The powers may have buried a turned mode.

    def is_opposed(self, *ends: Floats) -> bool:
        pair = self._scales * (np.array(ends) - self._start.iterate.values)
        products = np.einsum("isn,jsn->ijn", pair, pair)
        gram = reduced(self._layout.comm, products @ self._layout.components.T)
        is_opposed = gram[0, 1] < _OPPOSED * np.sqrt(gram[0, 0] * gram[1, 1]) - _FAINT
        return bool(from_root(self._layout.comm, is_opposed.any()))

    def turned_mode(self, end: Place, mode: Floats) -> tuple[bool, Floats | None]:
        """Whether J(start)⁻¹ J(end) may be negative in some mode, and that mode if it is certain.

        The Jacobians in use must be those at the start.
        """

        def ratio(direction: Floats) -> Floats | None:
            """From both sides, since a slender body's stretching swamps its bending on one."""
            forth, back = self._slope(end, direction), self._slope(end, -direction)
            if forth is None or back is None:
                return None
            return self._newton.response(self._start.slab, (forth - back) / 2)

        comm, count = self._layout.comm, 0
        for count, (basis, hessenberg) in enumerate(self._arnoldi(ratio, mode), 1):
            values, vectors = linalg.eig(hessenberg[:-1])
            least = values.real.argmin()
            error, value = hessenberg[-1, -1] * abs(vectors[-1, least]), values[least].real
            verdicts = _SURE * error < -value, value > 0 and not _hidden(hessenberg, 0) > _HIDDEN
            # Beside a soft mode the operator is far from normal, and the first values mislead.
            is_ripe = count >= _STEPS[0] or hessenberg[-1, -1] <= _FAINT * abs(value)
            has_turned, is_stable = from_root(comm, np.array(verdicts) & is_ripe)
            if has_turned:
                return True, np.tensordot(from_root(comm, vectors[:, least].real), basis, 1)
            if is_stable:
                return False, None
        return count == _STEPS[1], None

    def projected(self, slab: Residual, mode: Floats) -> Floats:
        """That slab's system, with the Jacobians in use, between the components of `mode`."""
        layout, shares = self._layout, self._weights * self._layout.sizes(mode)
        mode = mode * (shares > _FAINT * shares.max())[layout.fields.component]
        loads = [self._product(slab, own * mode) for own in layout.components]
        tests = slab.interval.rule.weights[:, None] * mode
        return reduced(layout.comm, layout.components @ (tests * loads).sum(axis=1).T)

    def _has_stiffened(self, mode: Floats, share: float) -> bool:
        """Whether that is all. A turned mode can have had at most `share` times its part in `mode`.

        It needs no solve: the preconditioner acts on both Jacobians, and drops out of their ratio.
        """
        slab, images = self._end.slab, []

        def missed(direction: Floats) -> Floats | None:
            if (load := self._slope(self._start, direction)) is None:
                return None
            loads = load, self._product(slab, direction)
            images.append([self._newton.correction(slab, each) for each in loads])
            return images[-1][0] - images[-1][1]

        for basis, hessenberg in self._arnoldi(missed, mode):
            hidden = share * max(_hidden(hessenberg, -1), _hidden(hessenberg, 1))
            if from_root(self._layout.comm, not hidden > _HIDDEN):
                pencil = [[[self._inner(b, i[n]) for i in images] for b in basis] for n in (0, 1)]
                ratios, most = linalg.eigvals(*pencil), 1 + _MILD
                is_within = np.abs(2 * ratios - most - _STIFFER) < most - _STIFFER
                return bool(from_root(self._layout.comm, is_within.all()))
        return False

    def _arnoldi(
        self, operator: Callable[[Floats], Floats | None], first: Floats
    ) -> Iterator[tuple[list[Floats], Floats]]:
        """The basis and the Hessenberg matrix after each step, for as long as they are finite."""
        basis = [first / math.sqrt(self._inner(first, first))]
        hessenberg = np.zeros((_STEPS[1] + 1, _STEPS[1]))
        for count, column in enumerate(hessenberg.T, 1):
            if (vector := operator(basis[-1])) is None:
                return
            for row, known in enumerate(basis):
                column[row] = self._inner(known, vector)
                vector = vector - column[row] * known
            column[count] = math.sqrt(self._inner(vector, vector))
            column[:] = from_root(self._layout.comm, column)
            if not np.isfinite(column).all():
                return
            yield basis, hessenberg[: count + 1, :count]
            if not column[count]:
                return
            basis.append(vector / column[count])

    def _product(self, slab: Residual, direction: Floats) -> Floats:
        """That slab's system, with the Jacobians in use, times `direction`."""
        system = self._newton.jacobians.system(slab.terms, slab.linear)
        return product(system, direction, self._layout.multiply)

    def _slope(self, at: Place, direction: Floats) -> Floats | None:
        """The Jacobian there times `direction`, unless the forms are not finite beside it."""
        if not (length := self.length(direction)) > 0:
            return None
        share = _PROBE / length
        moved = at.slab(at.iterate.values + share * direction)
        return (at.iterate.residual - moved.residual) / share if moved else None

    def _inner(self, one: Floats, other: Floats) -> float:
        return float(reduced(self._layout.comm, np.vdot(self._scales * one, self._scales * other)))


def _hidden(hessenberg: Floats, edge: float) -> float:
    """The most that Arnoldi's first vector has of a mode which lies beyond `edge` of all found.

    Such a mode would have grown by the polynomial of the Ritz values, as the rests have not.
    """
    return float(np.prod(hessenberg.diagonal(-1) / np.abs(linalg.eigvals(hessenberg[:-1]) - edge)))


def growth(holds: Floats, drives: Floats) -> float:
    """The largest real part of a finite λ for which λ `holds` + `drives` is singular."""
    rows = (np.abs(holds) + np.abs(drives)).max(axis=1)
    if not np.isfinite(rows).all():
        return np.inf
    moved = np.flatnonzero(rows)
    holds, drives = (matrix[moved][:, moved] / rows[moved, None] for matrix in (holds, drives))
    rates = linalg.eigvals(-drives, holds) if len(moved) else np.zeros(0)
    return float(rates[np.abs(rates) < _INFINITE].real.max(initial=0.0))
