"""A better initial guess, by linear prediction of how the caller's guesses miss."""

import numpy as np

from evodg.runtime.arrays import Floats

_ORDER = 5  # slabs. For waves that gains two to four digits, and more slabs gain little.
_SAMPLE = 500  # unknowns of each rank, to fit the few coefficients.
_FITS = 0.1  # A fit that leaves more than this share of the latest miss predicts nothing.


class Prediction:
    """The misses of the last slabs. Each rank predicts its own part, without communication."""

    def __init__(self) -> None:
        self._misses: list[Floats] = []

    def record(self, miss: Floats) -> None:
        self._misses = [*self._misses[-_ORDER:], miss]

    def improve(self, guess: Floats, scales: Floats) -> None:
        """Move on by a slab the combination of earlier stages that best gives the latest ones."""
        if len(self._misses) < 2 or not guess.size:
            return
        every = max(len(scales) // _SAMPLE, 1)
        sample = np.concatenate([miss[:, ::every] for miss in self._misses]) / scales[::every]
        sample = np.nan_to_num(sample.T, posinf=0, neginf=0)  # No rank may fail alone.
        earlier, latest = sample[:, : -len(guess)], sample[:, -len(guess) :]
        shares = np.linalg.lstsq(earlier, latest, rcond=1e-12)[0]
        if np.abs(earlier @ shares - latest).max() < _FITS * np.abs(latest).max():
            guess += shares.T @ np.concatenate(self._misses[1:])
