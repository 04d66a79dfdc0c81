"""Values and reactions in a slab that starts with a true jump of U.

The equations take a term under a derivative by its moments in the slab. That balances the loads,
and is right where the jump of DG's polynomial is a mere error. But the response to a true jump δ is
K(t, a) δ, and an impulse for M0: the moments spread what passes before the first stage over all
stages. So the pointwise response takes their place, where it is measured to balance the loads too.
"""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from evodg.errors import KernelError
from evodg.problem.memory import Memory
from evodg.runtime.arrays import Floats
from evodg.runtime.parallel import anywhere, reduced, together
from evodg.scheme.derived.values import TermValues
from evodg.scheme.equations import Trial
from evodg.scheme.memory import MemoryTerms
from evodg.spatial.assembly import Assembly
from evodg.spatial.fields import field_dofs, field_maxima
from evodg.spatial.reactions import Resultant
from evodg.temporal.accuracy import ratio

MUCH = 0.02  # A smaller share of a value is like any other error of a given grid.
_BALANCED = 1e-10  # A smaller share of the forces is like the solver's residual.
_ROUNDING = 1e-12  # Held values that differ by this share of their field are meant to be equal.
_CLEAR = 1e-6  # A smaller share of a field, or of an impulse, may be the solver's noise.


class Reading(NamedTuple):
    """Of one slab: terms' values, and the forces that hold each dof, as [stage, dof].

    `doubt` is the share by which the response to a jump may put them off within the slab.
    """

    values: dict[Memory, Floats]
    forces: Floats
    doubt: float = 0.0


class Jumps:
    """`resultants` are those of the wanted reactions. Collective throughout."""

    def __init__(
        self,
        assembly: Assembly,
        memory: MemoryTerms,
        values: TermValues,
        resultants: Collection[Resultant],
    ) -> None:
        self._assembly, self._memory, self._values = assembly, memory, values
        self._resultants, problem = resultants, assembly.problem
        self._watched = np.zeros(assembly.size, dtype=bool)
        for resultant in resultants:
            self._watched[resultant.dofs] = True
        self._fields = field_dofs(problem.space)
        self._terms = [term for term in values.terms if term.derivative]
        self._own_terms = [term for term in problem.memory if term.derivative]
        has_impulses = problem.M0 is not None or bool(self._own_terms)
        self._matter = bool(self._terms) or has_impulses and bool(resultants)

    def mended(self, trial: Trial, reading: Reading) -> Reading:
        """The better of `reading`, which is what the equations use, and the pointwise one."""
        if not self._matter:
            return reading
        jump, is_held = self._true_jump(trial)
        # After a step load the equations' own terms are right as they are: they carry that load.
        terms = [term for term in self._terms if is_held or term not in self._own_terms]
        seen = {term: trial.before + jump - self._values.left(term, trial) for term in terms}
        if not (is_held or anywhere(self._assembly.comm, any(map(np.any, seen.values())))):
            return reading

        values, unresolved = dict(reading.values), 0.0
        for term, own in seen.items():
            change = np.outer(self._excess(term, trial), own)
            values[term] = values[term] - change
            unresolved = max(unresolved, _share(*map(self._maxima, (change, values[term]))))
        excess, sizes = np.zeros_like(trial.stages), np.abs(trial.loads)
        of_kernels = excess.copy()
        for name, forces, change in self._forces(trial, jump):
            excess += change
            of_kernels += change * (name != "M0")
            sizes += np.abs(forces - change) + _CLEAR * np.abs(change)
        if anywhere(self._assembly.comm, not np.isfinite(excess).all()):
            return reading._replace(doubt=1.0)  # U(a+) is outside a nonlinear form's range.

        held, watched = self._assembly.boundary.constrained, self._watched & is_held
        forces = reading.forces - excess * watched
        scale = self._sums(sizes + np.abs(reading.forces - excess) * held)
        unresolved = max(unresolved, _share(self._sums(of_kernels * watched), scale))
        gain = max(unresolved, _share(self._sums(excess * watched), scale))
        imbalance = _share(self._sums(excess * ~held), scale)
        is_better = imbalance <= _BALANCED or gain > max(MUCH, 2 * imbalance)
        # A load in another direction must not hide what the jump does to one component.
        for resultant in self._resultants if is_held else ():
            size, by_kernels, moved = (
                np.abs(resultant(part)).max(axis=0) for part in (forces, of_kernels, excess)
            )
            size += _CLEAR * scale[resultant.fields]
            unbalanced = resultant.bound(np.abs(excess).max(axis=0) * ~held)
            is_better |= bool((moved > np.maximum(MUCH * size, 2 * unbalanced)).any())
            unresolved = max(unresolved, _share(by_kernels, size))
        doubt = max(unresolved, imbalance * is_held)
        if is_better:
            return Reading(values, forces, min(doubt, 1.0))
        return reading._replace(doubt=min(max(doubt, gain), 1.0))

    def _true_jump(self, trial: Trial) -> tuple[Floats, bool]:
        """The part of the polynomial's jump that is no error, and whether held values jump.

        These tell its share in their fields. Another field jumps if it then moves less.
        """
        interval, stages, held = trial.interval, trial.stages, self._assembly.boundary.constrained
        start, given = interval.rule.at_start @ stages, trial.before.copy()
        self._assembly.impose(np.array([interval.start + interval.margin]), given[None])
        jump, step = start - trial.before, given - trial.before
        sizes, jumps, steps, moves = map(self._maxima, (stages, jump, step, stages - start))
        drift = 8 * interval.margin / interval.length * self._maxima(stages - trial.before)
        is_stepped = steps > _ROUNDING * sizes + drift
        shares = 1.0 * (jumps > np.maximum(moves, _CLEAR * sizes)) * (len(stages) > 1)
        if is_stepped.any():
            products = np.array([jump * step, jump * jump * held])
            along, square = reduced(
                self._assembly.comm, np.transpose([products[:, f].sum(1) for f in self._fields])
            )
            np.divide(along, square, out=shares, where=is_stepped & (square > 0))
        for dofs, share in zip(self._fields, shares, strict=True):
            jump[dofs] *= share
        # In the first slab a term may count from another value than the initial one.
        for term in self._own_terms:
            gap = (trial.before - self._values.left(term, trial)) * held
            is_stepped |= self._maxima(gap) > _ROUNDING * sizes
        return jump, bool(is_stepped.any())

    def _forces(self, trial: Trial, jump: Floats) -> Iterator[tuple[str, Floats, Floats]]:
        """Each term under a derivative: its name, its forces, and their excess over pointwise."""
        assembly, interval, stages = self._assembly, trial.interval, trial.stages
        rule, after = interval.rule, trial.before + jump
        if assembly.problem.M0 is not None:
            vectors = assembly.whole("M0", np.vstack([trial.before, after, stages]))
            changes = (vectors[1:] - vectors[0]) / interval.length
            yield "M0", rule.derivative @ changes[1:], np.outer(rule.lift, changes[0])
        for index, term in enumerate(assembly.problem.memory):
            if term.derivative:
                name, left = f"memory[{index}]", self._values.left(term, trial)
                integral = np.nan_to_num(self._memory.integral(index, interval, stages)())
                earlier, later = assembly.whole(name, np.array([left, after]))
                forces = assembly.multiply(assembly.memory[index], integral)
                yield name, forces, np.outer(self._excess(term, trial), later - earlier)

    def _excess(self, term: Memory, trial: Trial) -> Floats:
        """The response of a term to a unit jump, as the equations have it, less K(t, a)."""
        interval = trial.interval
        if not self._values.follows_kernel(term):
            return np.zeros_like(interval.offsets)
        lags = np.append(interval.offsets[:-1], interval.length - interval.margin)
        with together(self._assembly.comm, self._values.name(term), KernelError):
            kernel = term.kernel.sample(
                interval.data_times, np.full_like(lags, interval.start), lags
            )
        return self._values.coupling(term, interval).sum(axis=1) - kernel

    def _maxima(self, values: Floats) -> Floats:
        return field_maxima(values, self._fields, self._assembly.comm)

    def _sums(self, forces: Floats) -> Floats:
        """Of their sizes in each field, at the stage where that is largest."""
        sums = np.array([np.abs(forces[:, dofs]).sum(axis=1) for dofs in self._fields])
        return reduced(self._assembly.comm, sums).max(axis=1)


def _share(parts: Floats, wholes: Floats) -> float:
    return float(ratio(parts, wholes).max())
