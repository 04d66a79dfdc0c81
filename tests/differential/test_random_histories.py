"""A few of the problems on which `make soak` compares the fast history with the direct one."""

import pytest
from differential.histories import ALLOWED, examine

# Whole runs with few forms to compile, and plain arrays. The last has 20,000 equal steps.
SEEDS = [2, 18, 3, 5, 9, 15, 19, 27, 31, 201]


@pytest.mark.parametrize("seed", SEEDS)
def test_fast_agrees_with_direct(seed):
    outcome = examine(seed)
    assert outcome.error <= ALLOWED and not outcome.messages, str(outcome)
