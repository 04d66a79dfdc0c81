"""What the user's script changes in the problem after `march` has been called."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from evodg.checkpoints.identity.evidence import Evidence
from evodg.checkpoints.identity.fingerprint import FEW_TIMES, SIGNAL, Fingerprint, samples_of
from evodg.checkpoints.states import SavedState
from evodg.runtime.arrays import Floats, State, nest
from evodg.scheme.stepping import Stepper

_LOOK_AHEAD = np.append(0.0, FEW_TIMES[2::3])  # shares of the time that is left


class Waited(NamedTuple):
    """The coefficients that the loop of another march has changed before this one's first slab."""

    before: State
    after: State


class Loop:
    """Constants and Functions are saved, and restored. Collective throughout.

    Python functions cannot be restored. Their latest values are saved, and must be met again.
    """

    def __init__(self, stepper: Stepper, fingerprint: Fingerprint) -> None:
        self._stepper, self._fingerprint = stepper, fingerprint
        self._coefficients = fingerprint.coefficients
        self._first: State = {}  # What was set between the call of `march` and its first slab.
        # The same, up to the first slab of each march that began before it.
        self._at_lead: WeakKeyDictionary[Loop, State] = WeakKeyDictionary()
        self._waited = self._saved_wait = Waited({}, {})
        self._is_wait_restored = False
        self._now: State = {}
        self._samples: State = {}
        self._sampled_until: float | None = None
        self._is_unmoved, self.is_restored = True, False
        # Over the stages of the past: a weighted sum of each condition's values, and each Signal.
        self._sums: dict[str, Evidence] = {}
        self._signals = np.empty((len(stepper.problem.signals), 0, stepper.settings.q + 1))

    def state(self, end: float) -> State:
        """With Python functions sampled up to the time `end`."""
        given, samples = self._coefficients.all, self._sample(end) if self._has_stepped else {}
        now = {name: given[name].now().saved for name in self._coefficients.changed()}
        state = nest("first", self._first) | nest("now", now)
        state |= nest("before", self._waited.before) | nest("after", self._waited.after)
        return state | nest("samples", {name: own.saved for name, own in samples.items()})

    def read(self, saved: SavedState, prefix: str, sampled_until: float | None) -> None:
        """Take what `state` gave, to be compared and restored. With no steps, none is sampled."""
        self._sampled_until, self._is_unmoved = sampled_until, saved.has_same_cells
        self._saved_wait = Waited({}, {})
        if sampled_until is not None:  # A file of no steps counts only with those that await it.
            self._waited = self._saved_wait
        kinds = {"first": self._first, "now": self._now} | self._saved_wait._asdict()
        for kind, found in kinds.items():
            for name, own in self._coefficients.all.items():
                if (key := f"{prefix}{kind}/{name}") in saved.names:
                    found[name] = saved.read(key, own.numbering)
        for key in saved.names:
            if (name := key.removeprefix(f"{prefix}samples/")) != key:
                space = None if name.startswith("signals") else self._fingerprint.whole
                self._samples[name] = saved.read(key, space)

    def note_lead(self, other: "Loop") -> None:
        """Another march begins a loop, which may turn out to be this one's too."""
        if not self.is_restored:
            self._at_lead[other] = self.changes()

    def follow(self, other: "Loop") -> None:
        """It has, and so a resumed run will begin with that march, also once it has run out."""
        if other in (leads := list(self._at_lead)):
            self._first = self._at_lead[other]
            for later in leads[leads.index(other) + 1 :]:
                del self._at_lead[later]

    def first_differences(self) -> list[str]:
        """What is set otherwise than before the saved run's first slab, in words."""
        if self._sampled_until is None:
            self._first = self.changes()
            return []
        changed = self._coefficients.changed()
        # A script may set it as it did before the first slab, or as its loop had left it.
        latest = {name: values for name, values in self._now.items() if name in changed}
        names = dict.fromkeys([*changed, *self._first])
        return self._unlike(names, self._first, latest)

    def restore(self) -> None:
        self.is_restored = True
        if self._sampled_until is not None:
            for name in dict.fromkeys([*self._coefficients.changed(), *self._now]):
                own = self._coefficients.all[name]
                own.put(self._now.get(name, own.at_start.saved))

    def changed_by(self, loops: Sequence["Loop"], since: State) -> State:
        """The former values of what has changed since, and the files of these loops cannot hold."""
        held = [array for loop in loops for array in loop._restored_arrays()]
        then = self._coefficients.at_start | since
        return {name: then[name] for name in self._coefficients.changed(since, but=held)}

    def note_waiting(self, before: State) -> None:
        """Another march's loop has changed these, which had those values."""
        before, given = before | self._waited.before, self._coefficients.all
        self._waited = Waited(before, {name: given[name].now(copy=True).saved for name in before})

    def restore_waiting(self, restored: Sequence["Loop"]) -> list[str]:
        """Bring back what that loop had left. Returns what forbids it, in words."""
        saved = self._saved_wait
        names = [name for name in self.changed_by(restored, saved.before) if name in saved.before]
        if not self._is_wait_restored and (found := self._unlike(names, *saved)):
            return found
        self._waited, self._is_wait_restored = saved, True
        for name, values in saved.after.items():
            self._coefficients.all[name].put(values)
        return []

    def sampled_differences(self) -> list[str]:
        """The Python functions that give other values than in the saved run, in words."""
        samples = {} if self._sampled_until is None else self._sample(self._sampled_until)
        return [
            f"{own.label} (a Python function or array has changed, and if the loop changes it, it "
            "cannot be restored: let the loop change a Constant or a Function)"
            for name, own in samples.items()
            if self._difference(own, self._samples[name])
        ]

    def changes(self) -> State:
        """A copy of those that are no longer as at the call of `march`."""
        given = self._coefficients.all
        return {name: given[name].now(copy=True).saved for name in self._coefficients.changed()}

    @property
    def _has_stepped(self) -> bool:
        return bool(self._stepper.lengths)

    def _restored_arrays(self) -> list[Floats]:
        """On this rank."""
        problem, latest = self._stepper.problem, self._stepper.latest
        arrays = [own.array for own in self._coefficients.all.values()]
        if problem.time is not None:
            arrays.append(problem.time.value)
        unknown = problem.unknown
        if unknown is not None and np.array_equal(unknown.x.array[: len(latest)], latest):
            arrays.append(unknown.x.array)
        return arrays

    def _unlike(self, names: Iterable[str], *rights: State) -> list[str]:
        """Those that have none of these values, in words."""
        present = {name: self._coefficients.all[name].now() for name in names}
        return [
            f"{own.label} that is set between march and its loop"
            for name, own in present.items()
            if all(name not in right or self._difference(own, right[name]) for right in rights)
        ]

    def _difference(self, present: Evidence, then: Any) -> str | None:
        return present.difference(then, self._stepper.problem.comm, self._is_unmoved)

    def _sample(self, end: float) -> dict[str, Evidence]:
        stepper, now = self._stepper, self._stepper.grid[-1]
        times = now + (end - now) * _LOOK_AHEAD
        samples = self._fingerprint.boundary_values(times)
        slabs = range(self._signals.shape[1], len(stepper.lengths))
        stages = [stepper.interval(index).data_times for index in slabs]
        if stepper.problem.time is not None:
            for index, own in zip(slabs, stages, strict=True):
                self._add_to_sums(index, own)
        samples |= self._sums
        signals = stepper.problem.signals
        past = np.array([samples_of(signal, np.ravel(stages)) for signal in signals])
        past = past.reshape(len(signals), len(slabs), self._signals.shape[2])
        self._signals = np.concatenate([self._signals, past], axis=1)
        for index, signal in enumerate(signals):
            values = np.append(self._signals[index], samples_of(signal, times))
            samples[f"signals/{index}"] = Evidence(SIGNAL, values, floor=0.0)
        return samples

    def _add_to_sums(self, index: int, times: Floats) -> None:
        weights = 1 + np.sqrt(index + np.linspace(0, 1, len(times), endpoint=False)) % 1
        for name, own in self._fingerprint.boundary_values(times).items():
            total = weights @ np.nan_to_num(own.values)
            earlier = self._sums.get(name := f"{name}/sum")
            self._sums[name] = replace(own, values=total + (earlier.values if earlier else 0.0))
