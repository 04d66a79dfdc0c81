"""The stage system, solved by back substitution in the Schur basis of its main coupling."""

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

_DOUBLE_ROOT = 1e8  # A 2 × 2 block whose corners differ by more has a double real eigenvalue.


class Decoupled:
    """With factors it is exact for one coupling that is not a multiple of the identity.

    Of further couplings it neglects what lies below the blocks. Matrices that vary from stage to
    stage are replaced by their mean.
    """

    def __init__(
        self, method: SpatialMethod, is_direct: bool, scales: Equilibration, lifetime: Lifetime
    ) -> None:
        operator, layout = scales.operator, scales.layout
        stages, identity = operator.stages, np.eye(operator.stages)
        couplings = scales.couplings.copy()
        couplings[len(operator.system.matrices) :] = identity / stages
        means = np.trace(couplings, axis1=1, axis2=2)[:, None, None] / stages
        ties = np.linalg.norm(couplings - means * identity, axis=(1, 2))
        is_tied = [not np.array_equal(c, c[0, 0] * identity) for c in couplings]
        main = couplings[np.argmax(ties * _shares(scales))]
        # LAPACK may order and sign the basis differently on another processor.
        basis, widths = (from_root(layout.comm, part) for part in _schur_basis(main))
        self._blocks = [slice(i, i + int(width)) for i, width in enumerate(widths) if width]
        inverse = np.linalg.inv(basis)
        forms = inverse @ couplings @ basis
        self._solvers = [
            method(scales, scales.combination(_as_numbers(forms[:, block, block])), lifetime)
            for block in self._blocks
        ]
        self._ties = [
            tie for *tie, own in zip(forms, operator.matrices, is_tied, strict=True) if own
        ]
        self.is_exact = is_direct and (
            stages == 1 or sum(is_tied) + len(operator.system.varying) < 2
        )
        self._multiply = layout.multiply
        self._rows, self._columns = layout.free * scales.rows, layout.free * scales.columns
        self._to_basis, self._from_basis = inverse / scales.stages, scales.stages[:, None] * basis

    def __call__(self, residual: Floats) -> Floats:
        values = self._to_basis @ residual
        for block, solve in zip(self._blocks[::-1], self._solvers[::-1], strict=True):
            rhs = np.multiply(values[block], self._rows, order="F")
            solution = solve(rhs.ravel("F")).reshape(rhs.shape, order="F")
            np.multiply(solution, self._columns, out=values[block])
            for form, matrix in self._ties if block.start else ():
                products = self._multiply(matrix, values[block])
                values[: block.start] -= form[: block.start, block] @ products
        return self._from_basis @ values


def _shares(scales: Equilibration) -> Floats:
    """How much each matrix counts: for rough functions or, as mass beside stiffness, for smooth."""
    layout, operator = scales.layout, scales.operator
    means = layout.sum_by_field(scales.columns) / np.maximum(
        layout.sum_by_field(np.ones(layout.count)), 1
    )
    constant = means[layout.fields.innermost]
    rough = np.abs([layout.multiply(m.matrix, scales.columns).copy() for m in operator.magnitudes])
    smooth = np.abs([layout.multiply(matrix, constant).copy() for matrix in operator.matrices])
    shares = sum(part * reciprocal(scales.sizes @ part) for part in (rough, smooth))
    return reduced(layout.comm, shares.sum(axis=1))


def _schur_basis(coupling: Floats) -> tuple[Floats, Floats]:
    """A real Schur basis, and the width of the block that starts at each of its vectors.

    Each 2 × 2 block has the form [[a, −b], [b, a]], and acts as the number a + ib. Unlike
    eigenvectors, whose condition is 1e6 at q = 12, the basis is orthogonal but for those scales.
    """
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
