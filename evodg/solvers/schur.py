"""The basis in which the stages can be solved one or two at a time."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from evodg.runtime.arrays import Floats


@dataclass(frozen=True, eq=False)
class StageBasis:
    """A real Schur basis of one coupling, with each 2 × 2 block in the form [[a, −b], [b, a]].

    Such a block acts as the number a + ib. Unlike eigenvectors, whose condition is 1e6 at
    q = 12, the basis is orthogonal but for one scale in each block.
    """

    vectors: Floats
    inverse: Floats
    blocks: tuple[slice, ...]

    @classmethod
    def of(cls, coupling: Floats) -> "StageBasis":
        form, orthogonal = linalg.schur(coupling)
        scales = np.ones(len(form))
        blocks: list[slice] = []
        i = 0
        while i < len(form):
            width = 1
            if i + 1 < len(form) and form[i + 1, i] != 0:
                ratio = abs(form[i + 1, i] / form[i, i + 1])
                if ratio > 1e8:  # A double real eigenvalue, with the stages in the wrong order.
                    orthogonal[:, [i, i + 1]] = orthogonal[:, [i + 1, i]]
                elif ratio > 1e-8:
                    width, scales[i + 1] = 2, np.sqrt(ratio)
            blocks.append(slice(i, i + width))
            i += width
        return cls(orthogonal * scales, orthogonal.T / scales[:, None], tuple(blocks))

    def transform(self, couplings: Floats) -> Floats:
        return self.inverse @ couplings @ self.vectors


def as_numbers(blocks: Floats) -> np.ndarray:
    """The real or complex numbers nearest to a stack of 1 × 1 or 2 × 2 blocks."""
    if blocks.shape[1] == 1:
        return blocks[:, 0, 0]
    return (blocks[:, 0, 0] + blocks[:, 1, 1] + 1j * (blocks[:, 1, 0] - blocks[:, 0, 1])) / 2


def dominant(couplings: Floats, weights: Floats) -> int:
    """The term that ties the stages together most strongly."""
    stages = couplings.shape[1]
    means = np.trace(couplings, axis1=1, axis2=2) / stages
    ties = np.linalg.norm(couplings - means[:, None, None] * np.eye(stages), axis=(1, 2))
    return int(np.argmax(ties * weights))
