"""Compute the paper's tables, and set them beside the published values."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from evodg.analysis.convergence import Convergence, aligned, convergence_study
from evodg.analysis.norms import Errors, error_norms
from evodg.paper.examples import example, solve_uniformly
from evodg.paper.published import CELLS, SUP, WEIGHTED
from evodg.scheme.solution import Solution

REFERENCE_CELLS = 256


@dataclass(frozen=True)
class Block:
    """The rows of one table that have the degrees k in space and q = k − 1 in time."""

    number: int
    k: int
    cells: Sequence[int] = CELLS
    damping_x: bool = False

    @cached_property
    def reference(self) -> Solution:
        """What stands in for the exact solution of Example 3."""
        problem, _ = example(self.number, REFERENCE_CELLS, self.k + 1, damping_x=self.damping_x)
        return solve_uniformly(problem, REFERENCE_CELLS, self.k)

    @cached_property
    def study(self) -> Convergence:
        """The computed errors. Collective."""
        return convergence_study(self._errors, self.cells)

    @property
    def published(self) -> list[Errors]:
        key = self.number, self.k
        return [Errors(SUP[key][row], WEIGHTED[key][row]) for row in map(CELLS.index, self.cells)]

    @property
    def deviations(self) -> list[Errors]:
        """Computed over published, less one."""
        computed = zip(*self.study.errors.values(), strict=True)
        return [
            Errors(sup / paper.sup - 1, weighted / paper.weighted - 1)
            for (sup, weighted), paper in zip(computed, self.published, strict=True)
        ]

    def _errors(self, cells: int) -> Errors:
        problem, exact = example(self.number, cells, self.k, damping_x=self.damping_x)
        return error_norms(solve_uniformly(problem, cells, self.k - 1), exact or self.reference)


def comparison(blocks: Sequence[Block]) -> str:
    """The computed errors and rates, each beside the published error. Collective."""
    lines = [["(k, q)", "N", "E_sup", "rate", "paper", "off", "||e||_rho", "rate", "paper", "off"]]
    for block in blocks:
        for row, paper, off in zip(
            block.study.rows(), block.published, block.deviations, strict=True
        ):
            sup = [*row[1:3], f"{paper.sup:.3e}", f"{off.sup:+.1%}"]
            weighted = [*row[3:5], f"{paper.weighted:.3e}", f"{off.weighted:+.1%}"]
            lines.append([f"({block.k}, {block.k - 1})", row[0], *sup, *weighted])
    deviations = [off for block in blocks for off in block.deviations]
    worst = Errors(*(max(map(abs, column)) for column in zip(*deviations, strict=True)))
    return (
        f"{aligned(lines)}\nLargest difference from the paper: "
        f"{worst.sup:.2%} in E_sup, {worst.weighted:.2%} in ||e||_rho."
    )
