"""What adaptive steps make of the loads and boundary values that are still to come.

In the foot of a pulse a field is tiny, and need not be known to `tol` of that tiny size. Its errors
are then taken on trust, and followed through the slabs after it, in case the equation amplifies
them. A narrow pulse that falls between the stages is held against the slab that misses it.
"""

from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from evodg.errors import InputError
from evodg.problem.signals import constants_in, follows
from evodg.runtime.arrays import Floats, Indices, State
from evodg.runtime.parallel import from_root, reduced
from evodg.scheme.equations import SlabEquations, Trial, product
from evodg.spatial.assembly import Assembly
from evodg.spatial.fields import field_maxima
from evodg.temporal.adaptive import AdaptiveSteps
from evodg.temporal.outlook import NEGLIGIBLE, Outlook

_CAUTION = 0.5  # The share of a field's coming size that is counted on.
_LOOSEST = 0.03  # With this relative error, the steps still show a mode that grows.
_WAIVED = 32  # The relative error that passes where the data may be all rounding.
_DRIVEN = 16  # A field up to so many times its answer to one slab's data is taken to follow them.
_BATCH = 8  # Times that are scanned at once, each of which takes a vector.


class _Standing(NamedTuple):
    """How things stand at the end of a slab."""

    reached: Floats  # the largest value so far in each channel
    allowance: Floats  # the error that may pass on trust in each field
    doubts: Floats  # the share of each field that stems from such errors


class Foresight:
    """Each field has two channels of data: its load, and its boundary values. Collective."""

    def __init__(
        self,
        assembly: Assembly,
        equations: SlabEquations,
        steps: AdaptiveSteps,
        fields: list[Indices],
        names: list[str],
    ) -> None:
        self._assembly, self._equations, self._steps = assembly, equations, steps
        self._fields, self._tol = fields, steps.request.tol
        self._is_given = given = assembly.boundary.constrained
        self._channels = [dofs[side[dofs]] for side in (~given, given) for dofs in fields]
        problem = assembly.problem
        self._has_moving_values = any(
            follows(constant, problem.time) for constant in constants_in(problem.boundary_values)
        )
        self._is_varying = assembly.is_load_varying or self._has_moving_values
        none = np.zeros(len(fields))
        self._past = self._next = _Standing(np.zeros(len(self._channels)), none, none)
        self._is_strict = np.array([(steps.request.atol or {}).get(name) == 0 for name in names])
        # Errors cannot be followed through a nonlinear M0.
        self._is_strict |= "M0" in assembly.nonlinear

    def examine(self, trial: Trial, sizes: Floats) -> tuple[Floats, Floats]:
        """In each field, the error that may pass on trust, and that from data between the stages.

        It must see each trial, while the trial's matrices are still filled.
        """
        if not self._is_varying:
            return np.zeros_like(sizes), np.zeros_like(sizes)
        data = np.where(self._is_given, trial.stages, trial.loads)
        summary = self._summary(data)
        reached = np.maximum(self._past.reached, summary[:, 0].max(axis=0))
        growth = self._outlook.growth(trial.interval, self._past.reached, reached)
        growth = from_root(self._assembly.comm, growth)
        allowance = self._allowance(trial, data, sizes, growth) * ~self._is_strict
        self._next = _Standing(reached, allowance, self._carried_doubts(trial, sizes))
        return allowance, self._missed(trial, data, summary)

    @property
    def doubts(self) -> Floats:
        """The share of each field in the last trial that stems from errors taken on trust."""
        return self._next.doubts

    def accept(self, trusted: Floats) -> None:
        """Go past the last trial, of which these relative errors were taken on trust."""
        doubts = np.maximum(self._next.doubts, np.minimum(trusted, 1))
        self._past = self._next._replace(doubts=doubts * (doubts > self._tol).any())

    def state(self) -> State:
        return self._past._asdict()

    def restore(self, state: State) -> None:
        if "reached" in state:
            self._past = _Standing(*(state[name] for name in _Standing._fields))
        else:
            self._is_strict[:] = True  # What the data have reached is not known.

    def _allowance(self, trial: Trial, data: Floats, sizes: Floats, growth: Floats) -> Floats:
        """The part of each field that rising data drive, times the error that their peak allows."""
        shares = np.minimum(_CAUTION * self._tol * growth, _LOOSEST)
        shares = np.maximum(shares, np.minimum(NEGLIGIBLE * growth, _WAIVED))
        shares *= shares > self._tol
        if not shares.any():
            return np.zeros_like(sizes)
        driven = self._response(trial, data * self._spread(shares, self._channels))
        # A shorter slab has a smaller answer, but the field's coming size stays what it was.
        return np.minimum(np.maximum(_DRIVEN * driven, self._past.allowance), shares.max() * sizes)

    def _missed(self, trial: Trial, data: Floats, summary: Floats) -> Floats:
        """The answer to the sample of the data that the stages do least justice to."""
        interval, rule = trial.interval, trial.interval.rule
        t = self._outlook.surprise(interval, summary, self._tol)
        t = float(from_root(self._assembly.comm, t))
        if np.isnan(t):
            return np.zeros(len(self._fields))
        gap = self._data(np.array([t])) - rule.basis((t - interval.start) / interval.length) @ data
        # As for the defect at the start, a load's gap lasts as long as the time to the first stage.
        weights = np.where(self._is_given, 1.0, rule.nodes[0] * rule.lift[:, None])
        return self._response(trial, weights * gap)

    def _carried_doubts(self, trial: Trial, sizes: Floats) -> Floats:
        """The share of each field that the doubtful shares of the past bring about."""
        if not self._past.doubts.any():
            return self._past.doubts
        assembly, interval = self._assembly, trial.interval
        shares, rhs = self._spread(self._past.doubts, self._fields), np.zeros_like(trial.stages)
        if assembly.mass is not None:
            carried = assembly.multiply(assembly.mass, shares * trial.before)
            rhs += np.outer(interval.rule.lift / interval.length, carried)
        for matrix, history in trial.past:
            rhs -= assembly.multiply(matrix, shares * history)
        units = self._spread(np.where(sizes > 0, sizes, 1.0), self._fields)
        part, whole = self._equations.response(trial, rhs) / units, trial.stages / units
        # The share at the end counts. In a field that is a rate it can be a mere swing of the
        # polynomial, which the share over the whole slab shows.
        weights = np.array([np.eye(len(whole))[-1], interval.rule.weights])
        products = weights @ np.array([part * whole, whole * whole])
        sums = np.stack([products[..., dofs].sum(axis=-1) for dofs in self._fields], axis=-1)
        along, squares = from_root(assembly.comm, reduced(assembly.comm, sums))
        return np.clip((along / np.where(squares > 0, squares, 1.0)).min(axis=0), 0, 1)

    def _response(self, trial: Trial, data: Floats) -> Floats:
        """The size of each field in the trial's slab, if it had these data and no past."""
        given = data * self._is_given
        rhs = data - given
        if self._has_moving_values:
            rhs -= product(trial.system, given, self._assembly.multiply)
        stages = self._equations.response(trial, rhs) + given
        return field_maxima(stages, self._fields, self._assembly.comm)

    @cached_property
    def _outlook(self) -> Outlook:
        return Outlook(self._sample, self._steps.start, self._steps.end, self._steps.longest)

    def _sample(self, times: Floats) -> Floats:
        summaries = np.zeros((len(times), 2, len(self._channels)))
        for first in range(0, len(times), _BATCH):
            batch = slice(first, first + _BATCH)
            # Data that fail are an error only if the run gets there.
            with suppress(InputError):
                summaries[batch] = self._summary(self._data(times[batch]))
        return summaries

    def _data(self, times: Floats) -> Floats:
        """The loads, with the boundary values in the rows that these replace, as [time, dof]."""
        data = self._assembly.load(times)
        self._assembly.impose(times, data)
        return data

    def _summary(self, data: Floats) -> Floats:
        comm, parts = self._assembly.comm, [data[:, dofs] for dofs in self._channels]
        levels = reduced(comm, [np.abs(part).max(axis=1, initial=0.0) for part in parts], MPI.MAX)
        sums = reduced(comm, [part.sum(axis=1) for part in parts])
        return from_root(comm, np.stack([levels.T, sums.T], axis=1))

    def _spread(self, values: Floats, places: list[Indices]) -> Floats:
        """The vector that has each of the values at its dofs."""
        vector = np.zeros(self._assembly.size)
        for value, dofs in zip(values, places, strict=True):
            vector[dofs] = value
        return vector
