"""Whether a run's times go on from those of a checkpoint."""

from typing import Any

import numpy as np

from evodg.runtime.arrays import Floats
from evodg.scheme.stepping import Stepper
from evodg.temporal.adaptive import AdaptiveSteps
from evodg.temporal.interval import ROUNDING


def adaptive_options(stepper: Stepper) -> dict[str, Any] | None:
    """What the manifest says of the step control."""
    if not isinstance(stepper.steps, AdaptiveSteps):
        return None
    request = stepper.steps.request
    return {
        "tol": float(request.tol),
        "atol": request.atol_of(stepper.problem.names).tolist(),
        "breakpoints": list(request.breakpoints),
    }


def grid_differences(stepper: Stepper, adaptive: dict[str, Any] | None, past: Floats) -> list[str]:
    """In words, why this run would not have taken the `past` grid of one with these options."""
    steps = stepper.steps
    if past[-1] > steps.end + ROUNDING * np.spacing(abs(steps.end)):
        reach = f"it has reached t = {past[-1]:g}, beyond T = {steps.end:g}"
        return [f"the past time grid ({reach}; give each stage of a run a file of its own)"]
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
