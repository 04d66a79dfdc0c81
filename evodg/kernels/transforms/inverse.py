"""A kernel from the user's Laplace transform, accepted only if it transforms back to it.

No time scale is known, so the kernel is tabulated and checked at all of them. Where the check
fails, the transform is searched for poles off the real axis. Those become `Poles`, and the rest
is inverted again.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebval
from scipy.ndimage import binary_dilation, maximum_filter1d

from evodg.errors import InputError, KernelError
from evodg.kernels.base import BaseKernel, LagKernel
from evodg.kernels.diagonal import Core
from evodg.kernels.poles import Poles
from evodg.kernels.transforms.contour import UNSPLIT, Octaves, Transform, contour_points
from evodg.kernels.transforms.modes import Modes
from evodg.kernels.transforms.resonances import poles_near
from evodg.runtime.arrays import Complexes, Floats, Mask
from evodg.temporal.legendre import gauss

_STARTS = 2.0 ** np.arange(-200, 130)  # the octaves of lags, from 6e-61 to 1e39
_FINITE = 1e15  # f may overflow for |s| beyond this or its reciprocal,
_SETTLED = 26  # or once it has been a plain power for so many octaves: eight decades
_TOLERANCE = 1e-10  # of the check, relative to |f| within `_NEIGHBOURS` octaves
_NEIGHBOURS = 3
_ROUNDING = 1e-13  # relative to the terms of a sum
# f's own rounding, relative to f. It must be clean at some scale. Where a difference in it cancels,
# towards s = 0 or ∞, it is checked for as long as it is usable, and has no gap in between.
_CLEAN, _USABLE, _GAP = 1e-12, 1e-7, 1e-4
_SPIKE = 1e3  # rounding changes by less than this factor within two octaves
_MOST_SEARCHES = 8
_DISC = 1 + 0.25 * np.exp(2j * np.pi * (np.arange(48) + 0.5) / 48)


def from_laplace(f: Callable[[Complexes], Any]) -> BaseKernel:
    """The convolution kernel whose Laplace transform is f(s), a function of complex arrays.

    f must decay for large s, and be analytic but for the negative real axis and simple poles with
    Re s ≤ 0. The kernel is transformed back, and refused unless that meets f to 1e-10 at every
    scale, or to f's own rounding. The error in k(r) is typically 1e-15 |f(1/r)| / r.
    """
    if not callable(f):
        raise InputError(f"from_laplace needs a function f(s) of complex arrays, not {f!r:.80}.")
    transform = partial(_evaluate, f)
    with np.errstate(all="ignore"):
        points = contour_points(_STARTS)
        samples = transform(points)
        if not samples.any():
            return Poles([], [])
        finite = _finite_octaves(samples)
        check = _Check(transform, _STARTS[finite])
        modes = Modes.collected([], [])
        for _ in range(_MOST_SEARCHES):
            rest = partial(_without, transform, modes)
            table = Octaves(check.starts, samples[finite] - modes.transform(points[finite]))
            scale = check.highest_failure(table, modes)
            if scale is None:
                break
            residues, poles = poles_near(rest, scale)
            if not len(poles):
                break
            modes = _joined(modes, 2 * residues, poles)
        if scale is not None:
            raise KernelError(
                f"The inverse of f does not transform back to f near |s| = {scale:.1g}. f seems to "
                "have a branch cut or a multiple pole off the real axis, as 1 / sqrt(s² + 1) has, "
                "or a delay exp(−s). Give the kernel against time, as Convolution(k). Or, if a "
                "root of a product made the cut, take the root of each factor."
            )
        if len(modes.poles) and check.is_all_of_it(modes):
            return Poles(*modes)
        inverse = _Inverse(f, rest, table, check.value_at_zero(rest))
    return Poles(*modes) + inverse if len(modes.poles) else inverse


@dataclass(frozen=True, eq=False)
class _Inverse(LagKernel):
    """The inverse of f, without the poles that were found."""

    f: Callable[[Complexes], Any]
    rest: Transform = field(repr=False)
    table: Octaves = field(repr=False)
    at_zero: float = field(repr=False)

    @property
    def _tolerance(self) -> float:
        return UNSPLIT

    def of_lag(self, r: Floats) -> Floats:
        return np.where(r == 0, self.at_zero, self.table.values(r))

    def _core(self, widths: Floats) -> Core:
        return self.table.core(widths)

    def _transform(self, s: Complexes) -> Complexes:
        return self.rest(s)


class _Check:
    """f on the positive real axis, at one point for each octave, with its size and its noise."""

    def __init__(self, f: Transform, starts: Floats) -> None:
        self.starts = starts
        # Not a round number, at which a formula such as (s − 1) / log s may be 0 / 0.
        self._s = s = 1 / (math.sqrt(2) * starts) + 0j
        around = f(s[:, None] * _DISC)
        self._values = f(s)
        self._size = maximum_filter1d(np.abs(around).max(axis=1), 2 * _NEIGHBOURS + 1)
        noise, self._clean, self._trusted = _rounding_of(around)
        # Rounding at short lags adds up in the integral over the longer ones.
        self._noise = np.cumsum(maximum_filter1d(noise, 2 * _NEIGHBOURS + 1))
        if (np.abs(self._values.imag) > self._allowed()).any():
            raise KernelError(
                "f is complex for real s, so its kernel would be complex. f takes s, not ω: in a "
                "formula with the time factor exp(iωt), put s for iω."
            )
        self._refuse_growth()

    def _allowed(self) -> Floats:
        return _TOLERANCE * self._size + 100 * self._noise

    def _far_out(self, values: Complexes) -> tuple[float, float]:
        """The c and a in values ≈ c s^a, for the largest s at which f is clean."""
        s, y = self._s[self._clean].real, values[self._clean].real
        later = min(16, len(s) - 1)
        power = np.log(np.abs(y[0] / y[later])) / np.log(s[0] / s[later])
        power = np.round(power) if abs(power - np.round(power)) < 1e-7 else power
        return float(y[0] / s[0] ** power), float(power)

    def _refuse_growth(self) -> None:
        factor, power = self._far_out(self._values)
        if not power >= 0:
            return
        # Only those digits of the factor that have settled.
        far = (self._values.real / self._s.real**power)[self._clean][:17]
        digits = max(int(-np.log10(np.ptp(far) / abs(factor) + 1e-15)), 1)
        if power == 0:
            part = f"{factor:.{digits}g}"
            cure = (
                "That part is no memory. Subtract it from f, and add that multiple of the term's "
                "form to M1, or to M0 if the term has a derivative."
            )
        elif power == 1:
            part = f"{factor:.{digits}g} s"
            cure = (
                "That part is a time derivative. Subtract it from f, and add "
                f"{factor:.{digits}g} times the term's form to M0."
            )
        else:
            part = f"{factor:.6g} s^{power:.6g}"
            cure = 'Divide f by s, and give Memory derivative="riemann-liouville" or "caputo".'
        raise KernelError(f"f does not decay: for large s it behaves as {part}. {cure}")

    def value_at_zero(self, rest: Transform) -> float:
        """The limit of s f(s)."""
        factor, power = self._far_out(rest(self._s))
        return factor if power == -1 else math.copysign(math.inf, factor) if power > -1 else 0.0

    def is_all_of_it(self, modes: Modes) -> bool:
        misfit = np.abs(self._values - modes.transform(self._s))
        return bool((misfit <= 100 * self._noise + self._rounding(modes)).all())

    def _rounding(self, modes: Modes) -> Floats:
        return _ROUNDING * np.abs(modes.residues / np.subtract.outer(self._s, modes.poles)).sum(1)

    def highest_failure(self, table: Octaves, modes: Modes) -> float | None:
        """The largest s at which the table and the modes are not the inverse of f, if any."""
        s, starts = self._s.real, self.starts
        points, weights = gauss(16)
        lags = np.outer(starts, 1 + points).ravel()
        masses = table.values(lags) * np.outer(starts, weights).ravel()
        inner = table.integral(starts[:1])[0]
        forward = inner + np.exp(-np.outer(s, lags)) @ masses
        misfit = np.abs(forward + modes.transform(self._s) - self._values)
        # The lags below and above the table are missing from that integral.
        misfit -= (abs(inner) + self._size[0]) * s * starts[0]
        misfit[s * starts[-1] < 50] = 0
        # An error that oscillates hides in an integral. It shows between the contours of
        # neighbouring octaves, and in a polynomial that has not converged.
        ends = chebval(np.array([-1.0, 1.0]), table.coefficients)
        jumps = np.append(np.abs(ends[:-1, 1] - ends[1:, 0] / 2), 0)
        misfit = np.max([misfit, jumps, *np.abs(table.coefficients[-2:])], axis=0)
        failed = self._trusted & ~(misfit <= self._allowed() + 100 * self._rounding(modes))
        return float(s[failed][0]) if failed.any() else None


def _rounding_of(around: Complexes) -> tuple[Floats, Mask, Mask]:
    """From f on a circle at each scale: its rounding, and where it is clean, and usable.

    An analytic function has no negative frequencies on a circle. Rounding has all frequencies
    alike, and a smooth function that is not analytic only the lowest.
    """
    spectrum = np.abs(np.fft.fft(around)) / len(_DISC)
    noise, white = spectrum[:, -8:].max(axis=1), spectrum[:, 20:-8].max(axis=1)
    share = noise / np.abs(around).max(axis=1)
    usable = np.maximum.accumulate(share < _USABLE)
    usable &= np.maximum.accumulate(share[::-1] < _USABLE)[::-1]
    edges = binary_dilation(usable) & ~usable
    # A weak pole shows at its own scale only.
    beside = np.maximum(np.roll(share, 2), np.roll(share, -2))
    spikes = share > np.maximum(_SPIKE * beside, _TOLERANCE)
    has_gap = spikes[usable].any() or not (share[usable] < _GAP).all()
    if has_gap or not (share < _CLEAN).any() or (noise > 100 * white)[edges].any():
        raise KernelError(
            "f is not analytic for Re s > 0, so is no transform of a kernel that fades. Look for "
            "a pole there, for abs, real or conj in f, and for single precision. A formula in ω "
            "with the time factor exp(−iωt) needs ω = i s."
        )
    return noise, share < _CLEAN, usable


def _evaluate(f: Callable[[Complexes], Any], s: Complexes) -> Complexes:
    try:
        values = np.asarray(f(s.flatten()))
    except Exception as error:
        raise KernelError(
            f"The transform raised {type(error).__name__}: {error}. It must take complex NumPy "
            "arrays: use np.sqrt for math.sqrt, or wrap it in np.vectorize."
        ) from error
    if values.dtype.kind not in "iufc" or values.shape not in ((), (s.size,)):
        raise KernelError(
            f"The transform must return one number for each of its {s.size} arguments, not an "
            f"array of {values.dtype} with shape {values.shape}."
        )
    return np.broadcast_to(values, s.size).astype(complex).reshape(s.shape)


def _finite_octaves(samples: Complexes) -> slice:
    """The longest run of octaves on whose contours f is finite."""
    broken = np.flatnonzero(~np.r_[False, np.isfinite(samples).all(axis=1), False]) - 1
    longest = np.diff(broken).argmax()
    before, after = broken[longest : longest + 2]
    run = slice(before + 1, after)
    for end, inwards in (before, 1), (after, -1):
        start, values = _STARTS.take(end, mode="clip"), samples[run, 0][::inwards][: _SETTLED + 1]
        growth = values[1:] / values[:-1]
        is_power = len(growth) == _SETTLED and np.allclose(growth, growth[0], rtol=1e-3)
        if start**-inwards < _FINITE and not is_power:
            raise KernelError(
                f"f is not finite near |s| = {1 / start:.1g}. Write it so that it does not "
                "overflow, as with tanh for sinh / cosh and scipy.special.ive for iv. A delay "
                "exp(−s) cannot be inverted: give such a kernel against time, as Convolution(k)."
            )
    return run


def _without(f: Transform, modes: Modes, s: Complexes) -> Complexes:
    return f(s) - modes.transform(s)


def _joined(modes: Modes, residues: Complexes, poles: Complexes) -> Modes:
    for pole in poles[poles.real > _ROUNDING * np.abs(poles)][:1]:
        raise KernelError(
            f"f has a pole at s = {pole:.6g}, so its kernel would grow. Check the sign of the "
            "damping: s stands for iω under the time factor exp(iωt)."
        )
    poles = np.minimum(poles.real, 0) + 1j * poles.imag
    return Modes.collected(np.r_[modes.residues, residues], np.r_[modes.poles, poles])
