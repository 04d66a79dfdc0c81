"""First guesses for the stages of a nonlinear slab."""

import numpy as np
from scipy import sparse

from evodg.runtime.arrays import Floats
from evodg.runtime.parallel import from_root, reduced
from evodg.scheme.newton.acceptance import Scales
from evodg.scheme.newton.residual import Iterate, Residual
from evodg.solvers.layout import Layout

_STAGES = 18  # More gain little, even on equal steps.
_SUMS = 200  # Random sums of the rows stand for all of them in the fit.
_FINEST = 1e-10  # Weaker combinations are the noise of the solves.


def tamed(layout: Layout, residual: Residual, guess: Floats) -> Floats:
    """An extrapolation, with each component's Taylor series cut where its terms grow."""
    powers = np.vander(residual.interval.rule.nodes, increasing=True)
    terms = np.linalg.solve(powers, guess - residual.before)
    sizes = np.array([layout.sizes(term[None]) for term in terms])
    is_kept = np.ones_like(sizes, dtype=bool)
    # At a crest or an inflection one term is small, so each is held against two.
    for k in range(2, len(sizes)):
        is_kept[k] = is_kept[k - 1] & (sizes[k] <= np.maximum(sizes[k - 1], sizes[k - 2]))
    return guess - powers @ (terms * ~is_kept[:, layout.fields.component])


class EarlierStages:
    """The latest stage values, each with the vectors of all forms. Collective throughout.

    A weighted mean of them has about the same mean of those vectors. So the one that solves a new
    slab best is found without assembly. It is one or two digits nearer than an extrapolation.
    """

    def __init__(self, scales: Scales) -> None:
        self._scales, self._layout, self._count = scales, scales.layout, 0
        self._values = np.empty((_STAGES, self._layout.count))
        self._vectors: dict[str, Floats] = {}
        self._moved: Floats = np.zeros(1)  # by the latest slab, in each field
        random, count = np.random.default_rng(self._layout.first), self._layout.count
        entries = random.choice([-1.0, 1.0], count), random.integers(_SUMS, size=count)
        self._sums = sparse.csc_matrix((*entries, np.arange(count + 1)), (_SUMS, count))

    def record(self, residual: Residual, root: Iterate) -> None:
        assembly, layout = residual.assembly, self._layout
        # M1 stands for all that does not couple the stages, and for the boundary values.
        vectors: dict[str, Floats] = {"M1": residual.rhs - root.residual}
        for name, term in residual.terms.items():
            if term.order:
                whole = root.vectors.get(name, 0.0)
                if name in assembly.linear:
                    whole = whole + layout.multiply(assembly.linear[name], root.values)
                vectors[name] = layout.free * whole
                vectors["M1"] -= term.coupling @ vectors[name]
        vectors["M1"][:, layout.held] = root.values[:, layout.held]
        self._moved = layout.field_sizes(root.values - residual.before)
        places = (self._count + np.arange(len(root.values))) % _STAGES
        self._values[places], self._count = root.values, self._count + len(places)
        for name, own in vectors.items():
            self._vectors.setdefault(name, np.empty_like(self._values))[places] = own

    def improved(self, residual: Residual, guess: Floats) -> Floats:
        """Their best mean for each stage, if it is near `guess`. The scales must be up to date."""
        layout, known = self._layout, min(self._count, _STAGES)
        if known < 2:
            return guess
        rhs = np.where(layout.constrained, residual.boundary, residual.rhs)
        sums, last = self._sums.copy(), (self._count - 1) % _STAGES
        sums.data /= self._rows(residual.before, rhs)

        def summed(vectors: Floats) -> Floats:
            return reduced(layout.comm, [sums @ vector for vector in vectors])

        # The shares add up to one, so the fit is that of the differences to the last stage.
        wanted, matrix = summed(rhs), np.zeros((len(rhs) * _SUMS, len(rhs) * known))
        for name, vectors in self._vectors.items():
            coupling, own = residual.terms[name].coupling, summed(vectors[:known])
            wanted -= np.outer(coupling.sum(axis=1), own[last])
            matrix += np.kron(coupling, (own - own[last]).T)
        shares = np.zeros((len(rhs), known))
        if np.isfinite(matrix).all() and np.isfinite(wanted).all():
            shares.flat = np.linalg.lstsq(matrix, wanted.ravel(), _FINEST)[0]
        shares[:, last] += 1 - shares.sum(axis=1)
        mean = from_root(layout.comm, shares) @ self._values[:known]
        # Further off than a slab has moved, it might lead to another root.
        reach = np.maximum(self._moved, layout.field_sizes(guess - residual.before))
        return mean if (layout.field_sizes(mean - guess) <= reach).all() else guess

    def _rows(self, before: Floats, rhs: Floats) -> Floats:
        """The scale of each row. Without linear terms or values so far, that of its loads."""
        layout, fields = self._layout, self._layout.fields
        sizes = layout.field_sizes(before[None])[fields.field_of]
        rows = np.where(layout.free, self._scales.rows(sizes), sizes[fields.component])
        loads = layout.field_sizes(rhs)[fields.innermost]
        return np.where(np.isfinite(rows) & (rows > 0), rows, np.where(loads > 0, loads, np.inf))
