import csv
import subprocess
import sys

import numpy as np
import pytest
from launch import ROOT, mpirun

from evodg.cli import main


def test_demo_on_two_ranks_meets_the_paper(tmp_path):
    output = mpirun(2, "-m", "evodg", "demo", "--finest", "16", cwd=tmp_path)
    rows = [line.split() for line in output.splitlines() if line.startswith("(2, 1)")]
    assert [row[2] for row in rows] == ["8", "16"]
    assert float(rows[1][3]) == pytest.approx(9.896e-02, rel=0.01)
    assert float(rows[1][7]) == pytest.approx(2.498e-02, rel=0.01)
    assert (tmp_path / "results" / "example_3.png").stat().st_size > 10_000


def test_paper_labels_both_variants_and_saves_them(tmp_path, capsys):
    assert main(["paper", "--tables", "2", "--finest", "8", "--output", str(tmp_path)]) == 0
    printed, variant = capsys.readouterr().out.split("NOT the printed equation")
    assert "as printed" in printed
    assert "-12.4%" in printed and "-0.2%" in variant
    (row,) = csv.DictReader((tmp_path / "table_2_k1_m1_x.csv").read_text().splitlines())
    assert float(row["sup"]) == pytest.approx(3.242e-01, rel=0.01)


def test_info(capsys):
    import dolfinx

    assert main(["info"]) == 0
    lines = {line[:16].strip(): line[16:] for line in capsys.readouterr().out.splitlines()}
    assert lines["DOLFINx"] == dolfinx.__version__
    assert lines["ranks"] == "1"
    assert "mumps" in lines["direct solvers"]


def test_an_output_that_is_a_file_is_refused_and_kept(tmp_path, capsys):
    (tmp_path / "taken").write_text("mine")
    assert main(["demo", "--output", str(tmp_path / "taken")]) == 1
    assert "--output" in capsys.readouterr().err
    assert (tmp_path / "taken").read_text() == "mine"


def without_dolfinx(*command):
    script = (
        "import sys; sys.modules.update(dolfinx=None, mpi4py=None, petsc4py=None, ufl=None);"
        "from evodg.cli import main; sys.exit(main())"
    )
    arguments = [sys.executable, "-c", script, *command]
    return subprocess.run(arguments, cwd=ROOT, capture_output=True, text=True, timeout=60)


@pytest.mark.parametrize("command", ["demo", "info"])
def test_without_dolfinx_the_command_says_how_to_get_it(command):
    result = without_dolfinx(command)
    assert result.returncode == 1
    assert "fenicsx" in result.stderr
    assert "Traceback" not in result.stderr


def test_fit_needs_no_dolfinx(tmp_path):
    t = np.geomspace(0.01, 100, 20)
    np.savetxt(tmp_path / "E.txt", np.c_[t, 1 + 4 * np.exp(-t / 3)], header="t E")
    result = without_dolfinx("fit", tmp_path / "E.txt", "--output", tmp_path)
    assert (result.returncode, result.stderr) == (0, "")
    assert "20 rows, from line 2 to 21" in result.stdout and "% rms" in result.stdout
    terms = np.loadtxt(result.stdout.splitlines()[-3:-1])
    np.testing.assert_allclose(terms, [[3, 4], [np.inf, 1]], rtol=1e-6)
    assert (tmp_path / "E_fit.png").stat().st_size > 10_000


DEBYE = "".join(f"{w},{2 + 5 / (1 + w * w)},{5 * w / (1 + w * w)}\n" for w in (0.2, 0.5, 1, 2, 5))


@pytest.mark.parametrize(
    "text, options, status, shown",
    [
        ("w [rad/s],eps',eps''\n" + DEBYE, "", 0, "Debye: Δε = 5, τ = 1"),
        (DEBYE, "--kind permittivity --unit rad/s --columns 0 1 2", 0, "ε∞ = 2"),
        (DEBYE, "--kind permittivity", 1, "never guessed"),
        ("*Viscoelastic, time=PRONY\n0.25, 0, 2\n", "--instantaneous 8", 0, "constant 6; 8 at"),
        ("1,1\n2,2\n3,3\n", "", 0, "The fit is poor"),
        ("1,3\n2,2\n", "--by-parts", 1, "--by-parts does not go"),
    ],
)
def test_fit_reads_a_file_as_what_it_holds(tmp_path, capsys, text, options, status, shown):
    (tmp_path / "a").write_text(text)
    assert main(["fit", str(tmp_path / "a"), "--output", str(tmp_path), *options.split()]) == status
    assert shown in capsys.readouterr()[status]
    assert (tmp_path / "a_fit.png").exists() == (status == 0)


def test_warnings_of_a_fit_come_once_on_two_ranks(tmp_path):
    (tmp_path / "E.csv").write_text("t [min],E [MPa]\n1,1\n2,2\n3,3\n")
    output = mpirun(2, "-c", "import evodg; evodg.kernels.from_table('E.csv')", cwd=tmp_path)
    assert output.count("The fit is poor") == output.count("E.csv: The table's units") == 1
