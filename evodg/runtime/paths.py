"""Paths of input and output, and files that appear whole or not at all."""

import errno
import os
from pathlib import Path

from evodg.errors import FileError, InputError

PathLike = str | os.PathLike[str]


def as_path(name: str, value: object) -> Path:
    """The argument `name` as a path."""
    if not isinstance(value, str | os.PathLike) or not os.fspath(value):
        raise InputError(f"{name} must be the path of a file, not {value!r}.")
    return Path(os.fsdecode(value)).expanduser()


def draft_of(path: Path) -> Path:
    """Where a file is written before it takes its name."""
    return path.with_name(f".{path.name}.draft")


def check_writable(path: Path, kind: type[FileError] = FileError) -> None:
    """Make the folder of `path`, and refuse if the file could not be written. It is not touched."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.exists():
            path.open("r+b").close()
        draft_of(path).write_bytes(b"")
        draft_of(path).unlink()
    except OSError as error:
        raise kind(f"Cannot write {path}: {error.strerror}. Choose another path.") from error


def replace_content(path: Path, content: bytes) -> None:
    """Write a file so that a crash or a full disk leaves either its old or its new content."""
    draft = draft_of(path)
    try:
        draft.write_bytes(content)
        force_to_disk(draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def force_to_disk(path: Path) -> None:
    """Wait until what this node has written to a file, or changed in a folder, is on disk."""
    is_folder = path.is_dir()
    try:
        descriptor = os.open(path, os.O_RDONLY if is_folder else os.O_WRONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        # Some file systems have no such call for folders, and some folders cannot be listed.
        if not (is_folder and error.errno in (errno.EINVAL, errno.ENOTSUP, errno.EACCES)):
            raise


def write_at(descriptor: int, content: bytes | memoryview, offset: int) -> None:
    """Write all of `content`, which one system call need not do."""
    left = memoryview(content)
    while left:
        written = os.pwrite(descriptor, left, offset)
        left, offset = left[written:], offset + written
