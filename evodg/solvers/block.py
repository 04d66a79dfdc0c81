"""All stages in one PETSc matrix: the reference, and the place for users' own options."""

import difflib
import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from evodg.errors import InputError
from evodg.runtime.arrays import Floats
from evodg.runtime.parallel import anywhere
from evodg.solvers.factors import MUMPS, check_factors, factorise
from evodg.solvers.krylov import run
from evodg.solvers.layout import Layout
from evodg.solvers.lifetime import Lifetime
from evodg.solvers.subdomain import Subdomain, index_set, with_diagonal
from evodg.solvers.system import StageSystem

logger = logging.getLogger(__name__)

_FAMILIES = ("ksp_", "pc_", "mat_", "sub_", "mg_", "fieldsplit_", "redundant_", "telescope_")
_COMMON = ("ksp_type", "ksp_rtol", "ksp_atol", "ksp_max_it", "pc_type", "pc_factor_mat_solver_type")


def checked_options(options: Any) -> dict[str, Any]:
    """`petsc_options` as a dictionary, with names that have no leading dash."""
    if options is None:
        return {}
    if not isinstance(options, Mapping) or not all(isinstance(name, str) for name in options):
        raise InputError(
            "petsc_options must be a dictionary from names to values, such as "
            f"{{'pc_type': 'lu'}}, not {options!r}."
        )
    checked = {name.lstrip("-"): value for name, value in options.items()}
    for name in checked:
        close = difflib.get_close_matches(name, _COMMON, n=1, cutoff=0.9)
        if not name.startswith(_FAMILIES) or " " in name or close not in ([], [name]):
            hint = f"Did you mean {close[0]!r}?" if close else "Names start like 'ksp_' or 'pc_'."
            raise InputError(f"petsc_options has {name!r}, which is no option of a solver. {hint}")
    return checked


class BlockInverse:
    """A KSP for the equilibrated system, in which the stages of each unknown are adjacent.

    `unconfirmed` names the options that have yet to be checked for use, once in a run.
    """

    def __init__(
        self,
        layout: Layout,
        options: Mapping[str, Any],
        unconfirmed: list[str],
        system: StageSystem,
        lifetime: Lifetime,
    ) -> None:
        self._layout, self._options, self._unconfirmed = layout, options, unconfirmed
        self.krylov_iterations = 0
        with Lifetime() as scratch:
            subdomain = Subdomain(layout, system.all_matrices, system.all_couplings, scratch)
            operator = lifetime.keep(_stage_matrix(subdomain, system.stages))
        self.norms, self.main_term = subdomain.norms, subdomain.main_term
        self._rows = subdomain.rows / subdomain.stage_scales[:, None]
        self._columns = subdomain.columns * subdomain.stage_scales[:, None]
        self._solution, self._rhs = map(lifetime.keep, operator.createVecs())
        self._ksp = ksp = lifetime.keep(PETSc.KSP().create(layout.comm))
        ksp.setOperators(operator)
        is_direct = options.get("pc_type", "lu") in ("lu", "cholesky")
        defaults = MUMPS | {"ksp_type": "preonly"} if is_direct else {"ksp_rtol": 1e-8}
        with self._blaming_options():
            lifetime.configure(ksp, {**defaults, **options})
            preconditioner = lifetime.keep(ksp.getPC())
            if preconditioner.getType() == "fieldsplit":
                self._name_fields(preconditioner, system.stages, lifetime)
            if is_direct:
                factorise(preconditioner, operator, layout.comm)
                check_factors(subdomain, operator, preconditioner)
            ksp.setUp()
            ksp.setUpOnBlocks()
        self.is_iterative = False  # Its tolerances are the user's, and stay as they are.
        self._counts = ksp.getType() != "preonly"

    def _name_fields(self, preconditioner: PETSc.PC, stages: int, lifetime: Lifetime) -> None:
        layout = self._layout
        for field in range(len(layout.spaces)):
            rows = stages * layout.first + np.flatnonzero(np.repeat(layout.field, stages) == field)
            preconditioner.setFieldSplitIS(
                (str(field), lifetime.keep(index_set(rows, layout.comm)))
            )

    def __call__(self, residual: Floats, accuracy: float) -> Floats:
        with self._blaming_options():
            flat = run(self._ksp, self._rhs, self._solution, (self._rows * residual).T.ravel())
        self.krylov_iterations += self._counts * self._ksp.getIterationNumber()
        if self._unconfirmed:
            self._warn_of_unused_options()
        return self._columns * flat.reshape(-1, len(residual)).T

    def _warn_of_unused_options(self) -> None:
        """Only after a solve has PETSc read all that it will."""
        database, prefix = PETSc.Options(), self._ksp.getOptionsPrefix()
        if not hasattr(database, "used"):
            return
        comm = self._layout.comm
        unused = [n for n in self._unconfirmed if not anywhere(comm, database.used(prefix + n))]
        self._unconfirmed.clear()
        if unused and comm.rank == 0:
            logger.warning("PETSc has not used these petsc_options: %s", ", ".join(unused))

    @contextmanager
    def _blaming_options(self) -> Iterator[None]:
        try:
            yield
        except PETSc.Error as error:
            if not self._options:
                raise
            lines = [line.split("] ", 1)[-1] for line in str(error).splitlines()]
            cause = " ".join(line for line in lines if "() at " not in line)
            raise InputError(f"PETSc cannot use petsc_options={self._options}: {cause}") from None


def _stage_matrix(subdomain: Subdomain, stages: int) -> PETSc.Mat:
    total = sparse.diags(np.repeat(subdomain.constrained, stages).astype(float), format="csr")
    for coupling, term in zip(subdomain.couplings, subdomain.terms, strict=True):
        total = total + sparse.kron(term, sparse.coo_matrix(coupling), format="csr")
    total.sort_indices()
    return subdomain.distribute(with_diagonal(total), stages)
