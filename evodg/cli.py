"""The command line: `evodg demo`, `evodg paper`, `evodg fit` and `evodg info`.

Nothing here imports DOLFINx before it is needed, so that its absence can be explained.
"""

import argparse
import platform
import sys
import tempfile
from collections.abc import Sequence
from importlib import metadata
from importlib.util import find_spec
from pathlib import Path

import evodg
from evodg.errors import EvodgError, FileError
from evodg.paper.published import CELLS, EXAMPLES
from evodg.runtime.ranks import world

PACKAGES = ("numpy", "scipy", "h5py", "matplotlib", "python-calamine", "pyvista", "gmsh")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    options = _parser().parse_args(arguments)
    try:
        options.run(options)
    except EvodgError as error:
        if world()[0] == 0:
            print(f"evodg: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="evodg",
        description="PDEs with memory on FEniCSx. Each command also runs under mpirun.",
    )
    parser.add_argument("--version", action="version", version=f"evodg {evodg.__version__}")
    commands = parser.add_subparsers(required=True, dest="command")
    demo, paper, fit, info = (
        commands.add_parser(name, help=purpose, description=purpose)
        for name, purpose in {
            "demo": "solve Example 3 of Franz and Trostorff: a convergence table and a picture",
            "paper": "compute their three tables, beside the published values",
            "fit": "fit a kernel to a curve or a spectrum, or read Prony terms; needs no DOLFINx",
            "info": "print versions, ranks and available solvers",
        }.items()
    )
    demo.set_defaults(run=_demo)
    paper.set_defaults(run=_paper)
    fit.set_defaults(run=_fit)
    info.set_defaults(run=_info)
    paper.add_argument(
        "--tables", type=int, nargs="+", choices=EXAMPLES, default=EXAMPLES, help="default: all"
    )
    _add_fit_options(fit)
    for command in demo, paper, fit:
        command.add_argument(
            "--output",
            type=Path,
            default=Path("results"),
            metavar="FOLDER",
            help="default: results",
        )
    for command in demo, paper:
        command.add_argument(
            "--finest",
            type=int,
            choices=CELLS,
            default=CELLS[-1],
            help="the largest N (default: 128)",
        )
    return parser


def _add_fit_options(fit: argparse.ArgumentParser) -> None:
    def column(text: str) -> str | int:
        return int(text) if text.removeprefix("-").isdecimal() else text

    add = fit.add_argument
    add("file", type=Path, help="a table, a workbook, an input deck or a refractiveindex.info file")
    add(
        "--kind",
        choices=("relaxation", "modulus", "permittivity", "index", "prony"),
        help="a curve against time, a spectrum, or a list of terms (default: as the file says)",
    )
    add(
        "--columns",
        nargs="+",
        type=column,
        metavar="COLUMN",
        help="names, or numbers from 0: time and value; frequency, real part and loss; or the "
        "times and the weights of Prony terms",
    )
    add("--unit", help="of a spectrum's first column: Hz, rad/s, GHz, um, nm, eV, 1/cm, ...")
    add("--scale", nargs=2, type=float, metavar=("FIRST", "VALUE"), help="factors for the columns")
    add("--tol", type=float, help="the rms relative misfit that is good enough (default: 1e-3)")
    add("--max-terms", type=int, metavar="N")
    add("--by-parts", action="store_true", default=None, help="measure the loss against itself")
    add("--instantaneous", type=float, metavar="E0", help="the modulus that Prony terms share")
    add("--sheet", help="of a workbook")
    add("--material", help="of an input deck")
    add("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ','")
    add("--encoding")


def _fit(options: argparse.Namespace) -> None:
    from evodg.kernels.measured.command import fit_file

    given = {name: value for name, value in vars(options).items() if value is not None}
    del given["command"], given["run"]
    fit_file(given.pop("file"), given.pop("output"), given)


def _demo(options: argparse.Namespace) -> None:
    _prepare(options.output)
    from evodg.paper import report

    report.demo([n for n in CELLS if n <= options.finest], options.output)


def _paper(options: argparse.Namespace) -> None:
    _prepare(options.output)
    from evodg.paper import report

    report.tables(options.tables, [n for n in CELLS if n <= options.finest], options.output)


def _info(options: argparse.Namespace) -> None:
    lines = {"evodg": evodg.__version__, "Python": f"{platform.python_version()}, {sys.executable}"}
    lines |= {name: _installed_version(name) for name in PACKAGES}
    try:
        evodg._require_dolfinx()
        lines |= _fenicsx()
    finally:
        if world()[0] == 0:
            print("\n".join(f"{name:<16}{value}" for name, value in lines.items()), flush=True)


def _installed_version(package: str) -> str:
    try:
        return metadata.version(package)
    except metadata.PackageNotFoundError:
        return "installed" if find_spec(package) else "not installed"


def _fenicsx() -> dict[str, str]:
    from mpi4py import MPI

    import dolfinx
    from petsc4py import PETSc

    def built_with(*packages: str) -> list[str]:
        return list(filter(PETSc.Sys.hasExternalPackage, packages))

    petsc = ".".join(map(str, PETSc.Sys.getVersion()))
    return {
        "DOLFINx": dolfinx.__version__,
        "PETSc": f"{petsc}, {PETSc.ScalarType.__name__}, {PETSc.IntType.__name__}",
        "MPI": " ".join(MPI.Get_library_version().splitlines()[0].split(",")[0].split()),
        "ranks": str(MPI.COMM_WORLD.size),
        "direct solvers": ", ".join([*built_with("mumps", "superlu_dist"), "petsc (one rank)"]),
        "multigrid": ", ".join(["gamg", *built_with("hypre")]),
    }


def _prepare(folder: Path) -> None:
    """Fail now, and not after the computation, if DOLFINx or the folder is not to be had."""
    evodg._require_dolfinx()
    from mpi4py import MPI

    from evodg.runtime.parallel import on_root

    def try_folder() -> None:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()

    on_root(MPI.COMM_WORLD, f"Writing to --output {folder}", try_folder, FileError)
