"""How a field is shown."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from evodg.errors import InputError
from evodg.runtime.arguments import one_of, real_number, whole_number
from evodg.runtime.arrays import Floats


@dataclass(frozen=True)
class Style:
    """The options of `plot` and `animate`, which explain them."""

    component: Any = None
    limits: tuple[float, float] | None = None
    cmap: str | None = None
    title: str = ""
    edges: bool = False
    cut: bool = False
    warp: float = 0.0
    size: tuple[int, int] = (800, 600)

    def __post_init__(self) -> None:
        real_number("warp", self.warp)
        if np.shape(self.size) != (2,) or self.limits is not None and np.shape(self.limits) != (2,):
            raise InputError(f"size and limits must be pairs, not {self.size} and {self.limits}.")
        for pixels in self.size:
            whole_number("size", pixels, at_least=100, at_most=8192)
        if self.limits is not None:
            lower = real_number("The lower limit", self.limits[0])
            real_number("The upper limit", self.limits[1], above=lower)

    @classmethod
    def of(cls, options: dict[str, Any]) -> "Style":
        for name in options:
            one_of("A style option", name, [field.name for field in fields(cls)])
        return cls(**options)

    def for_field(self, name: str, shape: tuple[int, ...]) -> "Style":
        """With `component` as a column of the values, which are padded to 3D, and in the title."""
        if self.component is None:
            return self
        padded = {(2,): (3,), (2, 2): (3, 3), (): (1,)}.get(shape, shape)
        if not isinstance(self.component, tuple | list):
            last = math.prod(padded) - 1
            number = whole_number("component", self.component, at_least=0, at_most=last)
            indices: Any = np.unravel_index(number, padded)
        elif len(self.component) == len(shape) > 0:
            pairs = zip(self.component, shape, strict=True)
            indices = tuple(
                whole_number("component", i, at_least=0, at_most=n - 1) for i, n in pairs
            )
        else:
            raise InputError(f"component={self.component} is no index for the shape {shape}.")
        label = f"{name}[{', '.join(map(str, indices))}]" if padded != (1,) else name
        column = int(np.ravel_multi_index(indices, padded))
        return replace(self, component=column, title=self.title or label)

    def scalars(self, values: Floats) -> Floats:
        """What gives the colour at each node."""
        values = values.reshape(len(values), -1)
        if self.component is not None:
            return values[:, self.component]
        return values[:, 0] if values.shape[1] == 1 else np.linalg.norm(values, axis=1)

    def scaled_to(self, frames: Sequence[Floats]) -> "Style":
        """With limits and colours for these values: symmetric about zero if both signs matter."""
        if self.warp and frames[0].shape[1] != 3:
            raise InputError("warp needs a vector field, such as a displacement.")
        if self.limits is not None:
            low, high = self.limits
        else:
            ranges = np.array([(s.min(), s.max()) for s in map(self.scalars, frames)])
            if not np.isfinite(ranges).all():
                raise InputError(
                    "The field has values that are not finite. Give limits to draw it."
                )
            ranges[abs(ranges) < 1e-6 * abs(ranges).max()] = 0  # rounding makes ugly labels
            low, high = ranges.min(), ranges.max()
        signed = min(-low, high) > 0.05 * (high - low)
        if self.limits is None and (signed or low == high):
            high = max(abs(low), abs(high)) or 1.0
            low = -high
        cmap = self.cmap or ("coolwarm" if signed else "viridis")
        return replace(self, limits=(float(low), float(high)), cmap=cmap)

    def caption(self, name: str, is_scalar: bool, t: float | None) -> str:
        """The title, or else what the colours show, and the time."""
        name = name if is_scalar else f"{name} (magnitude)"
        return (self.title or name) + ("" if t is None else f",  t = {t:.4g}")
