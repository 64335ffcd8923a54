"""The HDF5 file behind `save` and `load`. Rank 0 alone opens it, and sees a piece at a time."""

import hashlib
import json
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from fem_imf.errors import InputError
from fem_imf.meshfiles.raw import HDF5
from fem_imf.meshfiles.saved import FORMAT, VERSION
from fem_imf.output.files import replacing, writing
from fem_imf.parallel import Array, Comm, together

#: The number of rows that are read at once.
CHUNK = 1 << 16


class Writer:
    """Writes a file, atomically, as a context manager. Every method is collective."""

    def __init__(self, comm: Comm, path: Path) -> None:
        self._comm, self._path, self._open = comm, path, ExitStack()

    def __enter__(self) -> "Writer":
        with together(self._comm), ExitStack() as stack:
            if self._comm.rank == 0:
                stream = stack.enter_context(replacing(self._path))
                # From 1.8 on, HDF5 guards its own structures with checksums.
                self._file = stack.enter_context(h5py.File(stream, "w", libver=("v108", "v108")))
                self._file.attrs["format"] = np.bytes_(FORMAT)
                self._file.attrs["version"] = VERSION
                self._open = stack.pop_all()
        return self

    def __exit__(self, kind: Any, error: Any, traceback: Any) -> None:
        if error is None:
            with together(self._comm):
                self._open.close()
            return
        try:
            self._open.__exit__(kind, error, traceback)
        except Exception as second:  # the other ranks are raising the first
            error.add_note(f"Closing the file failed too: {second}")

    def text(self, name: str, value: Any) -> None:
        """Write rank 0's value as JSON."""
        with together(self._comm), writing(self._path):
            if self._comm.rank == 0:
                text = json.dumps(value, allow_nan=False, separators=(",", ":")).encode()
                data = np.frombuffer(text, np.uint8)
                table = self._file.create_dataset(name, data=data, compression="gzip")
                table.attrs["sha256"] = np.bytes_(hashlib.sha256(text).hexdigest())

    def table(self, name: str, rows: Array) -> None:
        """Write the rows of all ranks, in the order of the ranks."""
        comm, rows = self._comm, np.ascontiguousarray(rows, "<f8")
        shape = comm.allreduce(len(rows)), rows.shape[1]
        with together(comm), writing(self._path):
            if comm.rank:
                comm.ssend(rows, dest=0)
                return
            slabs = (comm.recv(source=rank) if rank else rows for rank in range(comm.size))
            try:
                table, start = self._file.create_dataset(name, shape, "<f8"), 0
                digest = hashlib.sha256()
                for slab in slabs:
                    table[start : start + len(slab)] = slab
                    digest.update(slab)
                    start += len(slab)
                table.attrs["sha256"] = np.bytes_(digest.hexdigest())
            finally:
                for _ in slabs:  # after a failure, the other ranks still wait to send
                    pass


class Reader:
    """Reads a file and checks what it reads, as a context manager. Every method is collective."""

    def __init__(self, comm: Comm, path: Path) -> None:
        self._comm, self._path, self._open = comm, path, ExitStack()

    def __enter__(self) -> "Reader":
        with self._reading(), ExitStack() as stack:
            if self._comm.rank == 0:
                self._check_kind()
                stream = stack.enter_context(open(self._path, "rb"))
                self._file = stack.enter_context(h5py.File(stream, "r"))
                self._check_version()
                self._open = stack.pop_all()
        return self

    def __exit__(self, *error: Any) -> None:
        self._open.close()

    def text(self, name: str) -> Any:
        """Read JSON."""
        value = None
        with self._reading():
            if self._comm.rank == 0:
                text = self._file[name][()].tobytes()
                self._verify(name, hashlib.sha256(text))
                value = json.loads(text)
        return self._comm.bcast(value)

    def table(self, name: str, shape: tuple[int, int]) -> Iterator[tuple[int, Array]]:
        """Give every rank each pair (first row, rows) in turn. The check follows the last."""
        digest = hashlib.sha256()
        for start in range(0, shape[0], CHUNK):
            chunk = np.empty((min(CHUNK, shape[0] - start), shape[1]))
            with self._reading():
                if self._comm.rank == 0:
                    chunk[:] = stored = self._file[name][start : start + len(chunk)]
                    digest.update(stored)
            self._comm.Bcast(chunk)
            yield start, chunk
        with self._reading():
            if self._comm.rank == 0:
                self._verify(name, digest)

    @contextmanager
    def _reading(self) -> Iterator[None]:
        with together(self._comm):
            try:
                yield
            except InputError:
                raise
            except PermissionError as error:
                raise InputError(f"You may not read {self._path}. Check its rights.") from error
            except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
                raise damaged(self._path, str(error)) from error

    def _check_kind(self) -> None:
        path, signature = self._path, HDF5
        if not path.is_file():
            cause = "is not a file" if path.exists() else "does not exist"
            raise InputError(f"{path} {cause}. Give the path that was given to save().")
        with open(path, "rb") as stream:
            start = stream.read(len(signature))
        if not start:
            raise InputError(f"{path} is empty. Copy it or save it again.")
        if not signature.startswith(start):
            raise self._foreign()

    def _check_version(self) -> None:
        attributes = self._file.attrs
        if "format" not in attributes or not np.array_equal(attributes["format"], FORMAT):
            raise self._foreign()
        version = int(attributes["version"])
        if version > VERSION:
            raise InputError(
                f"{self._path} has format {version}, and this fem_imf reads formats up to "
                f"{VERSION}. Upgrade fem_imf."
            )

    def _foreign(self) -> InputError:
        return InputError(
            f"{self._path} is not a saved fem_imf result. Give a file that save() wrote; for a "
            "mesh, use read_mesh()."
        )

    def _verify(self, name: str, digest: Any) -> None:
        if self._file[name].attrs["sha256"] != digest.hexdigest().encode():
            raise damaged(self._path, f"the checksum of {name} is wrong")


def damaged(path: Path, reason: str) -> InputError:
    """The error for a file that is ours, but not as it was written."""
    return InputError(f"{path} is damaged or cut off: {reason}. Copy it or save it again.")
