"""The weighted right Radau rule on (0, 1], and the Lagrange basis of its nodes."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike

from evodg.runtime.arrays import Floats
from evodg.temporal.legendre import gauss, projection

MAX_DEGREE = 12
MAX_DECAY = 100.0


@dataclass(frozen=True, eq=False)
class RadauRule:
    """Nodes c_i, weights ω_i and the basis φ_j with φ_j(c_i) = δ_ij. The last node is 1."""

    nodes: Floats
    weights: Floats

    @property
    def degree(self) -> int:
        return len(self.nodes) - 1

    def basis(self, x: ArrayLike) -> Floats:
        """φ_j(x), along a new last axis."""
        return lagrange(self.nodes, x)

    @cached_property
    def at_start(self) -> Floats:
        """φ_j(0)."""
        return self.basis(0.0)

    @cached_property
    def lift(self) -> Floats:
        """φ_i(0) / ω_i, which spreads a jump at 0 over the stages."""
        return self.at_start / self.weights

    @cached_property
    def derivative(self) -> Floats:
        """Ω⁻¹D = φ_j'(c_i) + φ_i(0) φ_j(0) / ω_i: the derivative, with the jump from zero."""
        gaps = self.nodes[:, None] - self.nodes + np.eye(self.degree + 1)
        products = gaps.prod(axis=1)
        slopes = products[:, None] / products / gaps
        slopes -= np.diag(slopes.sum(axis=1))
        return slopes + np.outer(self.lift, self.at_start)

    @cached_property
    def to_legendre(self) -> Floats:
        """Entry [i, n, j] is the n-th Legendre coefficient of φ_j on (0, c_i)."""
        points, _ = gauss(self.degree + 1)
        return projection(self.degree) @ self.basis(np.outer(self.nodes, points))


def lagrange(nodes: Floats, x: ArrayLike) -> Floats:
    """The Lagrange basis of `nodes` at x, along a new last axis."""
    own = np.eye(len(nodes), dtype=bool)
    factors = (np.asarray(x, dtype=float)[..., None, None] - nodes) / (nodes[:, None] - nodes + own)
    return np.where(own, 1.0, factors).prod(axis=-1)


@lru_cache(maxsize=64)
def radau(q: int, decay: float = 0.0) -> RadauRule:
    """The rule with q + 1 nodes that is exact to degree 2q for the weight exp(−2 decay x).

    On a slab of length τ, decay = ρτ.
    """
    x, w = gauss(q + 16 + 8 * math.ceil(decay / 8))
    w = w * np.exp(-2 * decay * x)
    nodes = np.append(_gauss_nodes(x, w * (1 - x), q), 1.0)
    # ∫φ_i² equals ∫φ_i, and has no cancellation where the weight is tiny.
    return RadauRule(nodes, w @ lagrange(nodes, x) ** 2)


def _gauss_nodes(x: Floats, w: Floats, count: int) -> Floats:
    """The Gauss nodes of the discrete measure (x, w), by the Lanczos process."""
    vectors = np.empty((count, len(x)))
    vector = np.sqrt(w)
    for k in range(count):
        for _ in range(2):  # The second pass restores what rounding took from the first.
            vector = vector - (vectors[:k] @ vector) @ vectors[:k]
        vectors[k] = vector / np.linalg.norm(vector)
        vector = x * vectors[k]
    return np.linalg.eigvalsh((vectors * x) @ vectors.T)
