"""A basis in space that all stages and slabs share, and the matrices projected on it."""

import numpy as np
from scipy.linalg import lapack

from evodg.runtime.arrays import Floats
from evodg.runtime.parallel import from_root, reduced
from evodg.solvers.reduced.reach import Reach
from evodg.solvers.system import NotConverged, Operator

Pair = tuple[Floats, Floats]  # A trial vector, and the residual that gave it as a test vector.

_KEPT = 0.6  # A full basis shrinks to this share, by what the solutions have used.
_MEMORY = 0.7  # A slab's solution counts this much less for that with each later one.
_NOISE = 1e-14  # What they have used less than this is rounding.


class Basis:
    """At most `capacity` trial vectors, each with a test vector. Collective throughout.

    One field is tested with the trial vectors, which is best in the energy norm. For several that
    can be singular, as for a saddle point, so they are tested with the residuals that gave the
    trial vectors. That is Arnoldi's method, with a basis that is never thrown away.

    The vectors are not orthogonalised: each comes from a residual that is orthogonal to the rest.
    """

    def __init__(self, capacity: int, worth: int, savings: int, reach: Reach) -> None:
        """A slab may take `worth` iterations on average, and `savings` at most."""
        self.capacity, self.worth, self.reach = capacity, worth, reach
        self.savings = self.credit = savings
        self.size = self.most = self.slabs = 0
        self._trials: Floats = np.zeros((0, 0))

    def attach(self, operator: Operator, rows: Floats, columns: Floats) -> None:
        """Serve `operator`, whose equilibration has these scales. Only the first call counts."""
        if len(self._trials):
            return
        self._operator, self._layout = operator, operator.layout
        self._is_galerkin = len(operator.layout.fields.spaces) == 1
        self._trials = np.zeros((self.capacity, operator.layout.count))
        self._tests = self._trials if self._is_galerkin else np.zeros(self._trials.shape)
        # They take out the units of the equations, by which users may have multiplied them.
        self._weights = rows / columns
        self._matrices = np.zeros((len(operator.matrices), self.capacity, self.capacity))
        # Coordinates of earlier solutions, and in the last rows those of the one under way.
        self._used = np.zeros((operator.stages, self.capacity))

    def retire(self) -> None:
        """Free the vectors. One that has been of use starts again only if it was out of reach."""
        if self.size:
            self.credit = 0 if self.reach.is_met else self.savings
        self.size, self._trials = 0, np.zeros((0, 0))
        self._tests = self._trials

    def returns(self, operator: Operator, guess: Floats) -> bool:
        """Whether it has waited for such a slab."""
        return not self.size and self.credit > 0 and self.reach.is_regained(operator, guess)

    def begin_slab(self) -> None:
        """The corrections from here on add up to a new solution."""
        stages, used, self.slabs = self._operator.stages, self._used, self.slabs + 1
        used[-stages:] /= self._latest()
        used = np.linalg.qr(used, "r") if len(used) > 2 * self.capacity else used
        self._used = np.vstack([_MEMORY * used, np.zeros((stages, self.capacity))])

    def correction(self, residual: Floats, new: Pair | None = None) -> Floats:
        """What the basis can do for `residual`, after a `new` trial and test vector have joined."""
        if new and self.size == self.capacity:
            self._shrink()
        tested = self._extend(*new, residual) if new else self._tested(residual)
        size, stages = self.size, len(residual)
        if not size:
            return np.zeros_like(residual)
        # Terms may have changed by many orders since a vector joined, and pivoting needs one scale.
        lengths = self._lengths()
        scaled = self._matrices[:, :size, :size] / np.outer(lengths, lengths)
        terms = np.tensordot(self._operator.couplings, scaled, (0, 0))
        matrix = terms.transpose(0, 2, 1, 3).reshape(stages * size, -1)
        *_, solution, zero_pivot = lapack.dgesv(matrix, (tested / lengths).ravel())
        own = solution.reshape(stages, size) / lengths * (np.nan if zero_pivot else 1)
        if not np.isfinite(coordinates := from_root(self._layout.comm, own)).all():
            raise NotConverged("the system is singular on the basis")
        self._used[-stages:, :size] += coordinates
        return coordinates @ self._trials[:size]

    def truncate(self, size: int) -> None:
        """Forget the newest vectors."""
        self.size = min(self.size, size)
        self._used[:, self.size :] = 0.0

    def tester(self, trial: Floats, test: Floats) -> Floats:
        """What tests residuals for this pair of vectors."""
        return self._weights * trial if self._is_galerkin else test

    def _tested(self, vectors: Floats) -> Floats:
        vectors = self._weights * vectors if self._is_galerkin else vectors
        return reduced(self._layout.comm, vectors @ self._tests[: self.size].T)

    def _extend(self, trial: Floats, test: Floats, residual: Floats) -> Floats:
        """Add a pair of vectors, and test `residual` in the same pass over the basis."""
        matrices, multiply, new = self._operator.matrices, self._layout.multiply, self.size
        self._tests[new], self._trials[new] = test, trial
        self.size, self.most = new + 1, max(self.most, (new + 1) * (2 - self._is_galerkin))
        test, comm = self.tester(trial, test), self._layout.comm
        forth = [multiply(matrix, trial).copy() for matrix in matrices]
        back = np.array([multiply.apply(matrix.multTranspose, test).copy() for matrix in matrices])
        if self._is_galerkin:
            products = self._tested(np.vstack([back / self._weights, *forth, residual]))
        else:
            rows = reduced(comm, back @ self._trials[: new + 1].T)
            products = np.vstack([rows, self._tested(np.vstack([*forth, residual]))])
        rows, columns, tested = np.split(products, [len(forth), 2 * len(forth)])
        self._matrices[:, : new + 1, new], self._matrices[:, new, : new + 1] = columns, rows
        return tested

    def _lengths(self) -> Floats:
        """Those of the vectors, in the energy of the present system."""
        diagonals = self._matrices.diagonal(axis1=1, axis2=2)[:, : self.size]
        squares = self._operator.weights @ np.abs(diagonals)
        return np.sqrt(squares + (squares == 0))

    def _latest(self) -> float:
        """The size of the latest solution, against which that counts as the others do."""
        latest = self._used[-self._operator.stages :, : self.size] * self._lengths()
        return float(np.abs(latest).max(initial=0.0)) or 1.0

    def _shrink(self) -> None:
        """Keep the directions that the solutions have used most: their principal components."""
        lengths = from_root(self._layout.comm, self._lengths())
        used = self._used * lengths
        used[-self._operator.stages :] /= self._latest()
        _, amounts, directions = np.linalg.svd(used, full_matrices=False)
        amounts, directions = (from_root(self._layout.comm, x) for x in (amounts, directions))
        kept = directions[amounts > _NOISE * amounts[0]][: int(_KEPT * self.capacity)]
        size, mixture = len(kept), kept / lengths
        for vectors in [self._trials] if self._is_galerkin else [self._trials, self._tests]:
            for part in np.array_split(vectors, 16, axis=1):  # No second basis need fit.
                part[:size] = mixture @ part
        self._matrices[:, :size, :size] = mixture @ self._matrices @ mixture.T
        self._used[:, :size] = self._used * lengths @ kept.T
        self.truncate(size)
