"""Python functions of time, as factors of UFL expressions."""

import math
import sys
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy import interpolate
from ufl.algorithms.analysis import extract_type

from evodg.errors import InputError
from evodg.runtime.arrays import Floats
from evodg.runtime.constants import followers, note_read, reads, script_behind

# A time may lie outside the samples by the rounding of single precision, as a share of their span,
# but only by a small share of the nearest gap: logarithmic samples resolve far shorter times.
_OF_SPAN, _OF_GAP = 2e-7, 1e-3
_SHIFTS = "Put shifts into the function: Signal(t, lambda s: f(s - delay))."


class Signal(fem.Constant):
    """A scalar for UFL expressions whose value is `function(t)`. It may stand wherever `time` may.

    `time` is the problem's Constant, and `function` any Python callable from one float to one real
    number. For measured samples take a SciPy interpolant, such as `CubicSpline(times, values)`.
    That is not extrapolated: a run that leaves its samples is an error.
    """

    def __init__(self, time: fem.Constant, function: Callable[[float], Any]) -> None:
        if not is_clock(time):
            raise InputError(
                "The first argument of Signal must be the Constant that stands for t, not "
                f"{time!s:.80}. {_SHIFTS}"
            )
        if not callable(function) or isinstance(function, ufl.core.expr.Expr):
            raise InputError(
                f"The second argument of Signal must be a Python function of t, not "
                f"{function!s:.80}. Pass it without calling it. For samples, pass "
                "scipy.interpolate.CubicSpline(times, values)."
            )
        super().__init__(time.ufl_domain(), np.float64(0))
        self.time, self.function = time, function
        self._clock = time.value  # a view
        self.knots = _knots(function)
        followers(time)[self.count()] = self
        self.update()

    @property
    def value(self) -> Floats:
        """The value at the present time."""
        note_read(self.time, sys._getframe(1))
        if self._updated_at != self._clock:
            self.update()
        self.check()
        return super().value

    @property
    def _cpp_object(self) -> Any:
        # A script's own compiled form or DirichletBC holds only this, and it must keep following.
        if script_behind(sys._getframe(1)):
            vars(self.time).setdefault("_evodg_kept", set()).add(self)
        return self._compiled

    @_cpp_object.setter
    def _cpp_object(self, compiled: Any) -> None:
        self._compiled = compiled

    def __call__(self, t: Any, *more: Any, **options: Any) -> Any:
        """`signal(time)` is the signal itself, and `signal(0.3)` its value then."""
        if isinstance(t, str | tuple | list):  # UFL's restriction to a side, or its evaluation
            return super().__call__(t, *more, **options)
        if t is self.time:
            return self
        if isinstance(t, ufl.core.expr.Expr):
            raise InputError(f"A Signal cannot be called on {t}. {_SHIFTS}")
        return np.vectorize(self.at, otypes=[float])(t)[()]

    def at(self, t: float) -> float:
        """The value at the time t."""
        own = float(t)
        if len(self.knots):
            first, last = self.knots[0], self.knots[-1]
            own = min(max(own, first), last)
            gap = np.ptp(self.knots[:2] if t < first else self.knots[-2:])
            if abs(t - own) > min(_OF_SPAN * (last - first), _OF_GAP * gap):
                raise InputError(
                    f"{self._name} has samples from t = {first:.10g} to {last:.10g}, but is "
                    f"needed at t = {t:.10g}. Check the unit of time, or say what holds outside: "
                    f"Signal(t, lambda s: f(s) if {first:.10g} <= s <= {last:.10g} else 0)."
                )
        # The function may read `time` itself, or another Signal, and that freezes nothing.
        noted = reads(self.time)
        earlier = set(noted)
        before, self._clock[...] = float(self._clock), t
        try:
            result = np.asanyarray(self.function(own))
        except Exception as error:
            raise InputError(
                f"{self._name} failed at t = {t:g}: {type(error).__name__}: {error} "
                "(It is called with one float. Wrap one that needs an array: lambda s: f([s]).)"
            ) from error
        finally:
            self._clock[...] = before
            noted &= earlier
        if result.size != 1 or result.dtype.kind not in "fiub":
            raise InputError(
                f"{self._name} must give one real number, but gives {result!s:.80} at t = {t:g}. "
                "For a vector, multiply by a direction, or take one Signal for each component."
            )
        number = math.nan if np.ma.is_masked(result) else float(result.item())
        if not math.isfinite(number):
            raise InputError(
                f"{self._name} is {number} at t = {t:g}. It must be finite throughout the run."
            )
        return number

    def update(self) -> None:
        """Follow `time`. A failure gives NaN, and waits for `check`: this run may not need it."""
        self._updated_at = float(self._clock)
        self._failure: InputError | None = None
        try:
            super().value[...] = self.at(self._updated_at)
        except InputError as failure:
            super().value[...], self._failure = math.nan, failure.with_traceback(None)

    def check(self) -> None:
        """Raise the failure of the last update."""
        if self._failure is not None:
            raise self._failure

    @property
    def _name(self) -> str:
        name = getattr(self.function, "__name__", type(self.function).__name__)
        if code := getattr(self.function, "__code__", None):
            name += f" ({code.co_filename}, line {code.co_firstlineno})"
        return f"The Signal of {name}"


def is_clock(time: Any) -> bool:
    """Whether `time` can stand for t."""
    return isinstance(time, fem.Constant) and not isinstance(time, Signal) and not time.ufl_shape


def follows(constant: Any, time: fem.Constant | None) -> bool:
    """Whether `constant` is `time`, or a Signal of it."""
    return constant is time or (isinstance(constant, Signal) and constant.time is time)


def constants_in(*values: Any) -> list[fem.Constant]:
    """The Constants in forms, expressions and nested lists of them, oldest first."""
    found: set[fem.Constant] = set()
    for value in values:
        if isinstance(value, ufl.Form | ufl.Integral | ufl.core.expr.Expr):
            found |= set(extract_type(value, ufl.Constant))
        elif isinstance(value, list | tuple) or is_array_of_expressions(value):
            found.update(constants_in(*value))
    return sorted(found, key=lambda constant: constant.count())


def is_array_of_expressions(value: Any) -> bool:
    """Whether `value` is what a UFL scalar times a NumPy array gives."""
    return isinstance(value, np.ndarray) and value.dtype == object and value.ndim > 0


def signals_in(*values: Any) -> list[Signal]:
    return [constant for constant in constants_in(*values) if isinstance(constant, Signal)]


def check_signals(signals: Iterable[Signal]) -> None:
    """Raise if one of them has no value at the present time. Does not communicate."""
    for signal in signals:
        signal.check()


def _knots(function: Any) -> Floats:
    """The knots of a SciPy interpolant, unless it was told what holds beyond them."""
    knots = ()
    if isinstance(function, interpolate.PPoly | interpolate.BPoly):
        knots = () if function.extrapolate == "periodic" else function.x
    elif isinstance(function, interpolate.BSpline):
        inner = function.t[function.k : len(function.t) - function.k]
        knots = () if function.extrapolate == "periodic" else inner
    elif isinstance(function, interpolate.UnivariateSpline):
        knots = function.get_knots() if function.ext in (0, 2) else ()
    elif isinstance(function, interpolate.interp1d):
        knots = function.x if function.bounds_error else ()
    elif isinstance(function, interpolate.BarycentricInterpolator | interpolate.KroghInterpolator):
        knots = function.xi
    return np.unique(np.asarray(knots, dtype=float))
