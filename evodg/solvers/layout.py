"""Which rank owns which unknowns, and what they stand for."""

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from evodg.runtime.arrays import Floats, Indices, Mask
from evodg.runtime.parallel import reduced
from evodg.solvers.lifetime import Lifetime
from evodg.spatial.fields import FieldMap, global_size, owned_size
from evodg.spatial.matrices import Multiplier


class Layout:
    """This rank's share of the unknowns in space: `count` of `size`, from number `first` on."""

    def __init__(self, space: fem.FunctionSpace, constrained: Mask, lifetime: Lifetime) -> None:
        self.comm: MPI.Comm = space.mesh.comm
        self.dimension: int = space.mesh.topology.dim
        self.size, self.count = global_size(space), owned_size(space)
        self.first: int = space.dofmap.index_map.local_range[0] * space.dofmap.index_map_bs
        self.constrained, self.free = constrained, ~constrained
        self.held = np.flatnonzero(constrained)
        self.fields = FieldMap(space)
        self.components = self.fields.component == np.arange(len(self.fields.field_of))[:, None]
        self._unknowns = [np.flatnonzero(own) for own in self.components]
        self.multiply = lifetime.keep(Multiplier(self.comm, self.count))

    def largest(self, values: np.ndarray) -> float:
        """The largest magnitude on any rank, or infinity if there is a NaN."""
        local = float(max(values.max(initial=0.0), -values.min(initial=0.0)))
        return float(reduced(self.comm, np.inf if np.isnan(local) else local, MPI.MAX))

    def sizes(self, values: Floats) -> Floats:
        """The largest magnitude of each component, over all stages and ranks."""
        largest = np.abs(values).max(axis=0)
        local = np.array([largest.take(own).max(initial=0.0) for own in self._unknowns])
        return reduced(self.comm, np.where(np.isnan(local), np.inf, local), MPI.MAX)

    def by_field(self, components: Floats) -> Floats:
        """The largest among the components of each field."""
        fields = np.zeros(len(self.fields.spaces))
        np.maximum.at(fields, self.fields.field_of, components)
        return fields

    def field_sizes(self, values: Floats) -> Floats:
        return self.by_field(self.sizes(values))

    def sum_by_field(self, values: np.ndarray) -> Floats:
        fields = self.fields
        return reduced(self.comm, np.bincount(fields.innermost, values, len(fields.spaces)))

    def noise(self, rows: int) -> Floats:
        """Random numbers between -1 and 1 for the unknowns, which are the same in every run."""
        return np.random.default_rng(self.first).uniform(-1, 1, (rows, self.count))


def index_set(indices: Indices, comm: object = PETSc.COMM_SELF) -> PETSc.IS:
    return PETSc.IS().createGeneral(indices.astype(PETSc.IntType), comm=comm)
