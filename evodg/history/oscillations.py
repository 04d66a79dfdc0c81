"""The past of damped oscillations, as states z_j = ∫ exp(pole_j (end − s)) U(s) ds."""

from collections.abc import Sequence

import numpy as np

from evodg.history.increments import Increment
from evodg.history.rows import Rows
from evodg.kernels.transforms.forward import exponential_moments
from evodg.kernels.transforms.modes import Modes
from evodg.runtime.arrays import Complexes, Floats, State, Vectors
from evodg.temporal.interval import Interval


class Oscillations:
    """Kernel k's history is Re Σ_j residues[k, j] z_j, without any approximation.

    The rows are the real parts of all states, and then the imaginary parts of the complex ones.
    """

    def __init__(self, modes: Sequence[Modes], size: int, start: float) -> None:
        poles = np.unique(np.concatenate([own.poles for own in modes]))
        self.poles = poles[np.argsort(-poles.imag, kind="stable")]
        self._residues = np.array(
            [own.residues @ (own.poles[:, None] == self.poles) for own in modes]
        )
        self._pairs = np.count_nonzero(poles.imag)
        self._end = start
        # The last slabs' moments serve again on a uniform grid.
        self._widths: Floats = np.empty(0)
        self._moments: Complexes = np.empty(0, dtype=complex)
        self.rows = Rows(size)
        self.rows.append(np.zeros((len(poles) + self._pairs, size)))

    @property
    def vectors(self) -> int:
        return self.rows.count

    @property
    def modes(self) -> list[Modes]:
        return [Modes.collected(residues, self.poles) for residues in self._residues]

    def weights(self, interval: Interval, offsets: Floats) -> Floats:
        """What multiplies each row, as [kernel, offset, row]."""
        return self._weights(interval, np.exp(np.outer(offsets, self.poles)))

    def increment(self, interval: Interval) -> Increment:
        """The weights at the stages less those at the start."""
        weights = self._weights(interval, np.expm1(np.outer(interval.offsets, self.poles)))
        return Increment(weights, np.zeros(len(weights)))

    def add(self, ends: Floats, widths: Floats, coefficients: Floats) -> None:
        """Take in the next slabs, which have these rows of Legendre coefficients."""
        if not self.vectors:
            return
        if not np.array_equal(widths, self._widths):
            degree = len(coefficients) // len(ends) - 1
            self._widths, self._moments = (
                widths.copy(),
                exponential_moments(widths, -self.poles, degree),
            )
        gains = self._moments * np.exp(np.outer(ends[-1] - ends, self.poles))[:, :, None]
        gains = gains.transpose(0, 2, 1).reshape(len(coefficients), -1)
        change = self._apart(gains).T @ coefficients
        # Differences of the ends add up to the time that has passed, which widths need not do.
        # And exp would repeat its rounding at every step, however short.
        turn = np.expm1((ends[-1] - self._end) * self.poles)[:, None]
        states, count, pairs = self.rows.matrix, len(self.poles), self._pairs
        change[:count] += turn.real * states[:count]
        change[:pairs] -= turn.imag[:pairs] * states[count:]
        change[count:] += turn.real[:pairs] * states[count:] + turn.imag[:pairs] * states[:pairs]
        states += change
        self._end = ends[-1]

    def state(self) -> State:
        return {
            "states": Vectors(self.rows.matrix),
            "end": np.array(self._end),
            "poles": np.stack([self.poles.real, self.poles.imag]),
            "residues": np.stack([self._residues.real, self._residues.imag]),
        }

    def restore(self, state: State) -> None:
        self.rows.restore(state["states"])
        self.poles = state["poles"][0] + 1j * state["poles"][1]
        self._residues = state["residues"][0] + 1j * state["residues"][1]
        self._pairs, self._end = np.count_nonzero(self.poles.imag), float(state["end"])
        self._widths = np.empty(0)

    def _weights(self, interval: Interval, factors: Complexes) -> Floats:
        now = self._residues * np.exp((interval.start - self._end) * self.poles)
        return self._apart((now[:, None] * factors).conj())

    def _apart(self, numbers: Complexes) -> Floats:
        return np.concatenate([numbers.real, numbers.imag[..., : self._pairs]], axis=-1)
