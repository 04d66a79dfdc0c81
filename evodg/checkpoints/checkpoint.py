"""Saving a run, and resuming it only from a checkpoint that belongs to it."""

import logging
import os
from pathlib import Path
from typing import Any

from mpi4py import MPI

import numpy as np

from evodg.checkpoints import fingerprint
from evodg.checkpoints.file import CheckpointFile
from evodg.errors import CheckpointError, InputError, KernelError
from evodg.runtime.arrays import State
from evodg.scheme.slab import Slab
from evodg.scheme.stepping import Stepper
from evodg.temporal.adaptive import AdaptiveSteps
from evodg.temporal.interval import ROUNDING

logger = logging.getLogger(__name__)


class Checkpoint:
    """The checkpoint of one run. All its methods are collective."""

    def __init__(self, path: str | os.PathLike[str], every: int, comm: MPI.Comm) -> None:
        if not isinstance(path, str | os.PathLike) or not Path(path).name:
            raise InputError(
                f'checkpoint must be the path of a file, such as "run.ckpt", not {path!r}.'
            )
        self.every = every
        self.file = CheckpointFile(Path(path).expanduser(), comm)
        self._comm = comm
        self._saved = self.file.read_manifest()
        self._manifest: dict[str, Any] = {}

    @property
    def is_compressed(self) -> bool:
        """Whether there is a saved run whose past only the fast history can read."""
        return self._saved is not None and self._saved.get("history") == "fast"

    def attach(self, stepper: Stepper) -> list[Slab]:
        """Bring `stepper` to the saved state, if there is one. Returns the slabs kept with it."""
        self._manifest = {
            "ranks": self._comm.size,
            "history": stepper.history,
            "solver": repr((stepper.settings.solver, stepper.settings.petsc_options)),
            "adaptive": _adaptive(stepper),
            "sampled_until": stepper.steps.end,
            "discretisation": fingerprint.of_discretisation(stepper),
            "equation": fingerprint.of_equation(stepper, stepper.steps.end),
        }
        kept = []
        if self._saved is not None:
            try:
                kept = self._resume(stepper, self._saved)
            except (KeyError, IndexError, TypeError) as error:
                raise self.file.damaged(error) from error
        self.file.check_writable()
        return kept

    def draft(self, stepper: Stepper, kept: list[Slab]) -> None:
        """Write the present state, which counts once `file.commit` is called."""
        progress = {"time": stepper.grid[-1], "steps": len(stepper.lengths)}
        state = stepper.state() | {"kept": np.array([slab.stages for slab in kept])}
        self.file.draft(progress | self._manifest, state)

    def _resume(self, stepper: Stepper, saved: dict[str, Any]) -> list[Slab]:
        for then, now in zip(
            saved["discretisation"], self._manifest["discretisation"], strict=True
        ):
            self._refuse(fingerprint.differences(then, now))
        state = self.file.read_state(saved)
        equation = self._manifest["equation"]
        if saved["sampled_until"] != stepper.steps.end:
            equation = fingerprint.of_equation(stepper, saved["sampled_until"])
        found = _grid_differences(stepper, saved["adaptive"], state)
        found += fingerprint.differences(saved["equation"], equation)
        if self.is_compressed and stepper.history == "direct":
            found.append("the history (then fast, now direct)")
        self._refuse(found)
        if saved["solver"] != self._manifest["solver"]:
            state = {name: array for name, array in state.items() if name != "solver/choice"}
        try:
            stepper.restore(state)
        except KernelError as error:
            raise CheckpointError(
                f"The run in {self.file.path} cannot be extended. {error} The checkpoint was left "
                "untouched: start afresh with the later T."
            ) from error
        if self._comm.rank == 0:
            # A warning, so that it shows without any set-up of logging.
            logger.warning(
                "Resuming from %s at t = %g, after %d steps.",
                *(self.file.path, saved["time"], saved["steps"]),
            )
        first = len(stepper.lengths) - len(state["kept"])
        return [stepper.slab(index, stages) for index, stages in enumerate(state["kept"], first)]

    def _refuse(self, differences: list[str]) -> None:
        # Ranks may round a comparison differently, and must not part ways.
        if differences := self._comm.bcast(differences):
            raise CheckpointError(
                f"The checkpoint {self.file.path} belongs to another run. It differs in "
                f"{'; '.join(differences)}. It was left untouched: undo the change, or choose "
                "another path to start afresh."
            )


def _adaptive(stepper: Stepper) -> dict[str, Any] | None:
    if not isinstance(stepper.steps, AdaptiveSteps):
        return None
    request = stepper.steps.request
    return {
        "tol": float(request.tol),
        "atol": request.atol_of(stepper.problem.names).tolist(),
        "breakpoints": list(request.breakpoints),
    }


def _grid_differences(stepper: Stepper, adaptive: dict[str, Any] | None, state: State) -> list[str]:
    steps, past = stepper.steps, state["grid"]
    if past[-1] > steps.end + ROUNDING * np.spacing(abs(steps.end)):
        return [f"the past time grid (it has reached t = {past[-1]:g}, beyond T = {steps.end:g})"]
    if isinstance(steps, AdaptiveSteps):
        if adaptive is None or adaptive["tol"] != steps.request.tol:
            then = "fixed" if adaptive is None else f"Adaptive with tol = {adaptive['tol']:g}"
            return [f"the past time grid (then {then})"]
        if past[0] != steps.start:
            return [f"the past time grid (then from start = {past[0]:.12g})"]
        atol = steps.request.atol_of(stepper.problem.names).tolist()
        if (then := adaptive.get("atol", [0.0] * len(atol))) != atol:
            return [f"the atol of Adaptive (then {then} for the fields, now {atol})"]
        missed = [t for t in steps.request.breakpoints if t < past[-1] and t not in past]
        missed = [t for t in missed if t not in adaptive["breakpoints"]]
        return [f"the past time grid (it steps over the breakpoint {t:g})" for t in missed[:1]]
    count = min(len(past), len(steps.grid))
    grid, slack = steps.grid[:count], np.spacing(np.abs(past[:count]))
    # Summing a step many times gathers rounding.
    apart = np.abs(grid - past[:count]) > slack * (ROUNDING + np.arange(count))
    if not apart.any() and count == len(past):
        return []
    m = int(np.argmax(apart)) if apart.any() else count - 1
    return [f"the past time grid (times[{m}] was {past[m]:.12g}, and is {grid[m]:.12g})"]
