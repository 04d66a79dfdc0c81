"""What adaptive steps make of the loads and boundary values that are still to come.

Far down in the foot of a pulse the data may be all rounding, or underflow. Errors of that size are
taken on trust, and followed through the slabs after it, in case the equation amplifies them. A
narrow pulse that falls between the stages is held against the slab that misses it.
"""

from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from evodg.errors import InputError
from evodg.problem.time.signals import constants_in, follows
from evodg.runtime.arrays import Floats, Indices, State, Vectors
from evodg.runtime.parallel import anywhere, from_root, reduced
from evodg.scheme.equations import SlabEquations, Trial, product
from evodg.spatial.assembly import Assembly
from evodg.spatial.fields import field_maxima
from evodg.temporal.adaptive import AdaptiveSteps
from evodg.temporal.outlook import Outlook

_DRIVEN = 16  # A field up to so many times its answer to one slab's data is taken to follow them.
_BATCH = 8  # Times that are scanned at once, each of which takes a vector.
_HUGE = 1e290  # Sums of larger data would overflow.


class _Standing(NamedTuple):
    """How things stand at the end of a slab."""

    reached: Floats  # the largest value so far in each channel
    allowance: Floats  # the error that may pass on trust in each field
    doubts: Floats  # the signed share of each field that stems from such errors
    doubted_part: Floats  # that part of U, dof by dof: a faint region may yet outgrow the rest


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
        self._end = np.zeros(assembly.size)  # U at the end of the last trial
        self._past = self._next = _Standing(np.zeros(len(self._channels)), none, none, self._end)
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
        shares = self._outlook.rounding(trial.interval, self._past.reached, reached)
        shares = from_root(self._assembly.comm, shares * (shares > self._tol))
        allowance = self._allowance(trial, data, sizes, shares) * ~self._is_strict
        self._next = _Standing(reached, allowance, *self._carried_doubts(trial, sizes))
        self._end = trial.stages[-1]
        return allowance, self._missed(trial, data, summary)

    @property
    def doubts(self) -> Floats:
        """The share of each field in the last trial that stems from errors taken on trust."""
        return np.abs(self._next.doubts)

    def accept(self, trusted: Floats) -> None:
        """Go past the last trial, of which these relative errors were taken on trust."""
        *_, doubts, part = self._past = self._next
        if not (trusted.any() or doubts.any()):
            return
        trusted = np.minimum(trusted, 1)
        fresh = self._spread(trusted, self._fields) * self._end
        part = np.where(np.abs(fresh) > np.abs(part), fresh, part)
        doubts = np.where(trusted > 0, np.maximum(doubts, trusted), doubts)
        is_felt = bool((np.abs(part) > self._tol * np.abs(self._end)).any())
        matters = anywhere(self._assembly.comm, is_felt) or (doubts > self._tol).any()
        self._past = self._next._replace(doubts=matters * doubts, doubted_part=matters * part)

    def state(self) -> State:
        return self._past._asdict() | {"doubted_part": Vectors(self._past.doubted_part)}

    def restore(self, state: State) -> None:
        if "doubted_part" in state:
            self._past = _Standing(*(state[name] for name in _Standing._fields))
        else:
            self._is_strict[:] = True  # What the data have reached is not known.

    def _allowance(self, trial: Trial, data: Floats, sizes: Floats, shares: Floats) -> Floats:
        """The part of each field that these shares of the channels drive."""
        if not shares.any():
            return np.zeros_like(sizes)
        driven = self._response(trial, data * self._spread(shares, self._channels))
        # A shorter slab has a smaller answer, but the rounding of the data stays what it was.
        return np.minimum(np.maximum(_DRIVEN * driven, self._past.allowance), shares.max() * sizes)

    def _missed(self, trial: Trial, data: Floats, summary: Floats) -> Floats:
        """The answer to the sample of the data that the stages do least justice to."""
        interval, rule = trial.interval, trial.interval.rule
        t = self._outlook.surprise(interval, summary)
        t = float(from_root(self._assembly.comm, t))
        if np.isnan(t):
            return np.zeros(len(self._fields))
        gap = self._data(np.array([t])) - rule.basis((t - interval.start) / interval.length) @ data
        # As for the defect at the start, a load's gap lasts as long as the time to the first stage.
        weights = np.where(self._is_given, 1.0, rule.nodes[0] * rule.lift[:, None])
        return self._response(trial, weights * gap)

    def _carried_doubts(self, trial: Trial, sizes: Floats) -> tuple[Floats, Floats]:
        """The share of each field, and the part of U, that the doubts of the past bring about."""
        assembly, interval, past = self._assembly, trial.interval, self._past
        if not past.doubts.any():
            return past.doubts, past.doubted_part
        rhs = np.zeros_like(trial.stages)
        if assembly.mass is not None:
            carried = assembly.multiply(assembly.mass, past.doubted_part)
            rhs += np.outer(interval.rule.lift / interval.length, carried)
        # The part has no history of its own, and takes its share of that of U.
        shares = self._spread(np.maximum(past.doubts, 0), self._fields)
        for matrix, history in trial.past:
            rhs -= assembly.multiply(matrix, shares * history)
        units = self._spread(np.where(sizes > 0, sizes, 1.0), self._fields)
        response = self._equations.response(trial, rhs)
        part, whole = response / units, trial.stages / units
        # The share at the end counts. In a field that is a rate it can be a mere swing of the
        # polynomial, which the share over the whole slab shows.
        weights = np.array([np.eye(len(whole))[-1], interval.rule.weights])
        products = weights @ np.array([part * whole, whole * whole])
        sums = np.stack([products[..., dofs].sum(axis=-1) for dofs in self._fields], axis=-1)
        along, squares = from_root(assembly.comm, reduced(assembly.comm, sums))
        at_end, overall = along / np.where(squares > 0, squares, 1.0)
        doubts = np.where(np.abs(at_end) < np.abs(overall), at_end, overall)
        return np.clip(doubts, -1, 1), response[-1] / np.maximum(
            self._spread(np.abs(doubts), self._fields), 1
        )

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
        summaries = np.zeros((len(times), 3, len(self._channels)))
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
        # In units of the largest value, the squares neither overflow nor vanish.
        parts = [
            p / np.where(top > 0, top, 1)[:, None] for p, top in zip(parts, levels, strict=True)
        ]
        sums, squares = reduced(comm, [[(p**k).sum(axis=1) for p in parts] for k in (1, 2)])
        summary = np.minimum(levels, _HUGE) * np.array([levels > 0, sums, np.sqrt(squares)])
        return from_root(comm, np.ascontiguousarray(summary.transpose(2, 0, 1)))

    def _spread(self, values: Floats, places: list[Indices]) -> Floats:
        """The vector that has each of the values at its dofs."""
        vector = np.zeros(self._assembly.size)
        for value, dofs in zip(values, places, strict=True):
            vector[dofs] = value
        return vector
