"""Every demo runs at its small size, and leaves a picture and readable output."""

import numpy as np
import pytest
from launch import ROOT, mpirun
from outputs import grids
from PIL import Image

RUNS = [
    pytest.param((demo, ranks), id=f"{demo.stem}-{ranks}", marks=[pytest.mark.soak] * (ranks > 1))
    for demo in sorted(ROOT.glob("demos/*.py"))
    for ranks in (1, 2)
]


@pytest.fixture(scope="module", params=RUNS)
def results(request, tmp_path_factory):
    demo, ranks = request.param
    if "import gmsh" in demo.read_text(encoding="utf-8"):
        pytest.importorskip("gmsh", exc_type=(ImportError, OSError))
    folder = tmp_path_factory.mktemp(demo.stem) / "new folder"
    mpirun(ranks, demo, "--small", "--output", folder, cwd=folder.parent)
    return folder


def test_it_writes_only_where_it_is_told_to(results):
    assert list(results.parent.iterdir()) == [results]


def test_its_pictures_show_something(results):
    assert (pictures := list(results.glob("*.png")))
    for picture in pictures:
        with Image.open(picture) as image:
            assert len(set(image.convert("L").tobytes())) > 20


def test_its_output_can_be_read(results):
    assert (outputs := list(results.glob("*.xdmf")))
    for output in outputs:
        (first, _), *_, (last, grid) = grids(output)
        fields = grid.point_data.values()
        assert first < last
        assert all(np.isfinite(field).all() for field in fields)
        assert any(field.any() for field in fields)
