"""The paper's norms of a matrix kernel Σ_l k_l(t, s) C_l."""

import math
from collections.abc import Sequence

import numpy as np

from evodg.errors import KernelError
from evodg.kernels.base import BaseKernel
from evodg.kernels.functions import Convolution, Kernel
from evodg.kernels.quadrature import Pieces
from evodg.runtime.arrays import Floats
from evodg.temporal.radau import radau

_SAMPLES = 50_000


class KernelNorms:
    """Norms of |K| = ‖Σ_l |k_l| sizes[l]‖₂, where each of `sizes` is a small square matrix.

    Suprema over time are taken over samples.
    """

    def __init__(
        self, kernels: Sequence[BaseKernel], sizes: Floats, start: float, end: float
    ) -> None:
        self._kernels, self._sizes = kernels, sizes
        self._start, self._end = start, end
        self._is_diagonal = not (sizes * (1 - np.eye(sizes.shape[-1]))).any()

    def continuous(self, rho: float) -> float:
        """The larger of sup_t ∫ |K| e^(−ρ(t − s)) ds and sup_s ∫ |K| e^(−ρ(t − s)) dt."""
        start, end = self._start, self._end
        if all(kernel.is_convolution for kernel in self._kernels):
            return self._over_past(rho)
        # The integral over t is one over the past, with time reversed about a point so far out
        # that the reversal is exact at the smallest lags.
        pivot = 6 * 2.0 ** math.frexp(max(abs(start), abs(end)))[1]
        mirror = Kernel(lambda t, s: self._weighted(pivot - s, pivot - t, t - s, rho))
        return max(self._over_past(rho), _largest_integral(mirror, pivot - end, pivot - start))

    def semidiscrete(self, grid: Floats, q: int, rho: float) -> float:
        """`continuous`, with the integral over t replaced by the Radau rules of the slabs.

        It is infinite for a singular kernel, since s comes arbitrarily close to a stage time.
        """
        lengths = np.diff(grid)
        # Equal steps, to a few digits, share a rule.
        rules = [radau(q, float(f"{rho * length:.9g}")) for length in lengths]
        offsets = lengths[:, None] * [rule.nodes for rule in rules]
        weights = lengths[:, None] * [rule.weights for rule in rules] * np.exp(2 * rho * offsets)
        t, weights = (grid[:-1, None] + offsets).ravel(), weights.ravel()
        # The sum is largest with s at, or just after, a stage time. All the stages of some slabs
        # are tried: the first, the longest, and others all along.
        count = np.clip(_SAMPLES // (len(t) * (q + 1)), 3, len(lengths) + 2)
        slabs = np.append(np.linspace(0, len(lengths) - 1, count).astype(int), lengths.argmax())
        stages = np.unique(slabs[:, None] * (q + 1) + np.arange(q + 1))
        largest = self._over_past(rho)
        for first, s in zip([0, *stages], [grid[0], *t[stages]], strict=True):
            later = t[first:]
            lags = np.maximum(later - s, 0)
            values = self._weighted(later, np.full_like(later, s), lags, rho)
            # A kernel such as sin(r)/r has a limit on the diagonal, but no value.
            values = np.nan_to_num(values, nan=0.0, posinf=np.inf)
            largest = max(largest, float(weights[first:] @ values))
        return largest

    def _over_past(self, rho: float) -> float:
        if all(kernel.is_convolution for kernel in self._kernels):
            of_lag = Convolution(lambda r: self._weighted(r, np.zeros_like(r), r, rho))
            return float(_integrals(of_lag, self._start, np.array([self._end]))[0])
        kernel = Kernel(lambda t, s: self._weighted(t, s, t - s, rho))
        return _largest_integral(kernel, self._start, self._end)

    def _weighted(self, t: Floats, s: Floats, lag: Floats, rho: float) -> Floats:
        values = np.abs([kernel.sample(t, s, lag) for kernel in self._kernels])
        finite = np.isfinite(values).all(axis=0)
        matrices = np.tensordot(np.where(finite, values, 0.0), self._sizes, axes=(0, 0))
        norms = matrices.max(axis=(1, 2)) if self._is_diagonal else _spectral_norms(matrices)
        return np.where(finite, norms * np.exp(-rho * lag), values.sum(axis=0))


def _spectral_norms(matrices: Floats) -> Floats:
    if matrices.shape[1] > 2:
        return np.linalg.norm(matrices, ord=2, axis=(1, 2))
    (a, b), (c, d) = matrices.transpose(1, 2, 0)
    return (np.hypot(a + d, b - c) + np.hypot(a - d, b + c)) / 2


def _integrals(kernel: BaseKernel, start: float, t: Floats) -> Floats:
    """∫ K(t, s) ds from `start` to each t; infinite where that does not exist."""
    try:
        return kernel.moments(Pieces(t, t, np.zeros_like(t), t - start), 0)[:, 0]
    except KernelError:
        return np.full_like(t, np.inf)


def _largest_integral(kernel: BaseKernel, start: float, end: float) -> float:
    low, high, largest = start + (end - start) / 256, end, 0.0
    for count in (33, 9, 9):
        t = np.linspace(low, high, count)
        integrals = _integrals(kernel, start, t)
        best = int(integrals.argmax())
        low, high = t[max(best - 1, 0)], t[min(best + 1, count - 1)]
        largest = max(largest, float(integrals[best]))
    return largest
