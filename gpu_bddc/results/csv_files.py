"""Traces as CSV. A name that a spreadsheet would take for a formula gets a leading apostrophe."""

import csv
import io
from pathlib import Path

import numpy as np

from .storage import write_text

_NEEDS_APOSTROPHE = ("=", "+", "-", "@", "'")


def write_csv(path: Path, columns: dict[str, np.ndarray]) -> None:
    names = ["'" + name if name.lstrip().startswith(_NEEDS_APOSTROPHE) else name for name in columns]
    text = io.StringIO()
    csv.writer(text).writerow(names)
    np.savetxt(text, np.column_stack(list(columns.values())), fmt="%.10g", delimiter=",", newline="\r\n")
    write_text(path, text.getvalue())


def read_csv(path: Path) -> dict[str, np.ndarray]:
    with path.open(encoding="utf-8", newline="") as file:
        names, *rows = csv.reader(file)
    table = np.array(rows, float).reshape(-1, len(names))
    return {name.removeprefix("'"): column for name, column in zip(names, table.T)}
