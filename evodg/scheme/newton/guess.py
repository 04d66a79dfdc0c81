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

    A combination of them has about the same combination of those vectors. So the one that solves a
    new slab best is found without assembly. It is one to three digits nearer than an extrapolation.
    """

    def __init__(self, scales: Scales) -> None:
        self._scales, self._layout, self._count = scales, scales.layout, 0
        self._values = np.empty((_STAGES, self._layout.count))
        self._vectors: dict[str, Floats] = {}
        random, count = np.random.default_rng(self._layout.first), self._layout.count
        entries = random.choice([-1.0, 1.0], count), random.integers(_SUMS, size=count)
        self._sums = sparse.csc_matrix((*entries, np.arange(count + 1)), (_SUMS, count))

    def record(self, residual: Residual, root: Iterate) -> None:
        assembly, layout = residual.assembly, self._layout
        # M1 stands for all that does not couple the stages, and for the boundary values.
        vectors: dict[str, Floats] = {"M1": residual.rhs - root.residual}
        for name, term in residual.terms.items():
            if term.order:
                vectors[name] = root.vectors.get(name, np.zeros_like(root.values))
                if name in assembly.linear:
                    vectors[name] = vectors[name] + layout.multiply(
                        assembly.linear[name], root.values
                    )
                vectors[name] = layout.free * vectors[name]
                vectors["M1"] -= term.coupling @ vectors[name]
        vectors["M1"][:, layout.held] = root.values[:, layout.held]
        places = (self._count + np.arange(len(root.values))) % _STAGES
        self._values[places], self._count = root.values, self._count + len(places)
        for name, own in vectors.items():
            self._vectors.setdefault(name, np.empty_like(self._values))[places] = own

    def combined(self, residual: Residual) -> Floats | None:
        """The best combination for each stage. The scales must stand for `residual`."""
        layout, known, stages = self._layout, min(self._count, _STAGES), len(residual.rhs)
        if not known:
            return None
        rhs = np.where(layout.constrained, residual.boundary, residual.rhs)
        sizes = layout.by_field(layout.sizes(residual.before[None]))[layout.fields.field_of]
        rows = np.where(layout.free, self._scales.rows(sizes), sizes[layout.fields.component])
        # Rows without a linear term, and fields that are still zero, go by their right-hand side.
        loads = layout.field_sizes(rhs)[layout.fields.innermost]
        rows = np.where(np.isfinite(rows) & (rows > 0), rows, np.where(loads > 0, loads, np.inf))
        sums = self._sums.copy()
        sums.data /= rows

        def summed(vectors: Floats) -> Floats:
            return reduced(layout.comm, [sums @ vector for vector in vectors])

        matrix = np.sum(
            [
                np.kron(residual.terms[n].coupling, summed(v[:known]).T)
                for n, v in self._vectors.items()
            ],
            axis=0,
        )
        wanted = summed(rhs).ravel()
        is_finite = np.isfinite(matrix).all() and np.isfinite(wanted).all()
        shares = (
            np.linalg.lstsq(matrix, wanted, _FINEST)[0] if is_finite else np.zeros(stages * known)
        )
        return from_root(layout.comm, shares).reshape(stages, known) @ self._values[:known]
