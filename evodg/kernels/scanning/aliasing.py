"""What equal steps make of a kernel that rings between their stages.

Both measures count time in steps, and take the term with the weight that it has in its equation.
"""

import math
from typing import NamedTuple

import numpy as np

from evodg.kernels.base import BaseKernel
from evodg.kernels.quadrature import Pieces
from evodg.kernels.transforms.forward import exponential_moments
from evodg.kernels.transforms.modes import Modes
from evodg.runtime.arrays import Floats, Indices
from evodg.temporal.radau import RadauRule

_EVENTS = 4  # So many slabs may hold a singular start, a kink or an echo, which do not ring.
_WINDOW = 8  # Slabs that are looked at in each doubling of the lag.
_WEAKEST = 1e-2  # Models are weakened until the term has this share of the inertia's weight,
_STRENGTHS = 3  # with so many models in a decade,
_MOST_STRENGTHS = 10
# and are those of waves that turn by so many radians in a step, for each stage.
_TURNS = np.append(0.0, np.geomspace(0.03, 10, 16))
_LEAST_INERTIA = 1e-6  # of the other terms. It stands in for none, and keeps a model an ODE.


class Model(NamedTuple):
    """inertia u′ + stiffness u + weight K ∗ u = 0, perhaps with the memory under the derivative."""

    inertia: float
    stiffness: float
    weight: float
    derivative: bool

    def in_steps(self, step: float) -> "Model":
        """The equation after it has been integrated over a step."""
        weight = self.weight * (1 if self.derivative else step)
        return self._replace(stiffness=self.stiffness * step, weight=weight)


def missed_ringing(
    kernel: BaseKernel, model: Model, rule: RadauRule, step: float, count: int, t: float
) -> float:
    """How far the stage rule misses the slab means of the answer to a jump, in `count` slabs.

    The kernel is taken at the time t. The misses are added up, as a share of all that a slab's
    equation holds against that jump.
    """
    slabs, weights = _windows(count)
    edges, model = np.append(0.0, rule.nodes), model.in_steps(step)
    lags = step * np.add.outer(slabs, edges[:-1]).ravel()
    widths = step * np.tile(np.diff(edges), len(slabs))
    moments = kernel.moments(Pieces(np.full_like(lags, t), t - lags, lags, widths), 1)
    means, slopes = moments.T.reshape(2, len(slabs), -1)
    # Peano's kernel of the rule is linear between the stages. A moment's P₁ falls with the lag.
    later = np.cumsum(rule.weights[::-1])[::-1]
    peano = later - 1 + (edges[:-1] + edges[1:]) / 2
    misses = np.abs(means @ peano - slopes @ np.diff(edges) / 2)
    misses[np.argsort(misses)[-_EVENTS:]] = 0
    hold = abs(model.inertia) + abs(model.stiffness)
    hold += abs(model.weight) * np.abs(means).sum(axis=1).max()
    return float(abs(model.weight) * (misses @ weights) / hold) if hold else 0.0


def spurious_growth(
    modes: Modes, model: Model, rule: RadauRule, step: float, count: int, horizon: float = math.inf
) -> float:
    """The log of the factor by which `count` steps amplify a wave that truly does not grow.

    It is the worst among waves of many frequencies, in the model and in weaker ones: smooth fields
    feel less of a stiffness form than its diagonal says. Modes that hold for only `horizon` steps
    are not blamed for what they truly do later.
    """
    residues, poles = modes.residues * step, modes.poles * step
    inertia, stiffness, weight, derivative = model.in_steps(step)
    # The states are the real and imaginary parts of z = ∫ exp(pole (t − s)) u(s) ds.
    has_state = np.append(np.ones(len(poles), dtype=bool), poles.imag != 0)

    def states(z: np.ndarray) -> Floats:
        return np.concatenate([z.real, z.imag])[has_state]

    def times(factors: np.ndarray) -> Floats:
        """The matrix that multiplies each z by its factor."""
        return states(np.hstack([np.diag(factors), np.diag(1j * factors)])[:, has_state])

    own = exponential_moments(rule.nodes, -poles, rule.degree)
    gains = np.einsum("ikn,inj->ikj", own, rule.to_legendre)
    turns, read = np.exp(np.outer(poles, rule.nodes)), states(residues.conj())
    coupling, past = (residues @ gains).real, states((residues[:, None] * turns).conj()).T
    rates, feed = times(poles), states(np.ones_like(poles))
    true_row = np.append(0.0, read)
    size = abs(weight) * np.abs(coupling).sum(axis=1).max() + abs(stiffness)
    if derivative:
        coupling = rule.derivative @ coupling
        past = rule.derivative @ past - np.outer(rule.lift, read)
        true_row = np.append(read @ feed, read @ rates)

    # One row for each model, divided by its inertia.
    decades = max(math.log10(size / inertia / _WEAKEST), 0) if inertia and size else 0
    weakened = np.logspace(0, -decades, min(1 + int(_STRENGTHS * decades), _MOST_STRENGTHS))
    waves = 1j * (rule.degree + 1) * _TURNS * (1 if inertia else 1 / _LEAST_INERTIA)
    inertia = inertia or _LEAST_INERTIA * size
    steady = np.add.outer(weakened * stiffness / inertia, waves).reshape(-1, 1, 1)
    strength = np.repeat(weakened * weight / inertia, len(waves)).reshape(-1, 1, 1)

    matrices = rule.derivative + steady * np.eye(rule.degree + 1) + strength * coupling
    carried = -strength * np.pad(past, [(0, 0), (1, 0)])
    carried[:, :, 0] = rule.lift
    ends = np.vstack([np.eye(rule.degree + 1)[-1], states(gains[-1])])
    one_step = ends @ np.linalg.solve(matrices, carried)
    one_step[:, 1:, 1:] += times(turns[:, -1])
    growth = count * np.log(np.abs(np.linalg.eigvals(one_step)).max(axis=1))

    true = np.zeros_like(one_step)
    true[:, :1] = -strength * true_row
    true[:, :1, :1] -= steady
    true[:, 1:] = np.column_stack([feed, rates])
    grows = growth > 0
    true_growth = count * np.linalg.eigvals(true[grows]).real.max(axis=1)
    is_steady = true_growth * min(horizon / count, 1) < 1
    return float((growth[grows] - np.maximum(true_growth, 0))[is_steady].max(initial=0.0))


def _windows(count: int) -> tuple[Indices, Floats]:
    """The numbers of some of `count` slabs, and how many slabs each stands for."""
    slabs = list(range(min(count, 2 * _WINDOW)))
    weights = [1.0] * len(slabs)
    first = len(slabs)
    while first < count:
        more = min(first, count - first)
        own = np.unique(np.linspace(first, first + more - 1, _WINDOW).astype(int))
        slabs += own.tolist()
        weights += [more / len(own)] * len(own)
        first += more
    return np.array(slabs), np.array(weights)
