"""A better first guess, from how the last guesses went wrong."""

import numpy as np

from evodg.runtime.arrays import Floats, State
from evodg.runtime.parallel import from_root, reduced
from evodg.solvers.layout import Layout

_ORDER = 5


class Predictor:
    """Linear prediction of the difference between solution and guess. Collective throughout.

    The combination of earlier differences that best gives the latest one is moved on by a slab.
    For a smooth solution this gains about two digits, at no product with a matrix.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._differences: list[Floats] = []  # The latest comes first.
        self._gram = np.zeros((0, 0))

    def record(self, difference: Floats) -> None:
        self._differences = [difference, *self._differences[:_ORDER]]
        count = len(self._differences)
        gram = np.empty((count, count))
        gram[1:, 1:] = self._gram[: count - 1, : count - 1]
        products = np.array([np.vdot(difference, other) for other in self._differences])
        gram[0] = gram[:, 0] = reduced(self._layout.comm, products)
        self._gram = gram

    def improve(self, guess: Floats) -> Floats:
        """The guess with the predicted difference, if the past has been predictable."""
        gram = self._gram
        if len(gram) < 2 or not (np.isfinite(gram).all() and gram.diagonal().min() > 1e-250):
            return guess
        shares = from_root(self._layout.comm, np.linalg.lstsq(gram[1:, 1:], gram[1:, 0], 1e-13)[0])
        if shares @ gram[1:, 0] < 0.9 * gram[0, 0]:
            return guess
        improved = guess.copy()
        for share, difference in zip(shares, self._differences, strict=False):
            improved += share * difference
        return improved

    def state(self) -> State:
        return {"differences": np.array(self._differences), "gram": self._gram}

    def restore(self, state: State) -> None:
        self._differences, self._gram = list(state["differences"]), state["gram"]
