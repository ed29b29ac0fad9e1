"""Traces as CSV. A name that a spreadsheet would take for a formula gets a leading apostrophe."""

import csv
import io
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .storage import write_text

_NEEDS_APOSTROPHE = ("=", "+", "-", "@", "'")


def as_text(cell: str) -> str:
    return "'" + cell if cell.lstrip().startswith(_NEEDS_APOSTROPHE) else cell


def csv_text(columns: dict[str, np.ndarray], with_names: bool = True) -> str:
    text = io.StringIO()
    if with_names:
        csv.writer(text).writerow(map(as_text, columns))
    np.savetxt(text, np.column_stack(list(columns.values())), fmt="%.10g", delimiter=",", newline="\r\n")
    return text.getvalue()


def write_csv(path: Path, columns: dict[str, np.ndarray]) -> None:
    write_text(path, csv_text(columns))


def read_csv(path: Path, most_columns: int | None = None) -> dict[str, np.ndarray]:
    """A last row without its line break is still being written, and is left out."""
    with path.open(encoding="utf-8", newline="") as file:
        names = next(csv.reader(file), [])[:most_columns]
        rows = (line.split(",", len(names))[: len(names)] for line in file if line.endswith("\n"))
        table = np.fromiter(rows, (float, (max(len(names), 1),)))
    return {name.removeprefix("'"): column for name, column in zip(names, table.T)}


def rows_at(path: Path, times: np.ndarray) -> Iterator[np.ndarray]:
    """A table's values at ascending times, on straight lines between its rows. It holds two rows at once."""
    with path.open(encoding="utf-8", newline="") as file:
        next(csv.reader(file))
        before = after = next(file)
        for time in times:
            while float(after.partition(",")[0]) < time and (line := next(file, None)):
                before, after = after, line
            first, second = (np.array(line.split(","), float) for line in (before, after))
            fraction = np.interp(time, [first[0], second[0]], [0, 1])
            yield (first + fraction * (second - first))[1:]
