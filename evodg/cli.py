"""The command line: `evodg demo`, `evodg paper` and `evodg info`.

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

PACKAGES = ("numpy", "scipy", "h5py", "matplotlib", "pyvista", "gmsh")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run one command, and return its exit status."""
    options = _parser().parse_args(arguments)
    try:
        options.run(options)
    except EvodgError as error:
        if _world()[0] == 0:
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
    demo, paper, info = (
        commands.add_parser(name, help=purpose, description=purpose)
        for name, purpose in {
            "demo": "solve Example 3 of Franz and Trostorff: a convergence table and a picture",
            "paper": "compute their three tables, beside the published values",
            "info": "print versions, ranks and available solvers",
        }.items()
    )
    demo.set_defaults(run=_demo)
    paper.set_defaults(run=_paper)
    info.set_defaults(run=_info)
    paper.add_argument(
        "--tables", type=int, nargs="+", choices=EXAMPLES, default=EXAMPLES, help="default: all"
    )
    for command in demo, paper:
        command.add_argument(
            "--output",
            type=Path,
            default=Path("results"),
            metavar="FOLDER",
            help="default: results",
        )
        command.add_argument(
            "--finest",
            type=int,
            choices=CELLS,
            default=CELLS[-1],
            help="the largest N (default: 128)",
        )
    return parser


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
        if _world()[0] == 0:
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


def _world() -> tuple[int, int]:
    """This process's rank and the number of ranks, without starting MPI."""
    mpi = sys.modules.get("mpi4py.MPI")
    return (mpi.COMM_WORLD.rank, mpi.COMM_WORLD.size) if mpi else (0, 1)
