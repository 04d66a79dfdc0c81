import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from evodg.temporal.accuracy import Yardstick


@given(st.lists(st.tuples(st.floats(1e-9, 1), st.floats(0, 1e9)), min_size=1, max_size=30))
def test_a_yardstick_is_the_best_mean_over_all_spans_that_end_now(slabs):
    yardstick = Yardstick()
    *_, found = (yardstick.add(*slab) for slab in slabs)
    lengths, sizes = np.array(slabs[::-1]).T
    means = np.cumsum(lengths * np.sqrt(sizes)) / np.cumsum(lengths)
    assert found == pytest.approx(min(2 * means.max() ** 2, sizes.max()), rel=1e-12)
