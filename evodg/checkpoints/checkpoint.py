"""Saving a run, and resuming it only from a checkpoint that belongs to it."""

import logging
import os
import secrets
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from itertools import compress, groupby
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from evodg.checkpoints import format1
from evodg.checkpoints.file import CheckpointFile
from evodg.checkpoints.identity.evidence import Evidence
from evodg.checkpoints.identity.fingerprint import Fingerprint, differences
from evodg.checkpoints.identity.grids import adaptive_options, grid_differences
from evodg.checkpoints.identity.loop import Loop
from evodg.checkpoints.identity.records import Recorder, recorded
from evodg.checkpoints.parts import Parts
from evodg.checkpoints.states import SavedState, packed
from evodg.errors import CheckpointError, InputError, KernelError
from evodg.runtime.arrays import State, Vectors, nest
from evodg.scheme.slab import Slab
from evodg.scheme.stepping import Stepper

logger = logging.getLogger(__name__)


class Checkpoint:
    """The checkpoint of one run. Its methods are collective, but for those about another one."""

    _saves = 0  # The highest number of a save that this process has read or written.

    def __init__(self, path: str | os.PathLike[str], every: int, comm: MPI.Comm) -> None:
        if not isinstance(path, str | os.PathLike) or not Path(path).name:
            raise InputError(
                f'checkpoint must be the path of a file, such as "run.ckpt", not {path!r}.'
            )
        self.every = every
        self.file = CheckpointFile(Path(path).expanduser(), comm)
        self._comm = comm
        self._saved = self.file.read_manifest()
        self._company = (self._saved or {}).get("beside", {"token": None, "paths": []})
        self._number = self._company.get("number", 0)
        self._waited = self._company.get("waited")  # the token of its last save without steps
        Checkpoint._saves = max(Checkpoint._saves, self._number)

    @property
    def is_compressed(self) -> bool:
        """Whether there is a saved run whose past only the fast history can read."""
        return self._saved is not None and self._saved.get("history") == "fast"

    @property
    def has_steps_left(self) -> bool:
        return self._stepper.grid[-1] < self._stepper.steps.end

    @property
    def is_extended(self) -> bool:
        """Whether the saved run had finished, and this one has a later T."""
        saved = self._saved
        return saved is not None and saved["time"] >= saved["sampled_until"] and self.has_steps_left

    @property
    def steps(self) -> int:
        return len(self._stepper.lengths)

    def attach(self, stepper: Stepper, recorders: Sequence[Recorder]) -> list[Slab]:
        """Bring `stepper` to the saved state, if there is one.

        Returns the slabs kept with it, in a list whose content is saved from now on.
        """
        self._stepper, self._fingerprint = stepper, Fingerprint(stepper)
        self._recorders = recorders
        self._kept: list[Slab] = []
        self.loop = Loop(stepper, self._fingerprint)
        self._series = list(recorded(recorders, stepper.problem, self._fingerprint))
        self._manifest = {
            "ranks": self._comm.size,
            "history": stepper.history,
            "solver": repr((stepper.settings.solver, stepper.settings.petsc_options)),
            "adaptive": adaptive_options(stepper),
            "sampled_until": stepper.steps.end,
            "facts": self._fingerprint.facts,
            "records": {series.key: series.digest for series in self._series},
        }
        evidence = self._fingerprint.evidence(stepper.steps.end)
        self._problem = {name: own.saved for name, own in evidence.items()}
        for series in self._series:
            self._problem |= {name: own.saved for name, own in series.evidence.items()}
        self._until = stepper.steps.end
        if (saved := self._saved) is not None:
            if saved["steps"]:
                stepper.make_room()
            try:
                is_old = saved["format"] == 1
                state = self._read_format_1(saved) if is_old else self._read(saved, evidence)
                if saved["steps"]:
                    self._kept = self._resume(saved, state)
            except (KeyError, IndexError, TypeError) as error:
                raise self.file.damaged(error) from error
            stepper.problem.set_time(stepper.grid[0])
        self.file.prepare()
        return self._kept

    def names(self, other: "Checkpoint") -> bool:
        """Whether it was saved in one loop with the other."""
        return self._way_to(other) in self._company["paths"]

    def in_order(self, named: Iterable["Checkpoint"]) -> list["Checkpoint"]:
        """As their loop had asked them."""
        return sorted(named, key=lambda other: self._company["paths"].index(self._way_to(other)))

    def later_from(self, other: "Checkpoint") -> int | None:
        """The steps from which the other is of a later turn of their loop, if they share one."""
        later = zip(self._company["paths"], self._company.get("later", ()), strict=False)
        return dict(later).get(self._way_to(other))

    def has_ended_before(self, other: "Checkpoint") -> bool:
        """Whether it ran out in a loop that the other has gone on with."""
        later = None if self.has_steps_left else self.later_from(other)
        return later is not None and other.steps >= later

    def is_of_turn(self, other: "Checkpoint") -> bool:
        """Whether the two were saved at once."""
        return self._company["token"] == other._company["token"]

    def awaits(self, other: "Checkpoint") -> bool:
        """Whether its loop had changed data of the other, which had yet to start."""
        return self._way_to(other) in self._company.get("waiting", ())

    def has_waited_beside(self, other: "Checkpoint") -> bool:
        """Whether it was last saved without steps together with the other's file."""
        return self._company.get("waited") == other._company["token"]

    def restore_waiting(self, restored: Sequence["Checkpoint"]) -> None:
        """Bring back what the loop of these had changed before the first slab. Collective."""
        self._refuse(self.loop.restore_waiting([own.loop for own in restored]))

    def check_beside(self, other: "Checkpoint") -> None:
        """Refuse to go on in one loop from files of different turns of that loop."""
        if not self.is_of_turn(other) and (self.names(other) or other.names(self)):
            raise self.apart_from(other)

    def check_extension(self, other: "Checkpoint") -> None:
        """Refuse a later T for one that ran out in turns of this loop which will be skipped."""
        if other.is_extended and (later := other.later_from(self)) is not None:
            was_running = self.has_steps_left and not self.is_extended
            if self.steps >= later or (was_running and self.is_of_turn(other)):
                raise self.apart_from(other)

    def apart_from(self, other: "Checkpoint") -> CheckpointError:
        return CheckpointError(
            f"The marches of {self.file.path} and {other.file.path} share a loop, but these "
            "files were not saved in the same turn of it: the run was killed between their saves, "
            "one was replaced, or one had ended first and now has a later T. Put back a pair of "
            "one turn or the old T, resume each by itself if they are independent, or delete both "
            "to start afresh."
        )

    def _announce(self) -> None:
        if self._saved is not None and self.steps and self._comm.rank == 0:
            # A warning, so that it shows without any set-up of logging.
            logger.warning(
                "Resuming from %s at t = %g, after %d steps.",
                *(self.file.path, self._saved["time"], self._saved["steps"]),
            )

    def _way_to(self, other: "Checkpoint") -> str:
        return os.path.relpath(other.file.location, self.file.location.parent)

    @contextmanager
    def _drafted(
        self, stamp: dict[str, Any], company: Mapping["Checkpoint", int]
    ) -> Iterator[None]:
        """Write the present state, which replaces the checkpoint when the block has succeeded."""
        stepper = self._stepper
        if not self.steps:
            self._waited = stamp["token"]
        elif self.has_steps_left:
            stepper.assembly.check_unchanged()  # No run could go on from a forbidden change.
        with ExitStack() as stack:
            with stepper.stopwatch("output"):
                for recorder in self._recorders:
                    recorder.secure()
                kept = Vectors([slab.stages for slab in self._kept])
                run = stepper.state() if self.steps else {"grid": np.array(stepper.grid)}
                state = nest("run", run | {"kept": kept})
                state |= nest("problem", self._problem) | nest("loop", self.loop.state(self._until))
                state["mesh/points"] = self._fingerprint.points
                entries, kinds = packed(state, self._fingerprint.whole)
                others = [own for own in company if own is not self and self.steps]
                beside = {
                    "paths": [self._way_to(own) for own in others if own.steps],
                    "later": [company[own] for own in others if own.steps],
                    "waiting": [self._way_to(own) for own in others if not own.steps],
                    "waited": self._waited,
                }
                manifest = self._manifest | {
                    "time": stepper.grid[-1],
                    "steps": self.steps,
                    "beside": stamp | beside,
                    "vectors": kinds,
                }
                stack.enter_context(self.file.drafted(manifest, entries))
            yield

    def _read(self, saved: dict[str, Any], evidence: dict[str, Evidence]) -> State:
        fingerprint = self._fingerprint
        for then, now in zip(saved["facts"], fingerprint.facts, strict=True):
            self._refuse(differences(then, now))
        with closing(Parts(self.file, saved["parts"])) as parts:
            stored = SavedState(parts, saved["vectors"], fingerprint.cells)
            if not fingerprint.has_points(stored.points()):
                self._refuse(["the points of the mesh"])
            self._check_run(saved, stored.read("run/grid", None))
            if saved["sampled_until"] != self._until:
                evidence = fingerprint.evidence(saved["sampled_until"])
            evidence = evidence | self._continued(saved["records"])
            # Vectors can be read only on elements that are known to be the same.
            for has_space in False, True:
                found = [
                    own.difference(
                        stored.read(f"problem/{name}", own.numbering),
                        self._comm,
                        stored.has_same_cells,
                    )
                    for name, own in evidence.items()
                    if bool(own.numbering) == has_space
                ]
                self._refuse([words for words in found if words])
            self.loop.read(stored, "loop/", saved["sampled_until"] if saved["steps"] else None)
            return stored.state("run/", fingerprint.whole)

    def _continued(self, digests: dict[str, str]) -> dict[str, Evidence]:
        """That of the series whose files this run goes on with."""
        exist = self._comm.bcast([own.key in digests and own.path.exists() for own in self._series])
        continued = list(compress(self._series, exist))
        self._refuse([own.label for own in continued if digests[own.key] != own.digest])
        return {name: each for own in continued for name, each in own.evidence.items()}

    def _read_format_1(self, saved: dict[str, Any]) -> State:
        present = format1.of_discretisation(self._stepper)
        for then, now in zip(saved["discretisation"], present, strict=True):
            self._refuse(format1.differences(then, now))
        state = format1.read_state(self.file, saved)
        self._check_run(saved, state["grid"])
        equation = format1.of_equation(self._stepper, saved["sampled_until"])
        self._refuse(format1.differences(saved["equation"], equation))
        return state

    def _check_run(self, saved: dict[str, Any], grid: Any) -> None:
        found = grid_differences(self._stepper, saved["adaptive"], grid)
        if self.is_compressed and self._stepper.history == "direct":
            found.append("the history (then fast, now direct)")
        self._refuse(found)

    def _resume(self, saved: dict[str, Any], state: State) -> list[Slab]:
        stepper = self._stepper
        if any(saved[name] != self._manifest[name] for name in ("solver", "ranks")):
            state.pop("solver/choice", None)
        try:
            stepper.restore(state)
        except KernelError as error:
            raise CheckpointError(
                f"The run in {self.file.path} cannot be extended. {error} The checkpoint was left "
                "untouched: start afresh with the later T."
            ) from error
        first = len(stepper.lengths) - len(state["kept"])
        return [stepper.slab(index, stages) for index, stages in enumerate(state["kept"], first)]

    def _refuse(self, found: list[str]) -> None:
        # Ranks may round a comparison differently, and must not part ways.
        if found := self._comm.bcast(list(dict.fromkeys(found))):
            raise CheckpointError(
                f"The checkpoint {self.file.path} belongs to another run. It differs in "
                f"{'; '.join(found)}. It was left untouched: undo the change, or choose another "
                "path to start afresh. What a loop changes must be as it was when march was first "
                "called, and is then restored."
            )


def begin_together(checkpoints: Sequence[Checkpoint], ended: Sequence[Checkpoint]) -> None:
    """Bring back what the user's loop had changed. Collective.

    Those that have `ended` in its earlier turns may share coefficients with the others, and each
    may read another's `unknown`. So the files take effect in the order in which they were saved.
    """
    by_age = sorted([*ended, *checkpoints], key=lambda own: own._number)
    new = [own for own in by_age if not own.loop.is_restored]
    for own in checkpoints:
        if own in new:
            own._refuse(own.loop.first_differences())
    for _, group in groupby(by_age, lambda own: own._company["token"]):
        files = list(group)
        # Until now `unknown` and `time` were as in a fresh run, since other marches may read them.
        for own in files:
            own._stepper.problem.set_time(own._stepper.grid[-1])
            own._stepper.assembly.show(own._stepper.latest)
        for own in files:
            own.loop.restore()
    for own in checkpoints:
        own._refuse(own.loop.sampled_differences())
    for own in new:
        own._announce()


def save_together(checkpoints: Sequence[Checkpoint], around: Mapping[Checkpoint, int]) -> None:
    """None is replaced before all are written. They may be in the loops of those `around`.

    These come with the steps that their next files will have at least.
    """
    company = {own: own.steps + 1 for own in checkpoints} | dict(around)
    Checkpoint._saves += 1
    stamp = {"token": secrets.token_hex(8), "number": Checkpoint._saves}
    stamp = checkpoints[0].file.comm.bcast(stamp)
    with ExitStack() as stack:
        for own in checkpoints:
            stack.enter_context(own._drafted(stamp, company))
