"""Names for the array types in signatures."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating]
Complexes = NDArray[np.complexfloating]
Indices = NDArray[np.integer]
Mask = NDArray[np.bool_]

# What a part of a run saves to a checkpoint: plain arrays under names.
State = dict[str, np.ndarray]


def nest(name: str, state: State) -> State:
    """`state` as the part `name` of a larger one."""
    return {f"{name}/{key}": array for key, array in state.items()}


def unnest(name: str, state: State) -> State:
    """The part `name` of `state`."""
    prefix = f"{name}/"
    return {key[len(prefix) :]: array for key, array in state.items() if key.startswith(prefix)}
