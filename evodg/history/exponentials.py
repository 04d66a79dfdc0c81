"""The distant past of convolutions, as states z_j = ∫ exp(−rate_j (end − s)) U(s) ds."""

import numpy as np
from scipy.linalg.blas import dgemm

from evodg.errors import KernelError
from evodg.history.direct import DirectHistory
from evodg.history.increments import Increment
from evodg.history.oscillations import Oscillations
from evodg.history.rows import Rows
from evodg.kernels.compression import (
    LEEWAY,
    PHASE_ROUNDING,
    ExponentialSum,
    decays,
    fit_exponentials,
    lifetime,
    misfit,
    ridge,
    spacings,
)
from evodg.kernels.prony import exponential_moments
from evodg.kernels.scanning.ringing import find_modes
from evodg.kernels.transforms.modes import Modes
from evodg.runtime.arrays import Floats, State, Vectors, nest, unnest
from evodg.temporal.interval import Interval
from evodg.temporal.legendre import lobatto


class Exponentials:
    """Takes the oldest slabs out of `recent`, once they lie within the lags of its fit.

    The fit follows the steps: fast rates are added when they shrink, and dropped when they grow.
    It is a fit to what the `oscillations` leave of the kernels.
    """

    method = "exponentials"

    def __init__(self, recent: DirectHistory, tol: float) -> None:
        self.rows = Rows(recent.size)
        self.miss = 0.0
        self._recent = recent
        self._start = self._end = recent.span.start
        self._tol = tol
        self.oscillations = self._at_rest([Modes.collected([], [])] * len(recent.kernels))
        self._sum = ExponentialSum(np.empty(0), np.empty((len(recent.kernels), 0)))
        self._spacings = spacings(tol)
        self._shortest = np.inf
        self._unreachable = 0.0

    @property
    def vectors(self) -> int:
        return self.rows.count

    def weights(self, interval: Interval, offsets: Floats) -> Floats:
        """What multiplies each state, as [kernel, offset, state]."""
        decay = decays(interval.start - self._end + offsets, self._sum.rates)
        return self._sum.weights[:, None, :] * decay

    def increment(self, interval: Interval) -> Increment:
        """The weights at the stages less those at the start."""
        change = np.expm1(-np.outer(interval.offsets, self._sum.rates))
        weights = self.weights(interval, np.zeros(1)) * change
        return Increment(weights, np.zeros(len(weights)))

    def absorb(self, start: float, end: float, now: float) -> None:
        """Take over the slabs up to `end`, as far as the kernels allow at the time `now`."""
        lag, recent = now - end, self._recent
        if 8 * self._unreachable < lag < self._shortest and not self.reach(lag / 4):
            self._unreachable = lag / 4
        count = int(((recent.ends <= end) & (now - recent.ends >= self._shortest)).sum())
        if count == 0:
            return
        if lag > 16 * self._shortest:
            self._shortest = lag / 4
            alive = int((self._sum.rates <= lifetime(self._tol) / self._shortest).sum())
            self._sum = ExponentialSum(self._sum.rates[:alive], self._sum.weights[:, :alive])
            self.rows.replace(alive, self.vectors)
        rates, ends = self._sum.rates, recent.ends[:count]
        widths, which = np.unique(recent.widths[:count], return_inverse=True)
        gains = exponential_moments(widths, rates, recent.q)[which]
        gains *= decays(ends[-1] - ends, rates)[:, :, None]
        states = self.rows.matrix
        if states.size:
            states *= decays(ends[-1:] - self._end, rates).T
            # BLAS adds the product in place, where NumPy would make a second copy of the states.
            gains = gains.transpose(0, 2, 1).reshape(-1, len(rates))
            dgemm(1.0, recent.coefficients(0, count).T, gains, 1.0, states.T, overwrite_c=True)
        self.oscillations.add(ends, recent.widths[:count], recent.coefficients(0, count))
        self._end = ends[-1]
        recent.forget(0, count)

    def review(self, now: float) -> None:
        """Hold the fit against a finer scan of the kernels. If it fails, take no more slabs."""
        if np.isfinite(self._shortest):
            kernels, modes = self._recent.kernels, self.oscillations.modes
            self.miss = misfit(kernels, modes, self._sum, self._shortest, self._tol)
        if self.miss:
            self._shortest = self._unreachable = np.inf

    def begin(self, shortest: float) -> bool:
        """Make the first fit: by oscillations alone, by the ladder alone, or else by both."""
        if not all(kernel.is_convolution for kernel in self._recent.kernels):
            return False
        none, found, ladders = self.oscillations, self._search(shortest), self._spacings
        attempts = [(found, [np.inf]), (none, ladders), (found, ladders)]
        for oscillations, tried in attempts if found.vectors else [(none, ladders)]:
            self.oscillations, self._spacings = oscillations, tried
            if self.reach(shortest):
                return True
        return False

    def reach(self, shortest: float) -> bool:
        """Fit the kernels from the lag `shortest` to the horizon, if they allow it."""
        kernels, longest = self._recent.kernels, self._recent.horizon - self._start
        modes = self.oscillations.modes
        for spacing in self._spacings:
            fit = fit_exponentials(kernels, modes, shortest, longest, spacing, self._tol)
            if fit is not None and (transfer := self._transfer(fit.rates)) is not None:
                self.rows.transform(transfer)
                self._sum, self._shortest, self._spacings = fit, shortest, [spacing]
                return True
        return False

    def _at_rest(self, modes: list[Modes]) -> Oscillations:
        return Oscillations(modes, self._recent.size, self._start)

    def _search(self, shortest: float) -> Oscillations:
        kernels, longest = self._recent.kernels, self._recent.horizon - self._start
        return self._at_rest([find_modes(k, shortest, longest, self._tol) for k in kernels])

    def _retune(self) -> bool:
        """Take the sharper poles that a later horizon gives, if the past cannot tell them apart."""
        old, new = self.oscillations, self._search(self._shortest)
        if not 0 < old.vectors == new.vectors:
            return False
        memory = 1 / np.maximum(-old.poles.real, 1 / (self._recent.ends[-1] - self._start))
        allowed = LEEWAY * self._tol / memory + PHASE_ROUNDING * np.abs(old.poles)
        if (np.abs(new.poles - old.poles) > allowed).any():
            return False
        new.restore(new.state() | {key: old.state()[key] for key in ("states", "end")})
        self.oscillations = new
        return self.reach(self._shortest)

    def _transfer(self, rates: Floats) -> Floats | None:
        """The matrix that makes the states of `rates` from the present ones, if there is one."""
        old = self._sum.rates
        transfer = np.equal.outer(rates, old).astype(float)
        # A new fast rate has forgotten all that was absorbed. A new slow one, which a later
        # horizon brings, is a combination of the old ones over the time that has passed.
        slow = ~transfer.any(axis=1) & (rates <= lifetime(self._tol) / self._shortest)
        if self._end > self._start and slow.any():
            lags = (self._end - self._start) * lobatto(200)
            smooth = old * lags[-1] < 30
            design, target = decays(lags, old[smooth]), decays(lags, rates[slow])
            combination = ridge(design, target, self._tol)
            if np.abs(design @ combination - target).max() > self._tol:
                return None
            transfer[np.ix_(slow, smooth)] = combination.T
        return transfer

    def state(self) -> State:
        found = self.oscillations.state() if self.oscillations.vectors else {}
        return nest("oscillations", found) | {
            "states": Vectors(self.rows.matrix),
            "rates": self._sum.rates,
            "weights": self._sum.weights,
            "end": np.array(self._end),
            "horizon": np.array(self._recent.horizon),
            "spacing": np.array(self._spacings[0]),
            "shortest": np.array(self._shortest),
            "unreachable": np.array(self._unreachable),
        }

    def restore(self, state: State) -> None:
        self.rows.restore(state["states"])
        if found := unnest("oscillations", state):
            self.oscillations.restore(found)
        self._sum = ExponentialSum(state["rates"], state["weights"])
        self._end, self._spacings = float(state["end"]), [float(state["spacing"])]
        self._shortest, self._unreachable = float(state["shortest"]), float(state["unreachable"])
        is_longer = self._recent.horizon > state["horizon"]
        if is_longer and not (
            np.isfinite(self._shortest) and (self.reach(self._shortest) or self._retune())
        ):
            raise KernelError(
                f"The past was compressed for times up to {state['horizon']:g}, and the kernel "
                f"is of another shape on the way to {self._recent.horizon:g}."
            )
