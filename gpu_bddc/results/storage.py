"""Files that are whole or absent, and distributed arrays that pass through the root one slice at a time."""

import hashlib
import io
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np

from ..errors import InputError
from ..linalg.comm import Communicator
from ..linalg.route import Route

FORMAT = 1
"""Of results and checkpoints."""


def check_format(version: Any, path: Path) -> None:
    if version != FORMAT:
        raise InputError(f"{path} has format {version}, and this release reads format {FORMAT}: upgrade gpu-bddc")


@contextmanager
def replacing(path: Path, sealed: bool = False) -> Iterator[Path]:
    """The path that is given then replaces `path`. A `sealed` file ends with its SHA-256, and is synced."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        yield partial
        if sealed:
            with partial.open("r+b") as file:
                file.write(_digest(file, partial.stat().st_size))
                file.flush()
                os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}; what was saved before is intact") from error
    finally:
        partial.unlink(missing_ok=True)


def is_sealed(path: Path) -> bool:
    """HDF5's own checksums miss a lost index of chunks, which then read as zeros."""
    with path.open("rb") as file:
        return _digest(file, path.stat().st_size - 32) == file.read()


def _digest(file: BinaryIO, size: int) -> bytes:
    digest = hashlib.sha256()
    for start in range(0, size, 1 << 24):
        digest.update(file.read(min(1 << 24, size - start)))
    return digest.digest()


def write_text(path: Path, text: str) -> None:
    with replacing(path) as partial:
        partial.write_text(text, "utf-8")


class _Forgiving(io.FileIO):
    """Keeps a write error for later: HDF5 cannot close a file after one, and the other ranks are still sending."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while len(rest) and self.failure is None:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0


class SharedFile:
    """An HDF5 file that all ranks fill and the root writes. Every method is collective."""

    def __init__(self, comm: Communicator, file: h5py.File | None) -> None:
        self._comm, self._file = comm, file

    def put(self, name: str, values: np.ndarray) -> None:
        """An array that the root has."""
        if self._file is not None:
            self._file.create_dataset(name, data=values)

    def concatenate(self, name: str, rows: np.ndarray) -> None:
        """The ranks' rows, one after the other."""
        total, start = self._comm.sum(len(rows)), 0
        if self._file is not None:
            dataset = self._file.create_dataset(name, (total, *rows.shape[1:]), rows.dtype)
        for part in self._comm.in_turn(rows):
            dataset[start : start + len(part)] = part
            start += len(part)

    def arrange(self, name: str, size: int, numbers: np.ndarray, rows: np.ndarray) -> None:
        """Row k goes to place numbers[k]. Places that get none are NaN."""
        route, (begin, end) = _slices(self._comm, size, numbers)
        own = np.full((end - begin, *rows.shape[1:]), np.nan, rows.dtype)
        own[route.send(numbers) - begin] = route.send(rows)
        self.concatenate(name, own)


@contextmanager
def shared_file(
    comm: Communicator, path: Path, attributes: dict[str, Any], sealed: bool = False
) -> Iterator[SharedFile]:
    with ExitStack() as stack:
        file = None
        with comm.together():
            if comm.is_root:
                raw = stack.enter_context(_Forgiving(stack.enter_context(replacing(path, sealed)), "w+"))
                stack.push(lambda *_: _raise(raw.failure))
                file = stack.enter_context(h5py.File(raw, "w"))
                file.attrs.update({"format": FORMAT, **attributes})
        yield SharedFile(comm, file)
        with comm.together():
            stack.close()


def _raise(failure: OSError | None) -> None:
    if failure is not None:
        raise failure


def read_arranged(comm: Communicator, dataset: h5py.Dataset, numbers: np.ndarray) -> np.ndarray:
    """dataset[numbers], while each rank reads one slice. Collective."""
    route, (begin, end) = _slices(comm, len(dataset), numbers)
    return route.reply(dataset[begin:end][route.send(numbers) - begin])


def _slices(comm: Communicator, size: int, numbers: np.ndarray) -> tuple[Route, tuple[int, int]]:
    width = size // comm.size + 1
    return Route(comm, numbers // width), (min(comm.rank * width, size), min((comm.rank + 1) * width, size))
