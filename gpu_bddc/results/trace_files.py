"""probes.csv, ecg.csv and iterations.csv, which grow as their rows come. Only the root has them."""

import logging
import os
import zlib
from itertools import count
from pathlib import Path

import numpy as np

from .csv_files import csv_text, read_csv
from .folder import TRACES
from .storage import pieces, writing

log = logging.getLogger("gpu_bddc")

Marks = dict[str, tuple[int, int]]
"""The length and the CRC-32 of each table's file, which is all that a checkpoint keeps of it."""


class TraceFiles:
    """It goes on from the `marks`, and drops whatever came after them."""

    def __init__(self, folder: Path, marks: Marks) -> None:
        self._folder = folder
        self._marks: Marks = {}
        for name in TRACES:
            path = self._path(name)
            if name not in marks:
                path.unlink(missing_ok=True)
            elif _begins_with(path, *marks[name]):
                os.truncate(path, marks[name][0])
                self._marks[name] = marks[name]
            else:
                _set_aside(path)

    def _path(self, name: str) -> Path:
        return self._folder / f"{name}.csv"

    def append(self, name: str, rows: dict[str, np.ndarray]) -> None:
        path = self._path(name)
        size, crc = self._marks.get(name, (0, 0))
        data = csv_text(rows, with_names=not size).encode()
        with writing(path), path.open("ab") as file:
            file.write(data)
        self._marks[name] = size + len(data), zlib.crc32(data, crc)

    def read(self, name: str) -> dict[str, np.ndarray]:
        return read_csv(self._path(name)) if name in self._marks else {}

    def synced_marks(self) -> Marks:
        """Once the files are on the disk."""
        for name in self._marks:
            with self._path(name).open("ab") as file:
                os.fsync(file.fileno())
        return dict(self._marks)


def _begins_with(path: Path, size: int, crc: int) -> bool:
    if not path.is_file() or path.stat().st_size < size:
        return False
    found = 0
    with path.open("rb") as file:
        for piece in pieces(file, size):
            found = zlib.crc32(piece, found)
    return found == crc


def _set_aside(path: Path) -> None:
    if not path.exists():
        log.warning("%s is gone, so the new one begins after the checkpoint", path)
        return
    aside = next(other for number in count(1) if not (other := path.with_stem(f"{path.stem}-{number}")).exists())
    path.rename(aside)
    log.warning(
        "%s has changed since the checkpoint, and is kept as %s; the new one begins after that", path, aside.name
    )
