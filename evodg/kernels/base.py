"""What all kernels share: values, moments, sums and multiples."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from numbers import Complex, Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from evodg.errors import InputError, KernelError
from evodg.kernels.diagonal import Core, core_of_convolution
from evodg.kernels.quadrature import Pieces, integrate
from evodg.kernels.transforms.forward import transform_by_moments
from evodg.kernels.transforms.modes import Modes
from evodg.runtime.arguments import real_number
from evodg.runtime.arrays import Complexes, Floats


class BaseKernel(ABC):
    """K(t, s) for s ≤ t. Kernels can be scaled, and added to kernels or numbers."""

    # Makes `np.float64(2) * kernel` come here, and not to NumPy.
    __array_ufunc__ = None

    def __call__(self, t: ArrayLike, s: ArrayLike) -> Floats:
        if _is_symbolic(t) or _is_symbolic(s):
            raise InputError(
                "A kernel takes numbers, not a Constant or a UFL expression, whose present value "
                "would be kept for the whole run. In a form, write evodg.Signal(t, lambda t: "
                "kernel(t, s)). For the present value, pass float(t)."
            )
        t, s = np.broadcast_arrays(np.asarray(t, dtype=float), np.asarray(s, dtype=float))
        return self.sample(t, s, t - s)[()]

    @abstractmethod
    def sample(self, t: Floats, s: Floats, lag: Floats) -> Floats:
        """K(t, s) in the shape of `lag`, which is t − s without that difference's rounding."""

    @abstractmethod
    def moments(self, pieces: Pieces, degree: int) -> Floats:
        """∫ K(t, s) P_n(s) ds over each piece, for its Legendre polynomials up to `degree`."""

    def laplace(self, s: ArrayLike) -> Complexes:
        """The Laplace transform ∫ K(r) exp(−s r) dr of a convolution, at complex numbers s.

        The response at the angular frequency ω is `laplace(1j * omega)`.
        """
        if _is_symbolic(s) or np.asarray(s).dtype.kind not in "iufc":
            raise InputError(f"laplace takes real or complex numbers, not {s!r:.80}.")
        points = np.asarray(s, dtype=complex)
        with np.errstate(all="ignore"):
            return self._transform(points.ravel()).reshape(points.shape)[()]

    def _transform(self, s: Complexes) -> Complexes:
        raise InputError(
            "Only a convolution has a Laplace transform. If f depends on t − s alone, give it as "
            "Convolution(f)."
        )

    @property
    def is_convolution(self) -> bool:
        """Whether K depends on t − s alone."""
        return False

    @property
    def exponentials(self) -> tuple[Floats, Floats] | None:
        """The weights and the rates, if this is a known sum of exponentials."""
        return None

    @property
    def modes(self) -> Modes | None:
        """The residues and the poles, if this is a known sum of real or complex exponentials."""
        known = self.exponentials
        return None if known is None else Modes.collected(known[0], -known[1])

    def split_modes(self) -> tuple[Modes, "BaseKernel | None"]:
        """The modes of all parts that have them, and the sum of the other parts, if any."""
        known = [(factor, own) for factor, part in self.parts if (own := part.modes) is not None]
        residues = np.concatenate([[], *(factor * own.residues for factor, own in known)])
        poles = np.concatenate([[], *(own.poles for _, own in known)])
        rest = tuple((factor, part) for factor, part in self.parts if part.modes is None)
        return Modes.collected(residues, poles), Combination(rest) if rest else None

    @property
    def parts(self) -> tuple[tuple[float, "BaseKernel"], ...]:
        """The factors and the kernels of which this one is the sum."""
        return ((1.0, self),)

    def __add__(self, other: Any) -> "BaseKernel":
        if isinstance(other, BaseKernel):
            return Combination(self.parts + other.parts)
        if not _is_real(other):
            return NotImplemented
        return self + other * _One() if other else self

    def __mul__(self, factor: Any) -> "BaseKernel":
        if not _is_real(factor):
            return NotImplemented
        factor = real_number("The factor of a kernel", factor)
        return Combination(tuple((factor * own, kernel) for own, kernel in self.parts))

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> "BaseKernel":
        return -1 * self

    def __sub__(self, other: Any) -> "BaseKernel":
        return self + -other

    def __rsub__(self, other: Any) -> "BaseKernel":
        return -self + other

    def __truediv__(self, divisor: Any) -> "BaseKernel":
        return self * (1 / divisor)


class LagKernel(BaseKernel):
    """A function of the lag r = t − s, which may be weakly singular at r = 0."""

    @abstractmethod
    def of_lag(self, r: Floats) -> Floats:
        """The values at the lags r."""

    @property
    def is_convolution(self) -> bool:
        return True

    def sample(self, t: Floats, s: Floats, lag: Floats) -> Floats:
        return self._values(lag)

    def moments(self, pieces: Pieces, degree: int) -> Floats:
        return integrate(
            pieces,
            degree,
            lambda which, u: self._values(pieces.lag[which, None] + u),
            core=self._core(pieces.width[pieces.lag == 0]),
            blur=np.zeros_like(pieces.lag),
            tolerance=self._tolerance,
        )

    @property
    def _tolerance(self) -> float:
        """Of the moments, relative to ∫|K|."""
        return 3e-14

    def _transform(self, s: Complexes) -> Complexes:
        return transform_by_moments(self.moments, s)

    def _values(self, lag: Floats) -> Floats:
        return evaluate(self.of_lag, lag)

    def _core(self, widths: Floats) -> Core:
        return core_of_convolution(self._values, widths, self._known_cores)

    @cached_property
    def _known_cores(self) -> dict[tuple[float, float], tuple[float, float]]:
        return {}


@dataclass(frozen=True, repr=False)
class _One(LagKernel):
    """The kernel that a number in a sum stands for a multiple of."""

    @property
    def exponentials(self) -> tuple[Floats, Floats]:
        return np.ones(1), np.zeros(1)

    def of_lag(self, r: Floats) -> Floats:
        return np.ones_like(r)

    def moments(self, pieces: Pieces, degree: int) -> Floats:
        return np.outer(pieces.width, np.arange(degree + 1) == 0)

    def _transform(self, s: Complexes) -> Complexes:
        return np.where(s == 0, np.inf, 1 / s)

    def __repr__(self) -> str:
        return "1"


@dataclass(frozen=True, repr=False)
class Combination(BaseKernel):
    """A sum of multiples of kernels. Each part is integrated in its own way."""

    terms: tuple[tuple[float, BaseKernel], ...]

    @property
    def parts(self) -> tuple[tuple[float, BaseKernel], ...]:
        return self.terms

    @property
    def is_convolution(self) -> bool:
        return all(kernel.is_convolution for _, kernel in self.terms)

    @property
    def modes(self) -> Modes | None:
        modes, rest = self.split_modes()
        return modes if rest is None else None

    def sample(self, t: Floats, s: Floats, lag: Floats) -> Floats:
        with np.errstate(invalid="ignore"):
            return np.asarray(sum(c * kernel.sample(t, s, lag) for c, kernel in self.terms))

    def moments(self, pieces: Pieces, degree: int) -> Floats:
        return np.asarray(sum(c * kernel.moments(pieces, degree) for c, kernel in self.terms))

    def _transform(self, s: Complexes) -> Complexes:
        total = np.zeros_like(s)
        for factor, kernel in self.terms:
            # A complex product would make NaN of an infinite value.
            own = kernel._transform(s) if factor else np.zeros_like(s)
            total.real += factor * own.real
            total.imag += factor * own.imag
        return total

    def __repr__(self) -> str:
        return " + ".join(f"{factor:g} * {kernel!r}" for factor, kernel in self.terms)


def finite_numbers(name: str, values: Any, dtype: type = float) -> np.ndarray:
    """A kernel's parameters, as a vector that cannot be changed."""
    wanted = f"{name} must be a sequence of finite numbers, not {values!r:.80}."
    try:
        numbers = np.atleast_1d(values).astype(dtype, casting="same_kind")
    except (TypeError, ValueError) as error:
        raise InputError(wanted) from error
    if numbers.ndim != 1 or not np.isfinite(numbers).all():
        raise InputError(wanted)
    numbers.flags.writeable = False
    return numbers


def _is_real(number: Any) -> bool:
    """Whether this can scale a kernel, or be added to one. A complex number is refused."""
    if isinstance(number, Complex) and not isinstance(number, Real):
        raise InputError(
            f"Kernels are real, and cannot be combined with the complex number {number}. For a "
            "damped oscillation, put the factor on the residues of kernels.Poles. For a complex "
            "equation, take the real and the imaginary part as two fields."
        )
    return isinstance(number, Real)


def _is_symbolic(argument: Any) -> bool:
    """Whether this is, or holds, an object of UFL's. NumPy would take it for a number."""
    if isinstance(argument, list | tuple):
        return any(map(_is_symbolic, argument))
    return hasattr(argument, "ufl_shape")


def evaluate(function: Callable[..., Any], *arguments: Floats) -> Floats:
    """A kernel's function at arrays of one shape, as real numbers that need not be finite."""
    shape, size = arguments[0].shape, arguments[0].size
    if size == 0:
        return np.empty(shape)
    try:
        with np.errstate(all="ignore"):
            # Copies, since the function may work in place.
            values = np.asarray(function(*(argument.flatten() for argument in arguments)))
    except Exception as error:
        raise KernelError(
            f"The kernel raised {type(error).__name__}: {error}. It must take NumPy arrays: use "
            "np.exp for math.exp and np.where for if, or wrap it in np.vectorize."
        ) from error
    if values.dtype.kind not in "fiub" or values.shape not in ((), (size,)):
        raise KernelError(
            f"The kernel must return one real number for each of its {size} arguments, not an "
            f"array of {values.dtype} with shape {values.shape}. A matrix kernel is a list of "
            "Memory terms, one for each entry."
        )
    if values.ndim == 0:
        return np.full(shape, float(values))
    return values.astype(float, copy=False).reshape(shape)
