"""The checkpoint file: one zip archive, with a JSON manifest and each rank's arrays as .npy."""

import io
import json
import os
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from mpi4py import MPI
from mpi4py.util import pkl5

import numpy as np

from evodg.errors import CheckpointError
from evodg.runtime.arrays import State
from evodg.runtime.parallel import on_root, together
from evodg.runtime.paths import check_writable, draft_of

FORMAT = 1
_KIND = "evodg checkpoint"
_MANIFEST = "manifest.json"


class CheckpointFile:
    """Rank 0 does all reading and writing, one rank's arrays at a time."""

    def __init__(self, path: Path, comm: MPI.Comm) -> None:
        self.path = path
        self._draft = draft_of(path)
        self._comm = comm
        self._large = pkl5.Intracomm(comm)  # Its messages may exceed 2 GiB.

    def check_writable(self) -> None:
        """Collective."""
        on_root(
            self._comm, "Writing the checkpoint", lambda: check_writable(self.path, CheckpointError)
        )

    def read_manifest(self) -> dict[str, Any] | None:
        """None if there is no file. Collective."""

        def read() -> dict[str, Any] | None:
            if not self.path.exists():
                return None
            try:
                with zipfile.ZipFile(self.path) as archive:
                    manifest = json.loads(archive.read(_MANIFEST))
                if manifest["kind"] != _KIND:
                    raise ValueError("it is no checkpoint")
                is_newer = manifest["format"] > FORMAT
            except Exception as error:
                raise self.damaged(error) from error
            if is_newer:
                raise CheckpointError(
                    f"The checkpoint {self.path} has format {manifest['format']}, and this evodg "
                    f"reads formats up to {FORMAT}. Upgrade evodg."
                )
            return manifest

        return on_root(self._comm, f"Reading {self.path}", read, CheckpointError)

    def read_state(self, manifest: dict[str, Any]) -> State:
        """This rank's arrays. Collective."""
        with together(self._comm, f"Reading {self.path}", CheckpointError):
            if self._comm.rank > 0:
                return self._large.recv(source=0)
            failure = None
            for rank in reversed(range(self._comm.size)):
                try:
                    state = self._read_rank(rank, manifest)
                except Exception as error:
                    state, failure = {}, error
                if rank > 0:
                    self._large.send(state, dest=rank)
            if failure:
                raise self.damaged(failure) from failure
            return state

    def draft(self, manifest: dict[str, Any], state: State) -> None:
        """Write a complete checkpoint beside the last good one. Collective."""
        with together(self._comm, f"Writing the checkpoint {self.path}", CheckpointError):
            if self._comm.rank > 0:
                self._large.send(state, dest=0)
                return
            others = (self._large.recv(source=rank) for rank in range(1, self._comm.size))
            try:
                header = {"kind": _KIND, "format": FORMAT, "arrays": list(state)}
                self._write(header | manifest, state, others)
            except OSError as error:
                with suppress(OSError):
                    self._draft.unlink()
                raise CheckpointError(
                    f"The checkpoint {self.path} could not be written: {error}. The last good one "
                    "is kept: make room, and run again."
                ) from error
            finally:
                for _ in others:  # Every rank is waiting to send.
                    pass

    def commit(self) -> None:
        """Let the draft replace the checkpoint, in one step. Does not communicate."""
        if self._comm.rank == 0:
            os.replace(self._draft, self.path)

    def damaged(self, cause: Exception) -> CheckpointError:
        return CheckpointError(
            f"The checkpoint {self.path} is damaged, or is no checkpoint ({type(cause).__name__}: "
            f"{cause}). It was left untouched: move it away to start afresh."
        )

    def _write(self, manifest: dict[str, Any], own: State, others: Iterator[State]) -> None:
        with open(self._draft, "wb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                differing = {}
                for rank in range(self._comm.size):
                    state = next(others) if rank else own
                    # Nodes that round differently may hold their pasts in different ways.
                    if list(state) != manifest["arrays"]:
                        differing[str(rank)] = list(state)
                    for name, array in state.items():
                        with archive.open(f"{rank}/{name}.npy", "w", force_zip64=True) as entry:
                            np.lib.format.write_array(entry, np.asarray(array), None, False)
                manifest = manifest | {"arrays_of_rank": differing}
                archive.writestr(_MANIFEST, json.dumps(manifest, indent=1))
            file.flush()
            os.fsync(file.fileno())

    def _read_rank(self, rank: int, manifest: dict[str, Any]) -> State:
        names = manifest.get("arrays_of_rank", {}).get(str(rank), manifest["arrays"])
        with zipfile.ZipFile(self.path) as archive:
            # Reading an entry whole is what checks its CRC.
            return {
                name: np.load(io.BytesIO(archive.read(f"{rank}/{name}.npy")), allow_pickle=False)
                for name in names
            }
