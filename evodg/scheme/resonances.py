"""Resonances of a kernel that the steps do not resolve.

The moments are exact in any step, but the scheme sees the memory only at the stages. A line that
rings between them is aliased, and under a derivative a passive medium can then gain energy.
"""

import logging
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from evodg.problem.memory import Memory

logger = logging.getLogger(__name__)

_RESOLVED = 1.5  # radians in a step, for each degree. Fast growth was seen from 2 on, at q = 1.
_SHARP = 2  # A line rings if its frequency is this many times its rate of decay.
_FADED = 10  # After so many decay times in one step, nothing is left to alias.


def warn_of_aliasing(
    terms: Sequence[Memory], lengths: ArrayLike, q: int, start: float = 0.0
) -> None:
    """Name each term with a known pole that rings through steps of these lengths."""
    steps, most = np.unique(lengths), _RESOLVED * max(q, 1)
    for index, term in enumerate(terms):
        poles = term.kernel.split_modes()[0].poles
        aliased = [
            pole.imag
            for pole in poles[poles.imag > -_SHARP * poles.real]
            if ((pole.imag * steps > most) & (-pole.real * steps < _FADED)).any()
        ]
        if aliased:
            logger.warning(
                "The steps do not resolve the resonance of memory[%d] at ω = %.3g, so the solution "
                "may be wrong, or grow without cause. Take steps below %.2g, or a higher q, or "
                "replace a line far above your frequencies by its static value.",
                *(index, max(aliased), most / max(aliased)),
            )
