"""Checks of scalar arguments, with messages that quote the bad value."""

import difflib
import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

from evodg.errors import InputError


def real_number(
    name: str,
    value: Any,
    *,
    above: float = -math.inf,
    at_least: float = -math.inf,
    below: float = math.inf,
    at_most: float = math.inf,
) -> float:
    """`value` as a finite float within the bounds."""
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if above < number < below and at_least <= number <= at_most:
            return number
    bounds = {">": above, ">=": at_least, "<": below, "<=": at_most}
    wanted = " and".join(f" {sign} {x:g}" for sign, x in bounds.items() if math.isfinite(x))
    raise InputError(f"{name} must be a finite number{wanted}, not {value!r}.")


def whole_number(name: str, value: Any, *, at_least: int, at_most: float = math.inf) -> int:
    """`value` as an int within the bounds."""
    whole = isinstance(value, Integral) and not isinstance(value, bool)
    if whole and at_least <= int(value) <= at_most:
        return int(value)
    wanted = f"from {at_least} to {at_most}" if math.isfinite(at_most) else f">= {at_least}"
    raise InputError(f"{name} must be an integer {wanted}, not {value!r}.")


def one_of(name: str, value: Any, choices: Collection[str | None]) -> None:
    """Refuse a `value` that is not among `choices`."""
    if isinstance(value, str | None) and value in choices:
        return
    close = difflib.get_close_matches(str(value).lower(), [c for c in choices if c], n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.{hint}")
