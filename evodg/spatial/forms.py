"""Compiling and assembling forms, and watching what they read."""

from collections.abc import Collection, Iterable
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, jit
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc

from evodg.errors import InputError
from evodg.problem.unknown import contains
from evodg.runtime import compat
from evodg.runtime.parallel import anywhere, together
from evodg.spatial.matrices import distributed, local_rows

_FLAGS = "cffi_extra_compile_args"


def compile_form(name: str, form: ufl.Form, comm: MPI.Comm, *flags: str) -> fem.Form:
    """The C compiler gets `flags` after those that the user has set for DOLFINx. Collective."""
    with together(comm, f"Compiling {name}", InputError):
        tags: dict[str, Any] = {}
        for part in form.integrals():
            cell = part.ufl_domain().ufl_coordinate_element().cell_type.name
            if "facet" in part.integral_type() and cell in ("prism", "pyramid"):
                raise InputError(
                    f"{name} has an integral over facets, which DOLFINx cannot take on prisms or "
                    "pyramids. Mesh with tetrahedra or hexahedra."
                )
            own = part.subdomain_data()
            if own is not None and tags.setdefault(part.integral_type(), own) is not own:
                raise InputError(
                    f"{name} mixes measures with different subdomain_data. Put all regions into "
                    "one set of tags, and use one Measure."
                )
        # DOLFINx wants the same tags even on the integrals that do not use them.
        parts = [
            p.reconstruct(subdomain_data=tags.get(p.integral_type())) for p in form.integrals()
        ]
        options = {_FLAGS: [*jit.get_options()[_FLAGS], *flags]} if flags else None
        compiled = fem.form(ufl.Form(parts), jit_options=options)
        if compat.miscounts_regions(compiled):
            raise InputError(
                f"This DOLFINx would assemble {name} wrongly: one region is in several integrals "
                "with different quadrature. Give them one degree, or upgrade DOLFINx."
            )
        return compiled


def assemble(name: str, form: ufl.Form, comm: MPI.Comm) -> PETSc.Mat:
    """The matrix of `form`, without the zeros that a mixed space stores. Collective."""
    padded = assemble_matrix(compile_form(name, form, comm))
    padded.assemble()
    rows = local_rows(padded)
    padded.destroy()
    if anywhere(comm, not np.isfinite(rows.data).all()):
        raise InputError(f"{name} has entries that are not finite. Check its coefficients.")
    return distributed(rows, comm)


def empty_regions(form: ufl.Form, comm: MPI.Comm) -> list[str]:
    """The numbered measures of `form`, such as "dx(3)", that cover nothing. Collective."""
    empty = []
    for part in form.integrals():
        for number in np.atleast_1d(part.subdomain_id()):
            if isinstance(number, str):
                continue
            tags = part.subdomain_data() or []
            entities = tags.find(number) if hasattr(tags, "find") else dict(tags).get(number, ())
            if comm.allreduce(len(entities)) == 0:
                measure = ufl.measure.integral_type_to_measure_name[part.integral_type()]
                empty.append(f"{measure}({number})")
    return sorted(set(empty))


class Inputs:
    """The values of the Constants and Functions in some forms, to notice when they change."""

    def __init__(self, *forms: ufl.Form, but: Collection[Any] = ()) -> None:
        def watched(inputs: Iterable[Any]) -> list[Any]:
            return [c for c in inputs if not any(b is not None and contains(c, b) for b in but)]

        self._arrays = [c.value for form in forms for c in watched(form.constants())]
        self._arrays += [f.x.array for form in forms for f in watched(form.coefficients())]
        self._seen = [array.tobytes() for array in self._arrays]

    def changed(self, comm: MPI.Comm) -> bool:
        """Whether some value has changed, on some rank, since the last call. Collective."""
        if not self._arrays:
            return False
        before, self._seen = self._seen, [array.tobytes() for array in self._arrays]
        return anywhere(comm, before != self._seen)
