"""The paper's cheap quadrature for smooth kernels."""

from dataclasses import dataclass

import numpy as np

from evodg.errors import KernelError
from evodg.kernels.base import BaseKernel
from evodg.kernels.quadrature import Pieces
from evodg.runtime.arrays import Floats
from evodg.temporal.legendre import gauss, legendre


@dataclass(frozen=True)
class GaussRule(BaseKernel):
    """`kernel`, with its moments of degree q taken by the (q + 1)-point Gauss rule."""

    kernel: BaseKernel

    @property
    def is_convolution(self) -> bool:
        return self.kernel.is_convolution

    def sample(self, t: Floats, s: Floats, lag: Floats) -> Floats:
        return self.kernel.sample(t, s, lag)

    def moments(self, pieces: Pieces, degree: int) -> Floats:
        points, weights = gauss(degree + 1)
        u = np.outer(pieces.width, 1 - points)
        values = self.sample(pieces.t[:, None], pieces.end[:, None] - u, pieces.lag[:, None] + u)
        diagonal = pieces.t[pieces.lag == 0]
        if not (np.isfinite(values).all() and np.isfinite(self.kernel(diagonal, diagonal)).all()):
            raise KernelError(
                'quadrature="gauss" needs a kernel that is finite for all s ≤ t. Leave the option '
                "out for a singular kernel."
            )
        return pieces.width[:, None] * ((values * weights) @ legendre(points, degree))
