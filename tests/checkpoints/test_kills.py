"""Runs that are killed, again and again, end as the unbroken run does."""

import numpy as np
import pytest
from checkpoints.kills import assert_unbroken_end, fail, kill, steps_saved


@pytest.mark.parametrize(
    ("ranks", "places"), [(1, ["part", "output", "manifest", "rename"]), (2, ["part", "output"])]
)
def test_killed_runs_resume_without_gaps_or_repeats(ranks, places, tmp_path):
    # The signal reaches one rank only, in step 5.
    code, output = fail(ranks, tmp_path, "SIGTERM", "step", 4, ranks - 1)
    assert steps_saved(tmp_path) == 5
    assert "SIGTERM: saved" in output and (ranks > 1 or code == 143)

    if ranks > 1:
        before = (tmp_path / "run.ckpt").read_bytes()
        _, output = fail(ranks, tmp_path, "ENOSPC", "part", 9, 1)
        assert "last good one is kept" in output and not list(tmp_path.glob(".*"))
        assert (tmp_path / "run.ckpt").read_bytes() == before

    random = np.random.default_rng(ranks)
    for place in places:
        kill(ranks, tmp_path, place, random)
    assert_unbroken_end(ranks, tmp_path)
