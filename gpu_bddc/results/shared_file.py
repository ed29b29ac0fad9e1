"""HDF5 files of distributed arrays, which pass through the root one slice at a time."""

import io
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ..linalg.comm import Communicator
from ..linalg.slices import Slices
from .storage import FORMAT, replacing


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

    def raise_failure(self) -> None:
        if self.failure is not None:
            raise self.failure


class SharedFile:
    """An HDF5 file that all ranks fill and the root writes. Every method is collective."""

    def __init__(self, comm: Communicator, file: h5py.File | None) -> None:
        self._comm = comm
        self._file = file

    def put(self, name: str, values: np.ndarray) -> None:
        """An array that the root has."""
        if self._file is not None:
            self._file.create_dataset(name, data=values)

    def concatenate(self, name: str, rows: np.ndarray) -> None:
        """The ranks' rows (n, ...), one after the other."""
        self.stream(name, rows.shape, rows.dtype, [rows])

    def stream(self, name: str, shape: Sequence[int], dtype: Any, parts: Iterable[np.ndarray]) -> None:
        """The same for rows that are made a part at a time, and have this shape in all."""
        total = self._comm.sum(shape[0])
        if self._file is not None:
            dataset = self._file.create_dataset(name, (total, *shape[1:]), dtype)
        start = 0
        for part in self._comm.chained(parts):
            dataset[start : start + len(part)] = part
            start += len(part)

    def arrange(
        self, name: str, size: int, numbers: np.ndarray, rows: np.ndarray, merged_nodes: np.ndarray | None = None
    ) -> None:
        """A dataset (size, ...), whose row numbers[k] is rows[k]. Rows that no rank gives are NaN.

        With `merged_nodes` (n, 2) from any ranks, the first row of each pair is a copy of the second.
        """
        slices = Slices(self._comm, size)
        part = slices.arrange(numbers, rows, np.nan)
        if merged_nodes is not None and self._comm.any(len(merged_nodes)):
            slices.put(part, merged_nodes[:, 0], slices.take(part, merged_nodes[:, 1]))
        self.concatenate(name, part)


@contextmanager
def shared_file(
    comm: Communicator, path: Path, attributes: dict[str, Any], sealed: bool = False
) -> Iterator[SharedFile]:
    """It replaces `path` once it is whole. A failure to write is raised on every rank. Collective."""
    with ExitStack() as stack:
        file = None
        with comm.together():
            if comm.is_root:
                partial = stack.enter_context(replacing(path, sealed))
                raw = stack.enter_context(_Forgiving(partial, "w+"))
                stack.callback(raw.raise_failure)
                file = stack.enter_context(h5py.File(raw, "w"))
                file.attrs.update({"format": FORMAT, **attributes})
        yield SharedFile(comm, file)
        with comm.together():
            stack.close()


def read_arranged(comm: Communicator, dataset: h5py.Dataset, numbers: np.ndarray) -> np.ndarray:
    """dataset[numbers], while each rank reads one slice. Collective."""
    slices = Slices(comm, len(dataset))
    return slices.take(dataset[slices.own], numbers)
