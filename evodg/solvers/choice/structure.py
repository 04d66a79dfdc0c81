"""What kind of problem a stage system comes from. That chooses a solver, and accepts nothing."""

from typing import NamedTuple

import numpy as np

from evodg.runtime.arrays import Floats
from evodg.runtime.parallel import from_root
from evodg.solvers.layout import Layout
from evodg.solvers.preconditioners.scaling import reciprocal
from evodg.solvers.system import Operator

_STIFF = 100  # From this ratio of stiffness to mass on, multigrid was faster than ILU,
_CROSSED = 1 / 200  # where a stiffness that acts through another field counts this much.
_INTEGRAL = 1.3  # A memory that turns the derivative's eigenvalues further acts as an integral.


class Structure(NamedTuple):
    is_wave: bool  # Its solution keeps moving on, and stays in no small space.
    is_stiff: bool  # The step is far above the mesh's own time scale, or there is no mass.


def structure_of(operator: Operator) -> Structure:
    """Judged by the typical row of each field, so in any units and beside penalties. Collective."""
    layout = operator.layout
    if not operator.system.has_inertia:
        return Structure(is_wave=False, is_stiff=True)
    terms = [w * m.row_sums for w, m in zip(operator.weights, operator.magnitudes, strict=True)]
    mass, rest = _blocks(layout, terms[0]).diagonal(), _blocks(layout, sum(terms[1:], 0 * terms[0]))
    own, has_mass = rest.diagonal(), mass > 0
    # What eliminating the field of each column adds to the field of each row.
    crossed = (rest - np.diag(own)) * (rest * reciprocal(mass + own)).T
    is_stiff = (own + _CROSSED * crossed.sum(axis=1) > _STIFF * mass)[has_mass].any()
    is_wave = (crossed > own[:, None])[np.ix_(has_mass, has_mass)].any()
    if len(terms) > 1:
        sizes = [_blocks(layout, term).diagonal() @ reciprocal(mass) for term in terms[1:]]
        is_wave |= _turns_further(operator.couplings[0], operator.couplings[1 + np.argmax(sizes)])
    return Structure(*map(bool, from_root(layout.comm, [is_wave, is_stiff])))


def _blocks(layout: Layout, row_sums: Floats) -> Floats:
    """The geometric mean of the sums in each field's rows, over each field's columns."""
    columns = []
    for field in range(len(layout.fields.spaces)):
        sums = row_sums[layout.fields.field_of == field].sum(axis=0)
        counts, logs = map(layout.sum_by_field, (sums > 0, np.log(sums + (sums == 0))))
        columns.append((counts > 0) * np.exp(logs * reciprocal(counts)))
    return np.array(columns, dtype=float).T


def _turns_further(derivative: Floats, coupling: Floats) -> bool:
    """Whether the two act as a second derivative would, as with memory in a wave's stiffness."""
    together = np.linalg.pinv(coupling / (np.abs(coupling).max() or 1.0)) @ derivative
    alone, turned = (np.abs(np.angle(np.linalg.eigvals(c))).max() for c in (derivative, together))
    return bool(turned > _INTEGRAL * alone)
