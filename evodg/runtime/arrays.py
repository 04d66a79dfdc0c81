"""Names for the array types in signatures, and for what a run saves."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating]
Complexes = NDArray[np.complexfloating]
Indices = NDArray[np.integer]
Mask = NDArray[np.bool_]

# What a part of a run saves to a checkpoint, under names. All that has an entry for each unknown
# is `Vectors`. The rest are plain arrays, for which those of any one rank can stand.
State = dict[str, Any]


@dataclass(eq=False)
class Vectors:
    """Marks saved values whose last axis is a rank's own unknowns, so that other ranks can resume.

    `restore` gets them back as a plain array, unless they have `held`.

    Attributes:
        values: An array, or a list of like arrays that stand for one with a further axis.
        held: The unknowns that they cover, if that need not be all.
        is_assembled: Whether they are values of a linear form, and not coefficients of a field.
        is_spare: Whether the array is all of a flat `base` that one taker may keep as its own.
        space: The checkpoint's numbering of their space, if that is not the problem's.
    """

    values: Floats | Sequence[Floats]
    held: Mask | None = None
    is_assembled: bool = False
    is_spare: bool = False
    space: Any = None

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        return np.array(self.values, dtype) if copy else np.asarray(self.values, dtype)

    def __len__(self) -> int:
        return len(self.values)


def nest(name: str, state: State) -> State:
    """`state` as the part `name` of a larger one."""
    return {f"{name}/{key}": array for key, array in state.items()}


def unnest(name: str, state: State) -> State:
    """The part `name` of `state`."""
    prefix = f"{name}/"
    return {key[len(prefix) :]: array for key, array in state.items() if key.startswith(prefix)}
