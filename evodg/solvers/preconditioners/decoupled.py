"""The stage system, solved by back substitution where its main coupling is triangular."""

import itertools
from collections.abc import Callable

import numpy as np
from scipy import linalg

from evodg.runtime.arrays import Floats
from evodg.runtime.parallel import from_root, reduced
from evodg.solvers.lifetime import Lifetime
from evodg.solvers.preconditioners.scaling import Equilibration, Product, reciprocal
from evodg.spatial.matrices import Sparse

# Makes the solver for one real or complex matrix, which takes a complex vector as its real view.
SpatialMethod = Callable[[Equilibration, Sparse, Lifetime], Product]

_WELL_CONDITIONED = 15  # Up to q = 2, the eigenvectors of Radau's derivative are.
_INVERTIBLE = 1e4  # An integral over the slab is, at any q. A delay is not.
_WEAK = 1e-3  # A tie so much weaker than the main one does not repay a product in each iteration.
_DOUBLE_ROOT = 1e8  # A 2 × 2 block whose corners differ by more has a double real eigenvalue.


class Decoupled:
    """With factors it is exact for two couplings, such as the derivative and the identity.

    Of further couplings it neglects what lies below the blocks. Matrices that vary from stage to
    stage are replaced by their mean. `is_single` puts one real matrix in place of all the blocks,
    which is far cheaper to build and gains about a digit in each iteration. `is_in_turn` takes the
    stages one after another, each with its own matrices, and neglects what later ones add to it.
    """

    def __init__(
        self,
        method: SpatialMethod,
        scales: Equilibration,
        lifetime: Lifetime,
        is_single: bool = False,
        is_in_turn: bool = False,
    ) -> None:
        operator, layout = scales.operator, scales.layout
        stages, identity = operator.stages, np.eye(operator.stages)
        couplings = scales.couplings.copy()
        varying = couplings[len(operator.system.matrices) :].reshape(-1, stages, stages, stages)
        if not is_in_turn:
            varying[:] = varying.mean(axis=1, keepdims=True)
        # What is no multiple of the identity ties the stages together.
        means = np.trace(couplings, axis1=1, axis2=2)[:, None, None] / stages
        shares = _shares(scales)
        ties = shares * np.linalg.norm(couplings - means * identity, axis=(1, 2))
        main, partner = couplings[np.argmax(ties)], _partner(couplings, shares, ties)
        basis: Floats
        widths: Floats = np.ones(stages)
        if is_in_turn:
            partner, basis = identity, identity[::-1]
        elif is_single:
            basis = linalg.schur(np.linalg.solve(partner, main))[1]
        else:
            basis, widths = _stage_basis(np.linalg.solve(partner, main))
        # LAPACK may order and sign the basis differently on another processor.
        partner, basis, widths = (from_root(layout.comm, part) for part in (partner, basis, widths))
        self._blocks = [slice(i, i + int(width)) for i, width in enumerate(widths) if width]
        inverse = np.linalg.inv(partner @ basis)
        forms = inverse @ couplings @ basis
        numbers = [_as_numbers(forms[:, block, block]) for block in self._blocks]
        numbers = [np.mean(numbers, axis=0)] if is_single else numbers
        self._solvers = [method(scales, scales.combination(own), lifetime) for own in numbers]
        self._solvers *= stages if is_single else 1
        starts = np.maximum.accumulate(np.arange(stages) * (widths > 0))
        is_above = np.arange(stages)[:, None] < starts
        above = np.linalg.norm(forms * is_above, axis=(1, 2))
        is_kept = from_root(layout.comm, shares * above > _WEAK * ties.max())
        self._to_basis, self._from_basis = inverse / scales.stages, scales.stages[:, None] * basis
        ties = self._from_basis @ (forms * is_above)
        self._ties = list(itertools.compress(zip(ties, operator.matrices, strict=True), is_kept))
        self._multiply = layout.multiply
        self._rows, self._columns = layout.free * scales.rows, layout.free * scales.columns

    def __call__(self, residual: Floats) -> Floats:
        rhs, values = self._rows * residual, np.empty_like(residual)
        for block, solve in zip(self._blocks[::-1], self._solvers[::-1], strict=True):
            own = rhs.T @ self._to_basis[block].T
            np.multiply(solve(own.ravel()).reshape(own.shape).T, self._columns, out=values[block])
            for tie, matrix in self._ties if block.start else ():
                rhs -= tie[:, block] @ (self._rows * self._multiply(matrix, values[block]))
        return self._from_basis @ values


def _shares(scales: Equilibration) -> Floats:
    """How much each matrix counts: for rough functions or, as mass beside stiffness, for smooth."""
    layout, operator = scales.layout, scales.operator
    sums, counts = map(layout.sum_by_field, (scales.columns, np.ones(layout.count)))
    constant = (sums / counts)[layout.fields.innermost]
    rough = np.abs([layout.multiply(m.matrix, scales.columns).copy() for m in operator.magnitudes])
    smooth = np.abs([layout.multiply(matrix, constant).copy() for matrix in operator.matrices])
    rough, smooth = (part * reciprocal(scales.sizes @ part) for part in (rough, smooth))
    return reduced(layout.comm, (rough + smooth).sum(axis=1))


def _partner(couplings: Floats, shares: Floats, ties: Floats) -> Floats:
    """The weightiest coupling but the main one, scaled. Its inverse makes that the identity."""
    others = shares * np.linalg.norm(couplings, axis=(1, 2))
    others[np.argmax(ties)] = 0.0
    partner = couplings[np.argmax(others)]
    if others.any() and np.linalg.cond(partner) < _INVERTIBLE:
        return partner / np.linalg.norm(partner, 2)
    return np.eye(len(partner))


def _stage_basis(coupling: Floats) -> tuple[Floats, Floats]:
    """Real eigenvectors or Schur vectors, and the width of the block that starts at each of them.

    Each 2 × 2 block has the form [[a, −b], [b, a]], and acts as the number a + ib. Eigenvectors
    leave nothing above the blocks, but their condition grows to 1e6 at q = 12.
    """
    form, basis = linalg.cdf2rdf(*linalg.eig(coupling))
    if not np.linalg.cond(basis) < _WELL_CONDITIONED:
        form, basis = linalg.schur(coupling)
    widths = np.ones(len(form))
    for i in np.flatnonzero(form.diagonal(-1)):
        ratio = abs(form[i + 1, i] / form[i, i + 1])
        if ratio > _DOUBLE_ROOT:  # The two are in the wrong order.
            basis[:, [i, i + 1]] = basis[:, [i + 1, i]]
        elif ratio > 1 / _DOUBLE_ROOT:
            widths[i : i + 2] = 2, 0
            basis[:, i + 1] *= np.sqrt(ratio)
    return basis, widths


def _as_numbers(blocks: Floats) -> np.ndarray:
    """The real or complex numbers nearest to a stack of 1 × 1 or 2 × 2 blocks."""
    if blocks.shape[1] == 1:
        return blocks[:, 0, 0]
    return (blocks[:, 0, 0] + blocks[:, 1, 1] + 1j * (blocks[:, 1, 0] - blocks[:, 0, 1])) / 2
