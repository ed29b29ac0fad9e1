"""Chaste's binary files: a line of counts that ends in BIN, rows of a fixed size, and perhaps a comment."""

import re
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...text import read_bytes

Layout = list[tuple[str, int]]
"""A row's parts, as a type and a count for each."""

_HEADER = re.compile(rb"(?:#.*\n)*([\d \t]+)BIN[ \t\r]*\n")
_LONGEST_HEADER = 4096  # bytes
_COMMENT_OR_NOTHING = re.compile(rb"\s*(#[^\0]*)?")


def binary_header(path: Path) -> list[int]:
    """The counts, or none if the file is not of this kind."""
    header = _HEADER.match(read_bytes(path, _LONGEST_HEADER))
    return [int(word) for word in header[1].split()] if header else []


def binary_rows(path: Path, count: int, *layouts: Layout) -> np.ndarray:
    """(count, values in a row), by the first layout whose rows end where the file does."""
    raw = read_bytes(path)
    header = _HEADER.match(raw)
    assert header is not None
    for layout in layouts:
        row_bytes = sum(np.dtype(kind).itemsize * width for kind, width in layout)
        end = header.end() + count * row_bytes
        if header.end() < end <= len(raw) and _COMMENT_OR_NOTHING.fullmatch(raw, end):
            parts = [(str(number), kind, (width,)) for number, (kind, width) in enumerate(layout)]
            rows = np.frombuffer(raw, parts, count, header.end())
            return np.hstack([rows[name].astype(float) for name, _, _ in parts])
    raise InputError(f"{path} claims {count} binary rows, which do not fit its {len(raw) - header.end()} bytes")
