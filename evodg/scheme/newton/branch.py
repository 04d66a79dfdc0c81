"""Which root of a nonlinear slab is the solution: the one that shorter slabs lead to.

A slab that is too long for the growth of the solution has other roots, also beyond a blow-up, and
Newton's method finds these just as well. So a root that shows such growth is found again, along
slabs that lengthen from nearly nothing. That branch ends in a fold before any blow-up.
"""

from contextlib import suppress

import numpy as np

from evodg.runtime.arrays import Floats
from evodg.runtime.parallel import from_root, reduced
from evodg.scheme.newton.iteration import Diverged, Newton
from evodg.scheme.newton.residual import Iterate, Residual

# At a fold the jump is 0.3 / (q + 1) of the slab's change or more, and a growth rate is 1 or more.
_RESOLVED, _SAFE_GROWTH = 0.1, 0.25
_TRIFLE = 1e-8  # A change by this share of the terms of the equations may be rounding.
_SHARES = 8.0 ** -np.arange(1, 13)  # of the slab, among which the branch is taken up.
_NEAR = 0.6  # Roots that differ by less than this share of the change so far are on one branch.
_PATIENCE = 2  # of Newton's method, from a root that should be near.
_FOLD = 1.02  # A branch that cannot be lengthened by this factor has ended.


def is_doubtful(newton: Newton, residual: Residual, root: Iterate) -> bool:
    """Whether the slab is too long for the growth of the solution, so `root` may be another."""
    layout, rule = newton.scales.layout, residual.interval.rule
    change = layout.free * (root.values - residual.before)
    changes, jumps = layout.sizes(change), layout.sizes((rule.at_start @ change)[None])
    is_felt = changes * newton.scales.weights(layout.sizes(root.values)) > _TRIFLE
    is_rough = (is_felt & (len(change) * jumps > _RESOLVED * changes)).any()
    return bool(from_root(layout.comm, is_rough and _grows(newton, residual, root, change)))


def follow(newton: Newton, residual: Residual) -> Iterate:
    """The root at the end of the branch that starts from U(a−). Collective."""
    layout, start = newton.scales.layout, np.tile(residual.before, (len(residual.rhs), 1))
    share, root = _taken_up(newton, residual, start)
    factor, reach, cause = 2.0, layout.sizes(root.values - start), ""
    while share < 1:
        longer = min(factor * share, 1.0)
        slab = residual if longer == 1 else residual.shortened(longer)
        try:
            trial = newton(slab, root.values, patience=_PATIENCE)
            further = np.maximum(reach, layout.sizes(trial.values - start))
            moves = layout.sizes(trial.values - root.values)
            is_felt = moves * newton.scales.weights(layout.sizes(trial.values)) > _TRIFLE
            is_near = not (is_felt & (moves > _NEAR * further)).any()
            if is_near or not is_doubtful(newton, slab, trial):
                share, root, reach, factor = longer, trial, further, min(factor**1.5, 8.0)
                continue
        except Diverged as error:
            cause = f", beyond which {error}"
        factor = (longer / share) ** 0.5
        if factor < _FOLD:
            raise Diverged(f"its equations lose their solution after {share:.0%} of it{cause}")
    return root


def _taken_up(newton: Newton, residual: Residual, start: Floats) -> tuple[float, Iterate]:
    """The longest share of the slab whose root is beyond doubt, and that root."""
    for share in _SHARES[:-1]:
        slab = residual.shortened(share)
        with suppress(Diverged):
            if not is_doubtful(newton, slab, root := newton(slab, start, patience=_PATIENCE)):
                return share, root
    return _SHARES[-1], newton(residual.shortened(_SHARES[-1]), start, is_damped=True)


def _grows(newton: Newton, residual: Residual, root: Iterate, change: Floats) -> bool:
    """Whether the terms that drive `change` count against those that hold the solution in place.

    These are Rayleigh quotients, with the Jacobians and with the secant: for all fields together,
    and for each alone, which no choice of units can hide.
    """
    assembly, layout, terms = residual.assembly, newton.scales.layout, residual.terms
    holding = max(term.order for term in terms.values())
    fields = [layout.fields.innermost == i for i in range(len(layout.fields.spaces))]
    matrices = [(name, [matrix] * len(change)) for name, matrix in assembly.linear.items()]
    matrices += [("M1", [*residual.linear.varying])] if residual.linear.varying else []

    def work(name: str, direction: Floats, vectors: Floats) -> Floats:
        """That of the holding terms and of the others, for each stage."""
        is_holding = terms[name].order == holding
        moduli = np.abs(np.linalg.eigvals(terms[name].coupling))
        factor = np.copysign(
            moduli.min() if is_holding else moduli.max(), terms[name].coupling.trace()
        )
        return np.outer([is_holding, not is_holding], factor * (direction * vectors).sum(axis=1))

    def tangent(direction: Floats, own: list) -> Floats:
        total = np.zeros((2, len(direction)))
        for name, stages in own:
            products = [
                layout.multiply(m, d).copy() for m, d in zip(stages, direction, strict=True)
            ]
            total += work(name, direction, np.array(products))
        return total

    start, times = np.tile(residual.before, (len(change), 1)), residual.interval.data_times
    start = np.where(layout.constrained, root.values, start)
    secant = tangent(change, matrices)
    for name, form in assembly.nonlinear.items():
        secant += work(name, change, root.vectors[name] - form(start, times))
    matrices += newton.jacobians.matrices.items()
    directions = [change, *(change * field for field in fields if len(fields) > 1)]
    works = [secant, *(tangent(direction, matrices) for direction in directions)]
    holds, others = reduced(layout.comm, works).transpose(1, 0, 2)
    # A form such as U − U² under ∂t has a second root too, where its slope has turned.
    has_turned = holding > 0 and (np.sign(holds[0]) * holds[1] < 0).any()
    return bool(has_turned or (-others * np.sign(holds) > _SAFE_GROWTH * np.abs(holds)).any())
