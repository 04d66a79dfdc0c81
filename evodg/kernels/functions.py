"""Kernels that are the user's own functions."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from evodg.errors import InputError
from evodg.kernels.base import BaseKernel, LagKernel, evaluate
from evodg.kernels.diagonal import core_of_kernel
from evodg.kernels.quadrature import Pieces, integrate
from evodg.runtime.arrays import Floats, Indices
from evodg.temporal.interval import ROUNDING
from evodg.temporal.legendre import gauss, legendre, projection

# At lags below this share of t, the rounding of t − s would show in the moments.
NEAR_DIAGONAL = 1e-3


@dataclass(frozen=True)
class Convolution(LagKernel):
    """f(t − s), for a function f of NumPy arrays.

    f may have kinks and jumps, and at zero a singularity up to r^(−0.999), with logarithms.
    """

    f: Callable[[Floats], Any]

    def __post_init__(self) -> None:
        _check_signature(self.f, "Convolution", ("r",), "For f(t, s), use Kernel(f).")

    def of_lag(self, r: Floats) -> Floats:
        return self.f(r)


@dataclass(frozen=True)
class Kernel(BaseKernel):
    """f(t, s), for a function f of NumPy arrays.

    f may have kinks and jumps, a singularity up to (t − s)^(−0.95) whose exponent may vary, and
    one at s = 0. A function of t − s alone is faster and more accurate as a `Convolution`.
    """

    f: Callable[[Floats, Floats], Any]

    def __post_init__(self) -> None:
        _check_signature(self.f, "Kernel", ("t", "s"), "For f(t − s), use Convolution(f).")

    def sample(self, t: Floats, s: Floats, lag: Floats) -> Floats:
        return evaluate(self.f, np.broadcast_to(t, lag.shape), np.broadcast_to(s, lag.shape))

    def moments(self, pieces: Pieces, degree: int) -> Floats:
        singular = np.abs(pieces.end - pieces.width) <= 1e-14 * pieces.width
        if singular.any():
            t = pieces.t[singular]
            singular[singular] = ~np.isfinite(evaluate(self.f, t, np.zeros_like(t)))
        if not singular.any():
            return self._integrate(pieces, degree)
        # A piece that is singular at s = 0 is halved. Its early half is a convolution's piece on
        # the diagonal, mirrored.
        halved = pieces._replace(width=np.where(singular, pieces.width / 2, pieces.width))
        moments = self._integrate(halved._replace(start=pieces.start or 0.0), degree)
        points, _ = gauss(degree + 1)
        late = projection(degree) @ legendre((1 + points) / 2, degree)
        early = projection(degree) @ legendre((1 - points) / 2, degree)
        for m in np.flatnonzero(singular):
            mirror = Convolution(partial(self._at_time, pieces.t[m]))
            half = halved.take(slice(m, m + 1))
            half = half._replace(lag=np.zeros(1), cuts=pieces.t[m] - pieces.cuts[::-1])
            moments[m] = moments[m] @ late + mirror.moments(half, degree)[0] @ early
        return moments

    def _at_time(self, t: float, s: Floats) -> Floats:
        return self.f(np.full_like(s, t), s)

    def _integrate(self, pieces: Pieces, degree: int) -> Floats:
        diagonal, f = pieces.lag == 0, partial(evaluate, self.f)
        if (start := pieces.start) is None:
            slack = ROUNDING * np.spacing(np.abs(pieces.end) + pieces.width)
            start = (pieces.end - pieces.width + slack).min(initial=np.inf)
        return integrate(
            pieces,
            degree,
            partial(self._sample_panels, pieces, start),
            core=core_of_kernel(f, pieces.t[diagonal], pieces.width[diagonal], start),
            blur=np.abs(pieces.end),
            tolerance=1e-12,
        )

    def _sample_panels(self, pieces: Pieces, start: float, which: Indices, u: Floats) -> Floats:
        t, end = pieces.t[which, None], pieces.end[which, None]
        # Rounding must take s neither to the diagonal nor before the start, where f may not exist.
        s = np.minimum(np.maximum(end - u, start), np.nextafter(t, -np.inf))
        values = evaluate(self.f, np.broadcast_to(t, s.shape), s)
        # Near the diagonal the rounding of s spoils the lag. The panel's own power law leads from
        # the lag that f saw to the one that was meant.
        close = np.flatnonzero(pieces.lag[which] + u[:, 0] < NEAR_DIAGONAL * np.abs(t[:, 0]))
        if len(close):
            seen, meant = t[close] - s[close], pieces.lag[which[close], None] + u[close]
            with np.errstate(all="ignore"):
                growth = np.log(values[close, -1] / values[close, 0])
                power = growth / np.log(seen[:, -1] / seen[:, 0])
                power = np.where(np.abs(power) < 4, power, 0.0)
                values[close] *= (meant / seen) ** power[:, None]
        return values


def _check_signature(f: Any, kind: str, parameters: tuple[str, ...], cure: str) -> None:
    wanted = f"{kind}(f) needs a function f({', '.join(parameters)}) of NumPy arrays"
    if not callable(f):
        raise InputError(f"{wanted}, not {f!r}.")
    if isinstance(f, np.ufunc) and f.nin != len(parameters):
        raise InputError(f"{wanted}, but {f.__name__} takes {f.nin}. {cure}")
    try:
        inspect.signature(f).bind(*parameters)
    except TypeError as error:
        raise InputError(f"{wanted}, but f does not take these arguments. {cure}") from error
    except ValueError:
        pass  # Compiled functions need not have a signature.
