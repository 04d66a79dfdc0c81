"""The manual's examples run as printed, and its links lead somewhere."""

import re

import numpy as np
import pytest
from launch import ROOT, mpirun
from outputs import grids


def blocks(page):
    return re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(encoding="utf-8"), re.DOTALL)


def run(code, ranks, folder):
    (folder / "example.py").write_text(code, encoding="utf-8")
    return mpirun(ranks, "example.py", cwd=folder)


def test_readme_on_one_and_two_ranks(tmp_path):
    code, extremes = "".join(blocks("README.md")), []
    assert len(code.splitlines()) <= 25
    for ranks in (1, 2):
        assert run(code, ranks, tmp_path).count("100 steps") == 1
        *_, (t, grid) = grids(tmp_path / "wave.xdmf")
        extremes.append([t, grid.point_data["pressure"].min(), grid.point_data["pressure"].max()])
    np.testing.assert_allclose(*extremes, rtol=1e-9)


def test_tutorial(tmp_path):
    printed = run("".join(blocks("docs/tutorial.md")), 1, tmp_path)
    assert re.search(r"\(well-posed\) +yes", printed)
    assert 0 < float(re.search(r"differ by (\S+)", printed)[1]) < 1e-3
    written = {file.name for file in tmp_path.iterdir()}
    assert written >= {"foam.xdmf", "foam.h5", "foam.csv", "foam.png", "early.png"}


@pytest.mark.parametrize("page", ["equations", "loads-and-conditions"])
def test_each_equation_has_a_solution(page, caplog):
    preamble, *examples = blocks(f"docs/{page}.md")
    names = {}
    exec(preamble, names)
    for example in examples:
        exec(example, names)
        final = names["evodg"].solve(names.pop("problem"), [0, 0.1, 0.2]).final
        assert 1e-3 < np.abs(final.x.array).max() < 10
    assert not caplog.text


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda p: p.name
)
def test_links(page):
    text = re.sub(r"```.*?```|`.*?`", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    broken = []
    for link in re.findall(r'(?:\]\(|src=")(?!http)([^)"]+)', text):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        if not target.exists():
            broken.append(link)
        elif anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            if anchor not in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]:
                broken.append(link)
    assert not broken
