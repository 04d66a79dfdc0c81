"""A few dozen of the problems of `make soak`."""

from functools import cache

from mpi4py import MPI

import pytest
from differential import heredity, soak
from differential.cases import SIZES, draw
from differential.comparison import TOLERANCE, examine
from differential.families import FAMILIES
from differential.grids import GRIDS
from differential.memory import KERNELS

# Chosen to reach every path with few forms to compile. Double precision is enough for each of
# them, so that here a warning excuses no error.
ON_ONE_RANK = [0, 1, 5, 6, 7, 13, 15, 16, 18, 22, 23, 24, 25, 28, 31, 33, 34, 36, 42, 43]
ON_ONE_RANK += [46, 58, 71, 165, 223, 291, 318, 378, 521]
ON_TWO_RANKS = [49, 109, 149, 229]
# Rounding alone moves these by more than the tolerance, through a floating inclusion or a penalty.
ILL_CONDITIONED = [2, 69, 635]


@cache
def outcomes_on_two_ranks():
    return list(soak.outcomes(ON_TWO_RANKS, ranks=2))


def assert_agreement(outcomes):
    assert outcomes
    for outcome in outcomes:
        assert outcome.error <= TOLERANCE or outcome.verdict == "refused", soak.line(outcome)


@pytest.mark.parametrize("seed", ON_ONE_RANK)
def test_every_field_agrees_with_the_reference(seed):
    assert_agreement(examine(draw(seed), MPI.COMM_SELF))


@pytest.mark.parametrize("seed", ON_TWO_RANKS)
def test_every_field_agrees_on_two_ranks(seed):
    assert_agreement([outcome for outcome in outcomes_on_two_ranks() if outcome.seed == seed])


@pytest.mark.parametrize("seed", ILL_CONDITIONED)
def test_an_ill_conditioned_problem_says_so(seed):
    for outcome in examine(draw(seed), MPI.COMM_SELF):
        assert outcome.verdict == "said so", soak.line(outcome)


def test_these_seeds_cover_the_generator():
    cases = [draw(seed) for seed in ON_ONE_RANK + ON_TWO_RANKS]
    terms = [term for case in cases for term in case.memory]
    assert {case.family for case in cases} == FAMILIES.keys()
    assert {case.size for case in cases} == SIZES.keys()
    assert {case.grid for case in cases} == GRIDS.keys()
    assert {case.q for case in cases} == set(range(5))
    assert {case.signal for case in cases} == {None, "function", "spline"}
    assert any(case.sources for case in cases) and any(case.pins for case in cases)
    drawn = list(filter(None, map(heredity.draw, cases)))
    assert any(own.ages for own in drawn) and {own.fresh for own in drawn if own.past} == {0, 1}
    assert {term.kind for term in terms} == KERNELS.keys()
    assert {term.derivative for term in terms} == {None, "caputo", "riemann-liouville"}
