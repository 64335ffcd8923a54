"""File names, and writing that either happens in full or not at all. Nothing here is collective."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from fem_imf.errors import InputError

type FileName = str | os.PathLike[str]


def as_path(path: FileName) -> Path:
    """The path that a user's file name stands for."""
    name = os.fspath(path) if isinstance(path, str | os.PathLike) else None
    if not isinstance(name, str) or not name or "\0" in name:
        raise InputError(f"The path must be a file name, as a str or a Path, not {path!r:.80}.")
    return Path(os.path.expanduser(name))


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn what the system says about a failed write into advice."""
    try:
        yield
    except OSError as error:
        reason = error.strerror or str(error)
        if isinstance(error, FileExistsError | NotADirectoryError):
            reason = "one of its folders is a file"
        raise InputError(
            f"Cannot write {path}: {reason}. Choose a folder that you may write to and that has "
            "room."
        ) from error


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A new file that takes the place of `path` once the block has ended without an error."""
    with writing(path):
        target = Path(os.path.realpath(path))
        if target.exists() and not target.is_file():
            raise InputError(f"Cannot write {path}: it is a folder or a device. Name a file.")
        target.parent.mkdir(parents=True, exist_ok=True)
        temporary = target.with_name(f".{target.name[:50]}.{secrets.token_hex(4)}.tmp")
        try:
            with open(temporary, "x+b") as stream:
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            with suppress(OSError):  # there is no old file, or the file system has no permissions
                shutil.copymode(target, temporary)
            os.replace(temporary, target)
        finally:
            temporary.unlink(missing_ok=True)
    with suppress(OSError):  # not every file system can sync a folder
        folder = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)
