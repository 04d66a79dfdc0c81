"""Which root of a nonlinear slab is the solution: the one that shorter slabs lead to.

A slab that is too long for the growth of the solution has other roots, also beyond a blow-up, and
Newton's method finds these just as well. So a root that shows such growth is found again, along
slabs that lengthen from nearly nothing. That branch ends in a fold before any blow-up.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
from petsc4py import PETSc

from evodg.errors import SolverError
from evodg.runtime.arrays import Floats
from evodg.runtime.parallel import anywhere, from_root, reduced
from evodg.scheme.equations import Term
from evodg.scheme.newton.iteration import Diverged, Newton
from evodg.scheme.newton.residual import Iterate, Residual
from evodg.scheme.newton.stability import Place, Stability, growth, stability
from evodg.solvers.preconditioners.scaling import reciprocal

# At a fold the jump is 0.3 / (q + 1) of the slab's change or more, and a growth rate is 1 or more.
_RESOLVED, _SAFE_GROWTH = 0.1, 0.25
_DAMPED_GROWTH = 2  # At such a rate the scheme holds back what should grow.
_LOCAL_GROWTH = 0.75  # A row's own rate is no mean over a region, and needs less of a margin.
_LOCAL = 1e-3  # A row whose change is below this share of the largest is not looked at by itself.
_BALANCED = 0.5  # A component that others balance to this share, as in bending, has no sign.
_TRIFLE = 1e-8  # A change by this share of the terms of the equations may be rounding.
_CLEAR = 100  # So may one of up to so many times the noise of the forms.
_SHARES = 8.0 ** -np.arange(1, 13)  # of the slab, among which the branch is taken up.
_NEAR = 0.6  # Roots that differ by less than this share of the change so far are on one branch.
_PATIENCE = 2, 6  # of Newton's method from a root that should be near, and in a sharp bend,
_SHARP = 1.03  # where the slab lengthens by less than this factor.
_FOLD = 1.005  # A branch that cannot be lengthened by this factor has ended,
_KNEE = 1 + 1e-6  # or by this one, with other roots beyond: a disturbance of 1e-7 bends it so much.
_TRIALS = 1000  # So that even a branch of endless bends is given up.
_RETREAT = 1 / 3  # The power of a factor that has failed, which is tried next.


def is_doubtful(newton: Newton, residual: Residual, root: Iterate, is_far: bool = False) -> bool:
    """Whether the slab is too long for the growth of the solution, so `root` may be another.

    `is_far` says that the Jacobians in use may be far from those at `root`.
    """
    layout, rule = newton.scales.layout, residual.interval.rule
    change, floors = layout.free * (root.values - residual.before), None
    for part in (shares * change for shares in _parts(newton, residual, root)):
        changes, jumps = layout.sizes(part), layout.sizes((rule.at_start @ part)[None])
        is_rough = len(part) * jumps > _RESOLVED * changes
        if not from_root(layout.comm, is_rough.any()):
            continue
        if is_far:
            newton.linearise(residual, root.values)
        noise, trifle = floors = floors or _floors(newton, residual, root)
        part = part * (changes > noise)[layout.fields.component]
        is_rough &= changes > np.maximum(noise, trifle)
        if from_root(layout.comm, is_rough.any()):
            rate, _ = _rates(newton, residual, root, part)
            if rate > _SAFE_GROWTH:
                return True
    if floors is None or residual.is_static:
        return False
    return _since_start(newton, residual, root, floors).is_doubtful


def is_unstable(newton: Newton, residual: Residual, root: Iterate) -> bool:
    """Whether `root` has stayed beside a state that the solution would have left."""
    layout, floors = newton.scales.layout, _floors(newton, residual, root)
    change = layout.free * (root.values - residual.before)
    change *= (layout.sizes(change) > np.maximum(*floors))[layout.fields.component]
    _, rate = _rates(newton, residual, root, change)
    return rate > _DAMPED_GROWTH or _since_start(newton, residual, root, floors).is_lost


def _since_start(
    newton: Newton, residual: Residual, root: Iterate, floors: tuple[Floats, Floats]
) -> Stability:
    end = Place(residual, root)
    return stability(newton, residual.as_before(), residual.before, end, np.maximum(*floors))


def _floors(newton: Newton, residual: Residual, root: Iterate) -> tuple[Floats, Floats]:
    """For each component, the change that may be the forms' noise, and that which is a trifle."""
    weights = newton.scales.weights(newton.scales.layout.sizes(root.values))
    return _CLEAR * newton.blur(residual, root), _TRIFLE / weights


def _parts(newton: Newton, residual: Residual, root: Iterate) -> Iterator[Floats | float]:
    """Weights for all rows, and then for those that grow, which a larger change may hide."""
    yield 1.0
    layout, assembly, terms = newton.scales.layout, residual.assembly, residual.terms
    change = layout.free * (root.values - residual.before)
    jumps = len(change) * np.abs(residual.interval.rule.at_start @ change)
    least = _LOCAL * layout.sizes(change)[layout.fields.component]
    if not anywhere(layout.comm, (jumps > _RESOLVED * np.maximum(abs(change).max(0), least)).any()):
        return
    # Each row's own secant. The sums over a component leave out diffusion.
    holding, powers = max(term.order for term in terms.values()), np.zeros((2, layout.count))
    start = np.where(layout.constrained, root.values, residual.before)
    for name, term in terms.items():
        vectors = np.zeros_like(change)
        if (matrix := assembly.linear.get(name)) is not None:
            vectors += change * sum(own * layout.multiply(matrix, own) for own in layout.components)
        if form := assembly.nonlinear.get(name):
            vectors += root.vectors[name] - form(start, residual.interval.data_times)
        powers[int(term.order != holding)] += _number(term, holding) * (change * vectors).sum(0)
    rates = np.nan_to_num(-powers[1] * reciprocal(powers[0]))
    shares = np.clip((rates - _LOCAL_GROWTH) / (1 - _LOCAL_GROWTH), 0, 1)
    if anywhere(layout.comm, shares.any()):
        yield shares


def _number(term: Term, holding: int) -> float:
    """One for its coupling: the least if it holds U in place, and the most if it drives it."""
    moduli = np.abs(np.linalg.eigvals(term.coupling))
    return np.copysign(
        moduli.min() if term.order == holding else moduli.max(), term.coupling.trace()
    )


def follow(newton: Newton, residual: Residual) -> Iterate:
    """The root at the end of the branch that starts from U(a−). Collective."""
    layout, start = newton.scales.layout, np.tile(residual.before, (len(residual.rhs), 1))
    share, root = _taken_up(newton, residual, start)
    factor, reach, cause = 2.0, np.abs(root.values - start), ""
    finest, shorter = _FOLD, residual.shortened(share)
    for _ in range(_TRIALS):
        if share == 1:
            return root
        longer = min(factor * share, 1.0)
        slab = residual if longer == 1 else residual.shortened(longer)
        try:
            trial = newton(slab, root.values, patience=_PATIENCE[int(longer < _SHARP * share)])
            further, end = np.maximum(reach, np.abs(trial.values - start)), Place(slab, trial)
            least, is_near = np.maximum(*_floors(newton, slab, trial)), True
            for shares in _parts(newton, slab, trial):
                moves = layout.sizes(shares * (trial.values - root.values))
                near = _NEAR * layout.sizes(shares * further)
                is_near &= not (moves > np.maximum(least, near)).any()
            # Without any disturbance a branch goes straight through the point where it divides.
            is_last = is_near and (longer / share) ** _RETREAT < _KNEE
            # A mode may turn by the change of the values, or by the greater length alone.
            ways = (stability(newton, own, root.values, end, least) for own in (slab, shorter))
            if (is_near or not is_doubtful(newton, slab, trial)) and (
                is_last or not any(way.is_doubtful for way in ways)
            ):
                share, root, reach, factor = longer, trial, further, min(factor**1.5, 8.0)
                shorter = slab
                continue
            finest = _KNEE
        except SolverError as error:
            cause = f", beyond which {error}" if isinstance(error, Diverged) else cause
        factor = (longer / share) ** _RETREAT
        if factor < finest:
            break
    raise Diverged(f"its equations lose their solution after {share:.0%} of it{cause}")


def _taken_up(newton: Newton, residual: Residual, start: Floats) -> tuple[float, Iterate]:
    """The longest share of the slab whose root is beyond doubt, and that root."""
    for share in _SHARES[:-1]:
        slab = residual.shortened(share)
        with suppress(SolverError):
            if not is_doubtful(newton, slab, root := newton(slab, start, patience=_PATIENCE[0])):
                return share, root
    return _SHARES[-1], newton(residual.shortened(_SHARES[-1]), start, is_damped=True, is_last=True)


def _rates(newton: Newton, residual: Residual, root: Iterate, change: Floats) -> list[float]:
    """How fast the other terms drive `change` against those that hold U in place.

    The equations are projected on the change of each component, with their Jacobians and with their
    secants. The eigenvalues of that are rates of growth times the step, in any units. Returns the
    largest of all, and that of the Jacobians at the slab's end.
    """
    assembly, layout, terms = residual.assembly, newton.scales.layout, residual.terms
    holding, components = max(term.order for term in terms.values()), layout.components

    def projected(name: str, vectors: Floats) -> Floats:
        """As [whether the term drives, stage, component], with one number for its coupling."""
        factor, holds = _number(terms[name], holding), terms[name].order == holding
        return np.multiply.outer([holds, not holds], factor * (change * vectors) @ components.T)

    def slopes(name: str, matrices: Sequence[PETSc.Mat]) -> Floats:
        """The same, with a last axis for the component that it acts on."""
        pairs = list(zip(matrices, change, strict=True))
        products = ([layout.multiply(m, own * d).copy() for m, d in pairs] for own in components)
        return np.stack([projected(name, np.array(each)) for each in products], axis=-1)

    start, times = root.values - change, residual.interval.data_times
    linear = np.zeros((2, len(change), len(components), len(components)))
    for name, matrix in assembly.linear.items():
        linear += slopes(name, [matrix] * len(change))
    if residual.linear.varying:
        linear += slopes("M1", residual.linear.varying)
    both = reduced(layout.comm, [linear, linear])
    first_half = both[0].sum(axis=-1) / 2
    for name, form in assembly.nonlinear.items():
        tangent = reduced(layout.comm, slopes(name, newton.jacobians.matrices[name]))
        difference = root.vectors[name] - (at_start := form(start, times))
        if terms[name].order == holding > 0:
            halfway = projected(name, form(start + change / 2, times) - at_start)
            first_half += np.nan_to_num(reduced(layout.comm, halfway))
        gap = np.nan_to_num(reduced(layout.comm, projected(name, difference))) - tangent.sum(
            axis=-1
        )
        # The secant's excess goes to the components in proportion to their part in the slope.
        parts = np.abs(tangent) + np.eye(len(components)) * ~tangent.any(axis=-1, keepdims=True)
        both += [tangent, tangent + gap[..., None] * parts / parts.sum(axis=-1, keepdims=True)]
    # A form such as U − U² under ∂t has a second root too, where its slope has turned. One such
    # as U³ − U may have turned back again, and shows it halfway.
    signs = np.sign(np.diagonal(both[:, 0], axis1=-2, axis2=-1))
    whole, others = both[1, 0].sum(axis=-1), np.abs(both[1, 0]) * (1 - np.eye(len(components)))
    whole *= np.abs(whole) > _BALANCED * others.sum(axis=-1)
    has_turned = (signs[0] * signs[1] < 0) | (np.sign(first_half[0]) * whole < 0)
    rates = np.array([list(map(growth, holds, drives)) for holds, drives in both])
    most = np.inf if holding > 0 and has_turned.any() else rates.max()
    return from_root(layout.comm, [most, np.nan_to_num(rates[0, -1], posinf=0.0)]).tolist()
