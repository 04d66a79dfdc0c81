"""The paper's norms of a matrix kernel Σ_l k_l(t, s) C_l."""

import math
from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from evodg.kernels.base import BaseKernel, Combination
from evodg.kernels.functions import Convolution, Kernel
from evodg.kernels.scanning.confined import Confined, Span
from evodg.kernels.scanning.suprema import Supremum, integrals, peaks_of, united
from evodg.kernels.scanning.survey import nodes
from evodg.runtime.arrays import Floats
from evodg.temporal.radau import radau

_SAMPLES = 50_000
# So many of a convolution's peaks are each laid on stage times.
_PEAKS = 8


class KernelNorms:
    """Norms of |K| = ‖Σ_l |k_l| sizes[l]‖₂, where each of `sizes` is a small square matrix.

    Suprema over time are taken over samples, and over the peaks that a scan finds. The `grid`, if
    it is known, says how narrow these may be.
    """

    def __init__(
        self,
        kernels: Sequence[BaseKernel],
        sizes: Floats,
        start: float,
        end: float,
        grid: Floats | None = None,
    ) -> None:
        self._span = Span(start, end, grid)
        self._kernels = [Confined(kernel, self._span) for kernel in kernels]
        self._sizes = sizes
        self._is_diagonal = not (sizes * (1 - np.eye(sizes.shape[-1]))).any()
        self._is_convolution = all(kernel.is_convolution for kernel in kernels)
        self._cuts = united([kernel.cuts for kernel in self._kernels])
        # The integral over t is one over the past, with time reversed about a point so far out
        # that the reversal is exact at the smallest lags.
        self._pivot = pivot = 6 * 2.0 ** math.frexp(max(abs(start), abs(end)))[1]
        mirror = Span(pivot - end, pivot - start, None if grid is None else np.unique(pivot - grid))
        self._past = Supremum(self._kernels, self._weighted)
        self._future = Supremum(
            [Confined(self._mirrored(kernel), mirror) for kernel in self._kernels],
            lambda t, s, lag, rho: self._weighted(pivot - s, pivot - t, lag, rho),
        )

    def continuous(self, rho: float) -> float:
        """The larger of sup_t ∫ |K| e^(−ρ(t − s)) ds and sup_s ∫ |K| e^(−ρ(t − s)) dt."""
        if self._is_convolution:
            return self._over_past(rho)
        return max(self._over_past(rho), self._future(rho, self._reversed(self._peaks)))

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
        sources = np.concatenate([grid[:1], t[stages], self._likely_sources(t, weights)])
        for first, s in zip(np.searchsorted(t, sources), sources, strict=True):
            later = t[first:]
            lags = np.maximum(later - s, 0)
            values = self._weighted(later, np.full_like(later, s), lags, rho)
            # A kernel such as sin(r)/r has a limit on the diagonal, but no value.
            values = np.nan_to_num(values, nan=0.0, posinf=np.inf)
            largest = max(largest, float(weights[first:] @ values))
        return largest

    @cached_property
    def _peaks(self) -> Floats:
        """The times t and s at which the kernel peaks, and the peaks' widths.

        A ridge along either makes a peak of both integrals.
        """
        return np.vstack([self._past.peaks, self._reversed(self._future.peaks)])

    def _likely_sources(self, t: Floats, weights: Floats) -> Floats:
        """The s from which the stage times t may meet narrow peaks."""
        if not self._is_convolution:
            sources = self._peaks[:, 0]
        elif len(self._cuts):
            ends = [self._cuts[0] / 2], self._cuts, [self._span.length]
            lags = nodes(np.concatenate(ends))
            peaks = peaks_of(lags, self._weighted(lags, np.zeros_like(lags), lags, 0.0))
            highest = peaks[np.argsort(-peaks[:, 2])[:_PEAKS], 0]
            # Each is put on the heaviest stage that it can reach.
            reached = t - highest[:, None] >= self._span.start
            sources = t[(reached * weights).argmax(axis=1)] - highest
        else:
            sources = np.empty(0)
        return np.clip(sources, self._span.start, t[-1])

    def _over_past(self, rho: float) -> float:
        if not self._is_convolution:
            return self._past(rho, self._peaks)
        of_lag = Convolution(lambda r: self._weighted(r, np.zeros_like(r), r, rho))
        return integrals(of_lag, self._span.start, np.array([self._span.end]), [self._cuts]).item()

    def _reversed(self, peaks: Floats) -> Floats:
        return np.column_stack([self._pivot - peaks[:, 0], peaks[:, 1]])

    def _mirrored(self, kernel: Confined) -> BaseKernel:
        """`kernel` with time reversed, which leaves its convolutions as they are."""

        def mirror(part: BaseKernel, t: Floats, s: Floats) -> Floats:
            return Confined(part, self._span).sample(self._pivot - s, self._pivot - t, t - s)

        parts = [
            (c, k if k.is_convolution else Kernel(partial(mirror, k))) for c, k in kernel.parts
        ]
        return Combination(tuple(parts))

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
