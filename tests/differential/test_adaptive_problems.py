"""A few of the problems of `python -m differential.adaptive`."""

import pytest
from differential.adaptive import ALLOWED, draw, examine


@pytest.mark.parametrize("seed", [1, 5, 52, 57, 58])
def test_every_field_meets_the_tolerance_without_a_warning(seed):
    outcome = examine(draw(seed))
    assert outcome.verdict == "met" and 0 < outcome.error <= ALLOWED, (draw(seed), outcome)
