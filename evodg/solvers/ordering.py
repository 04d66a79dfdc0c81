"""The order of elimination on one rank: nested dissection, and the levels of its tree."""

from dataclasses import dataclass

import numpy as np
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.csgraph import minimum_spanning_tree

from evodg.runtime.arrays import Indices
from evodg.solvers.lifetime import Lifetime
from evodg.solvers.subdomain import Sparse, serial_matrix


@dataclass(frozen=True, eq=False)
class Ordering:
    """The unknowns in `order`, each with its `chain` and that chain's `level`.

    A chain is a path of the elimination tree without a fork, such as one separator. Chains of
    one level do not depend on each other.
    """

    order: Indices
    level: Indices
    chain: Indices

    @classmethod
    def of(cls, matrix: Sparse) -> "Ordering":
        graph = Sparse(abs(matrix) + abs(matrix.T))
        graph.sort_indices()
        order = _dissection(graph)
        level, chain = _levels_and_chains(_elimination_tree(graph, np.argsort(order)))
        return cls(order, level, chain)


def _dissection(graph: Sparse) -> Indices:
    with Lifetime() as scratch:
        # METIS gives a fifth less fill than PETSc's own dissection, but is slow to start.
        use_metis = graph.shape[0] > 1000 and PETSc.Sys.hasExternalPackage("metis")
        pattern = scratch.keep(serial_matrix(graph))
        rows, _ = map(scratch.keep, pattern.getOrdering("metisnd" if use_metis else "nd"))
        return rows.getIndices().astype(np.intp)


def _elimination_tree(graph: Sparse, position: Indices) -> list[int]:
    """The parent of each position, by Liu's method on the few edges that join two subtrees."""
    size, edges = len(position), sparse.triu(graph, k=1)
    weights = np.maximum(position[edges.row], position[edges.col])
    joining = minimum_spanning_tree(Sparse((weights, (edges.row, edges.col)), graph.shape)).tocoo()
    earlier, later = np.sort([position[joining.row], position[joining.col]], axis=0).tolist()
    parent, ancestor = [size] * size, list(range(size))
    for top, node in sorted(zip(later, earlier, strict=True)):
        while ancestor[node] != node:
            ancestor[node], node = top, ancestor[node]
        parent[node] = ancestor[node] = top
    return parent


def _levels_and_chains(parents: list[int]) -> tuple[Indices, Indices]:
    size = len(parents)
    is_fork = (np.bincount(parents, minlength=size + 1) > 1).tolist()
    level, chain = [0] * (size + 1), list(range(size + 1))
    for child, parent in enumerate(parents):
        if is_fork[parent]:
            level[parent] = max(level[parent], level[child] + 1)
        else:
            level[parent], chain[parent] = level[child], chain[child]
    return np.array(level[:size]), np.array(chain[:size])
