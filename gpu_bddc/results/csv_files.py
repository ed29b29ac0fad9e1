"""Traces as CSV. A name that a spreadsheet would take for a formula gets a leading apostrophe."""

import csv
import io
from pathlib import Path

import numpy as np

from .storage import write_text

_NEEDS_APOSTROPHE = ("=", "+", "-", "@", "'")


def csv_text(columns: dict[str, np.ndarray], with_names: bool = True) -> str:
    text = io.StringIO()
    if with_names:
        csv.writer(text).writerow(
            "'" + name if name.lstrip().startswith(_NEEDS_APOSTROPHE) else name for name in columns
        )
    np.savetxt(text, np.column_stack(list(columns.values())), fmt="%.10g", delimiter=",", newline="\r\n")
    return text.getvalue()


def write_csv(path: Path, columns: dict[str, np.ndarray]) -> None:
    write_text(path, csv_text(columns))


def read_csv(path: Path) -> dict[str, np.ndarray]:
    """A last row without its line break is still being written, and is left out."""
    with path.open(encoding="utf-8", newline="") as file:
        names = next(csv.reader(file), [])
        rows = (line.split(",") for line in file if line.endswith("\n"))
        table = np.fromiter(rows, (float, (max(len(names), 1),)))
    return {name.removeprefix("'"): column for name, column in zip(names, table.T)}
