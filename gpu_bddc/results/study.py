"""The folder of a sweep or a protocol: many runs, and a table with a row for each."""

import csv
import io
import json
from collections.abc import Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from .csv_files import as_text
from .reader import Results
from .storage import FORMAT, check_format, write_text

INDEX = "study.json"
TABLE = "summary.csv"
RUNS = {"sweep": "variants", "protocol": "trials"}

Row = dict[str, Any]


class Study:
    """`kind` is "sweep" or "protocol". `rows` are those of summary.csv, with None for an empty cell."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        try:
            index = json.loads((folder / INDEX).read_text("utf-8"))
            check_format(index["format"], folder / INDEX)
            self.kind: str = index["kind"]
            self.columns: list[str] = index["columns"]
            self.rows: list[Row] = [dict.fromkeys(self.columns) | row for row in index["rows"]]
            self.varied = {key: np.array(numbers, float) for key, numbers in index["varied"].items()}
        except (OSError, ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(
                f"{folder} holds no readable {INDEX}: is it the folder of a sweep or a protocol?"
            ) from error

    @cached_property
    def table(self) -> dict[str, np.ndarray]:
        """The columns. One of numbers has NaN for an empty cell."""
        return {name: _column([row[name] for row in self.rows]) for name in self.columns}

    def results(self, number: int) -> "Results | Study":
        """Those of the row with this number, from 0."""
        if not -len(self.rows) <= number < len(self.rows):
            raise InputError(f"there is no row {number}: there are {len(self.rows)}, which count from 0")
        folder = self.folder / self.rows[number]["folder"]
        return Study(folder) if is_study(folder) else Results(folder)


def is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _column(values: list[Any]) -> np.ndarray:
    if all(value is None or is_number(value) for value in values):
        return np.array(values, float)
    return np.fromiter(values, object)


def load_study(folder: str | Path) -> Study:
    return Study(Path(folder))


def is_study(folder: Path) -> bool:
    return (folder / INDEX).is_file()


def require_free(folder: Path, kind: str) -> None:
    """Refuses a folder that holds anything of those names, unless it is such a study."""
    if is_study(folder) and Study(folder).kind == kind:
        return
    names = [INDEX, TABLE, RUNS[kind], "report.html", "mesh.h5"]
    if taken := [name for name in names if (folder / name).exists()]:
        raise InputError(f"{folder / taken[0]} does not come from a {kind}: choose another --out")


def write_study(
    folder: Path, kind: str, columns: Sequence[str], rows: Sequence[Row], varied: Mapping[str, list] | None = None
) -> None:
    """`varied` has the number that each row gives a key, in the base unit, or None."""
    index = {"format": FORMAT, "kind": kind, "columns": list(columns), "varied": varied or {}, "rows": list(rows)}
    write_text(folder / INDEX, json.dumps(index, indent=1))
    text = io.StringIO()
    csv.writer(text).writerows([map(as_text, columns), *([_cell(row.get(name)) for name in columns] for row in rows)])
    write_text(folder / TABLE, text.getvalue())


def _cell(value: Any) -> str:
    if value is None:
        return ""
    return f"{value:.10g}" if is_number(value) else as_text(value if isinstance(value, str) else json.dumps(value))
