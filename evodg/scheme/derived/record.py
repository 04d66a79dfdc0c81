"""Finding the wanted values and reactions in each slab, and keeping them."""

import logging
from collections.abc import Callable
from functools import partial

import numpy as np

from evodg.problem.derived import Wanted
from evodg.problem.memory import Memory
from evodg.runtime.arrays import Floats, State, Vectors, nest, unnest
from evodg.scheme.derived.fields import Derived, NamedFields
from evodg.scheme.derived.jumps import MUCH, Jumps, Reading
from evodg.scheme.derived.values import TermValues
from evodg.scheme.equations import SlabEquations, Trial
from evodg.scheme.memory import MemoryTerms
from evodg.spatial.assembly import Assembly
from evodg.spatial.reactions import Resultant, number_of

logger = logging.getLogger(__name__)


class Record:
    """Holds what was found in the last slab, or in all if they are kept. Collective throughout."""

    def __init__(
        self,
        assembly: Assembly,
        memory: MemoryTerms,
        equations: SlabEquations,
        values: TermValues,
        wanted: Wanted,
        is_adaptive: bool,
    ) -> None:
        self._assembly, self._memory, self._equations = assembly, memory, equations
        self._values, self._keep, problem = values, wanted.keep, assembly.problem
        self.fields = NamedFields(problem, wanted.fields)
        self.resultants = {
            index: Resultant(problem, index, assembly.boundary)
            for index in sorted({number_of(problem, reaction) for reaction in wanted.reactions})
        }
        self._jumps = Jumps(assembly, memory, values, self.resultants.values())
        self._latest: tuple[Trial, Reading] | None = None
        self._may_warn = not is_adaptive and assembly.comm.rank == 0
        self._slabs: dict[int, Derived] = {}
        self.initial: dict[Memory, Floats] = {}

    def begin(self) -> None:
        """Find the values at the start."""
        self.initial = {term: self._values.at_start(term) for term in self._values.terms}
        self._offer(self.initial)

    def __getitem__(self, index: int) -> Derived:
        return self._slabs.get(index) or Derived(self.fields)

    def read(self, trial: Trial) -> Reading:
        """What is wanted of the slab that follows the past."""
        if self._latest is None or self._latest[0] is not trial:
            interval, stages = trial.interval, trial.stages
            values = {term: self._values(term, interval, stages) for term in self._values.terms}
            # The equations hold in all rows once the reactions are added to F.
            forces = -self._equations.residual(trial) if self.resultants else np.zeros(1)
            self._latest = trial, self._jumps.mended(trial, Reading(values, forces))
        return self._latest[1]

    def add(self, index: int, trial: Trial) -> None:
        """Take in a slab, before the histories do."""
        interval, stages = trial.interval, trial.stages
        (values, forces, doubt), self._latest = self.read(trial), None
        reactions = {number: total(forces) for number, total in self.resultants.items()}
        if doubt > MUCH and self._may_warn:
            self._may_warn = False
            logger.warning(
                "The step from t = %.9g to %.9g does not resolve the response to the jump at its "
                "start. Within it and just after, values of memory terms and reactions may be off "
                "by %.0f %% or more. Take shorter steps after each jump, or Adaptive(T, tol) with "
                "the jumps as breakpoints.",
                *(interval.start, interval.end, 100 * doubt),
            )
        if not self._keep:
            self._slabs.clear()
        self._slabs[index] = Derived(self.fields, values, reactions)
        for term, own in values.items():
            term.offer(own[-1].view)
        for number, term in enumerate(self._assembly.problem.memory):
            if term not in values and number not in self._assembly.nonlinear_memory:
                term.offer(partial(_at_end, self._memory.integral(number, interval, stages)))

    def finish(self) -> None:
        """Note that the run has left its last values."""
        for term in self._values.terms:
            if term not in self._assembly.problem.memory:
                term.retire()

    def state(self) -> State:
        slabs = [self._slabs[index] for index in sorted(self._slabs)]
        state: State = {}
        for number, term in enumerate(self._values.terms):
            stages = Vectors([slab.values[term] for slab in slabs if term in slab.values])
            state |= nest(f"values/{number}", self._values.state(term) | {"stages": stages})
        for number in self.resultants:
            found = [slab.reactions[number] for slab in slabs if number in slab.reactions]
            state[f"reactions/{number}"] = np.array(found)
        return state

    def restore(self, state: State, count: int) -> None:
        """Continue after `count` slabs. What the saved run was not asked for begins after them."""
        saved: list[State] = []
        while own := unnest(f"values/{len(saved)}", state):
            saved.append(own)

        def last_slabs(rows: Floats | tuple[()]) -> list[tuple[Derived, Floats]]:
            rows = rows if self._keep else rows[-1:]
            return [
                (self._slabs.setdefault(index, self[index]), row)
                for index, row in enumerate(rows, count - len(rows))
            ]

        for term in self._values.terms:
            for slab, stages in last_slabs(self._values.restore(term, saved).get("stages", ())):
                slab.values[term] = stages
        for number in self.resultants:
            for slab, forces in last_slabs(state.get(f"reactions/{number}", ())):
                slab.reactions[number] = forces
        self._offer({term: stages[-1] for term, stages in self[count - 1].values.items()})

    def _offer(self, values: dict[Memory, Floats]) -> None:
        for term in dict.fromkeys([*self._assembly.problem.memory, *self._values.terms]):
            term.offer(values[term].view if term in values else None)


def _at_end(at_stages: Callable[[], Floats]) -> Floats:
    return at_stages()[-1]
