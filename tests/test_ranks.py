"""Any number of ranks gives one answer, and fails together."""

import json
from pathlib import Path

import numpy as np
import pytest
from launch import mpirun, start


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    for ranks in (1, 2, 3):
        mpirun(ranks, Path(__file__).with_name("runs_on_ranks.py"), folder)
    return {ranks: json.loads((folder / f"{ranks}.json").read_text()) for ranks in (1, 2, 3)}


@pytest.mark.parametrize("ranks", [2, 3])
def test_results_agree_with_one_rank(runs, ranks):
    for name, expected in runs[1]["results"].items():
        assert np.abs(expected).max() > 0.01
        np.testing.assert_allclose(runs[ranks]["results"][name], expected, 0, 1e-10, err_msg=name)


@pytest.mark.parametrize("ranks", [2, 3])
def test_a_fault_on_one_rank_is_one_error_on_all(runs, ranks):
    for name, messages in runs[ranks]["messages"].items():
        assert messages[0] and messages == [messages[0]] * ranks, name


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_solves_leak_no_communicators(runs, ranks):
    assert runs[ranks]["leaked"] <= 0


def test_an_error_of_the_script_on_one_rank_ends_the_job():
    script = (
        "import evodg; from small_problems import MPI, Wave\n"
        "for slab in evodg.march(Wave(9, MPI.COMM_WORLD).problem(), range(9), solver='block'):\n"
        "    1 / MPI.COMM_WORLD.rank"
    )
    process = start(2, "-c", script)
    output, _ = process.communicate(timeout=60)
    assert process.returncode != 0 and "ZeroDivisionError" in output
