"""Whether a slab has passed an instability that its own change has set off, as buckling is.

The change then holds the stable response too, whose stiffness hides the growth. So the root is held
against the equations as they are linearised at U(a−).
"""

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
_PROBE = 1e-3  # The share of the slab's change over which a slope is taken.
_FAINT = 1e-7  # A smaller share of a change, or of a mode, may be rounding.
_OPPOSED = -0.5  # The cosine below which two changes of a component go opposite ways.
_BRIEF = 1e-3  # In a slab of this share, the terms under a derivative tell which sign is stable.
_INFINITE = 1e12  # A larger rate belongs to a field without a time derivative.


class Stability(NamedTuple):
    is_reversed: bool = False  # Some component ends on the other side than it set out for.
    is_lost: bool = False  # A mode that was stable at U(a−) is unstable at the root.


def stability(newton: Newton, residual: Residual, root: Iterate, floors: Floats) -> Stability:
    """Changes below `floors` do not count. The Jacobians must be near `root`. Collective."""
    layout, jacobians = newton.scales.layout, newton.jacobians
    start = residual(np.tile(residual.before, (len(root.values), 1)))
    changes = layout.sizes(root.values - residual.before)
    weights = reciprocal(changes) * (changes > floors)
    if start is None or (mode := _changed_mode(newton, residual, start, root, weights)) is None:
        return Stability()
    point, at_root, is_reversed = jacobians.point, _projected(newton, residual, mode), False
    newton.linearise(residual, start.values)
    at_start = (_projected(newton, slab, mode) for slab in (residual, residual.shortened(_BRIEF)))
    is_lost = min(growth(own, at_root) for own in at_start) > 0
    with suppress(SolverError):
        pair = np.array([newton.target(residual, start, 1.0, is_exact=True), root.values])
        pair = layout.free * (pair - residual.before) * weights[layout.fields.component]
        gram = reduced(layout.comm, np.einsum("isn,jsn->ijn", pair, pair) @ layout.components.T)
        is_reversed = (gram[0, 1] < _OPPOSED * np.sqrt(gram[0, 0] * gram[1, 1]) - _FAINT).any()
    jacobians.renew(*point)
    newton.linearise(residual, None)
    return Stability(*map(bool, from_root(layout.comm, np.array([is_reversed, is_lost]))))


def _changed_mode(
    newton: Newton, residual: Residual, start: Iterate, root: Iterate, weights: Floats
) -> Floats | None:
    """That in which the Jacobian has changed most, if by much."""
    layout, system = newton.scales.layout, newton.jacobians.system(residual.terms, residual.linear)

    def missed(end: Iterate) -> Floats:
        """What the Jacobians make of the way from `start` to `end`, less that way."""
        slope = product(system, end.values - start.values, layout.multiply)
        return newton.correction(residual, start.residual - end.residual - slope)

    def length(values: Floats) -> float:
        return float((weights * layout.sizes(values)).max())

    mode = missed(root)
    lengths = [length(mode)]
    for _ in range(_POWERS):
        if not _FAINT < lengths[-1] < np.inf:
            return None
        if (probe := residual(start.values + _PROBE / lengths[-1] * mode)) is None:
            return None
        lengths.append(length(mode := missed(probe) / _PROBE))
    if not _MILD < max(lengths) < np.inf:
        return None
    shares = weights * layout.sizes(mode)
    return mode * (shares > _FAINT * shares.max())[layout.fields.component]


def _projected(newton: Newton, slab: Residual, mode: Floats) -> Floats:
    """The slab's Jacobian between the components of `mode`."""
    layout, system = newton.scales.layout, newton.jacobians.system(slab.terms, slab.linear)
    tests = slab.interval.rule.weights[:, None] * mode
    columns = [tests * product(system, own * mode, layout.multiply) for own in layout.components]
    return reduced(layout.comm, layout.components @ np.sum(columns, axis=1).T)


def growth(holds: Floats, drives: Floats) -> float:
    """The largest real part of a finite λ for which λ `holds` + `drives` is singular."""
    rows = (np.abs(holds) + np.abs(drives)).max(axis=1)
    if not np.isfinite(rows).all():
        return np.inf
    moved = np.flatnonzero(rows)
    holds, drives = (matrix[moved][:, moved] / rows[moved, None] for matrix in (holds, drives))
    rates = linalg.eigvals(-drives, holds) if len(moved) else np.zeros(0)
    return float(rates[np.abs(rates) < _INFINITE].real.max(initial=0.0))
