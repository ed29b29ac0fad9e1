"""The table of a sweep, as a spreadsheet saves it: a column for each key of the case, and a row for each variant."""

import csv
import difflib
import io
import re
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..text import read_text
from .schema import Case
from .toml_file import value_of

LABELS = ("name", "label", "id", "variant", "comment", "note", "notes")
"""Columns that are no keys, and only go along into the summary."""

_DELIMITERS = (",", ";", "\t", "|")
_NO_VALUES = ("-", "NA", "N/A", "NAN")
_KEY = re.compile(r"[A-Za-z_]\w*(\.\w+)+")
_NUMBER = re.compile(r"([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d+)?)(\s*%|\s*[^\W\d].*|\s+/.*|)")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")  # thousands, or decimals


class Variants(NamedTuple):
    """A row lacks the columns in which it keeps the case's own value."""

    columns: list[str]
    rows: list[dict[str, Any]]


def is_label(column: str) -> bool:
    return column.lower() in LABELS


def variants_of(given: Any) -> Variants:
    """From a file, a dict of columns, or a list of dicts."""
    if isinstance(given, str | Path):
        return _read(Path(given))
    if hasattr(given, "keys"):
        columns = {key: given[key] for key in given}
        if not all(isinstance(each, Iterable) and not isinstance(each, str) for each in columns.values()):
            raise InputError("each column of the variants must be a list")
        lists = [list(each) for each in columns.values()]
        if len(set(map(len, lists))) > 1:
            raise InputError(f"the columns of the variants have unequal lengths: {list(map(len, lists))}")
        given = [dict(zip(columns, values)) for values in zip(*lists)]
    if not (isinstance(given, Sequence) and given and all(isinstance(row, Mapping) for row in given)):
        raise InputError("the variants are a CSV file, a dict of columns or a list of dicts, with at least one row")
    names = list(dict.fromkeys(key for row in given for key in row))
    _check_columns(names, "the variants")
    return Variants(names, [{key: _plain(value) for key, value in row.items() if _is_given(value)} for row in given])


def _is_given(value: Any) -> bool:
    """pandas has NaN or NA in an empty cell."""
    return value is not None and (isinstance(value, str) or str(value) not in ("nan", "<NA>"))


def _plain(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return list(map(_plain, value))
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return str(value) if isinstance(value, Path) else value


def _is_key(name: Any) -> bool:
    return isinstance(name, str) and (name.lower() in Case.model_fields or bool(_KEY.fullmatch(name)))


def _check_columns(names: list[Any], source: str) -> None:
    for name in names:
        if not (
            isinstance(name, str)
            and (is_label(name) or (_is_key(name) and name.lower().split(".")[0] in Case.model_fields))
        ):
            tables = difflib.get_close_matches(str(name).lower().split(".")[0], Case.model_fields, 1)
            hint = f"; the nearest table is {tables[0]!r}" if tables else f", nor one of the labels {', '.join(LABELS)}"
            raise InputError(f"{source}: the column {name!r} is no key of a case, such as tissue.scale.G_Kr{hint}")
    lowered = [name.lower() for name in names]
    if repeated := [name for name in names if lowered.count(name.lower()) > 1]:
        raise InputError(f"{source}: the column {repeated[0]!r} comes twice")
    if all(map(is_label, names)):
        raise InputError(f"{source}: no column is a key of the case, such as tissue.scale.G_Kr")


Lines = list[tuple[int, list[str]]]
"""The cells of those that have any, each with its number."""


def _lines(text: str, delimiter: str, path: Path) -> Lines:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        lines = [(reader.line_num, [cell.strip().replace("\u2212", "-") for cell in row]) for row in reader]
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}") from None
    return [(number, cells) for number, cells in lines if any(cells) and not _is_a_comment(cells)]


def _is_a_comment(cells: list[str]) -> bool:
    """A row may be named #1."""
    return cells[0].startswith("#") and not (cells[0][1:2].strip() and any(cells[1:]))


def _heading(lines: Lines) -> tuple[int, int]:
    """How many keys of a case the line with the most of them has, and which the first such line is."""
    counts = [
        sum(_is_key(cell) and cell.lower().split(".")[0] in Case.model_fields for cell in cells) for _, cells in lines
    ]
    return max(counts, default=0), int(np.argmax(counts or [0]))


def _read(path: Path) -> Variants:
    """The heading is the line with the most keys, and the delimiter is the one that gives it those."""
    text = read_text(path)
    readings = {delimiter: _lines(text, delimiter, path) for delimiter in _DELIMITERS}

    def merit(delimiter: str) -> tuple[int, int]:
        keys, first = _heading(readings[delimiter])
        return keys, len(readings[delimiter][first][1]) if keys else 0

    delimiter = max(_DELIMITERS, key=merit)
    if not merit(delimiter)[0]:
        first_cells = [cell for cell in (readings[","] or [(0, [])])[0][1] if cell][:5]
        raise InputError(
            f"{path}: no line names a key of the case, such as tissue.scale.G_Kr; the first has {first_cells}"
        )
    if merit(delimiter)[1] == 1 and delimiter == ",":  # in a lone column, a comma is a decimal one
        delimiter = ";"
    (_, names), *lines = readings[delimiter][_heading(readings[delimiter])[1] :]
    lines = [(number, cells) for number, cells in lines if cells != names]
    if not names[0] and "id" not in map(str.lower, names) and any(cells[0] for _, cells in lines):
        names[0] = "id"  # as pandas and R number their rows
    columns = [name for name in names if name]
    _check_columns(columns, str(path))
    if not lines:
        raise InputError(f"{path} has no variants below its heading")

    of_keys = [cell for _, cells in lines for name, cell in zip(names, cells) if not is_label(name)]
    numbers = [found[1] for cell in of_keys if (found := _NUMBER.fullmatch(cell))]
    marks = {mark for number in numbers for mark in ".," if mark in number and not _GROUPED.fullmatch(number)}
    decimal = marks.pop() if len(marks) == 1 else "." if delimiter == "," and len(marks) < 2 else None
    rows = []
    for number, cells in lines:
        place = f"{path}, line {number}"
        if cells[0].lower().rstrip(":") in ("total", "sum"):
            raise InputError(f"{place} seems to hold totals, which are no variant: delete it, or rename it")
        if stray := [cell for k, cell in enumerate(cells) if cell and (k >= len(names) or not names[k])]:
            raise InputError(f"{place}: {stray[0]!r} has no heading. Quote a list, or a number with a decimal comma")
        rows.append(
            {name: cell if is_label(name) else _value(cell, decimal, place) for name, cell in zip(names, cells) if cell}
        )
    return Variants(columns, rows)


def _value(cell: str, decimal: str | None, place: str) -> Any:
    """`decimal` is the mark that the file's other numbers show, if they do."""
    if cell.lower() in ("true", "false"):
        return cell.lower() == "true"
    if cell.startswith("#") or cell.upper() in _NO_VALUES:
        raise InputError(f"{place}: {cell!r} is no value; an empty cell keeps the case's own")
    if not (found := _NUMBER.fullmatch(cell)):
        return value_of(cell, place)
    number, unit = found.groups()
    if (grouped := _GROUPED.fullmatch(number)) and grouped[1] != decimal:
        raise InputError(
            f"{place}: {cell!r} may have a thousands separator; write it with none, or with a fourth decimal"
        )
    number = number.replace(",", ".")
    if unit.strip() == "%":
        if number[0] in "+-":
            raise InputError(f"{place}: {cell!r} may be a change or a share; write the value itself, such as 120%")
        return float(f"{float(number) / 100:.12g}")
    return number + unit if unit else int(number) if number.lstrip("+-").isdecimal() else float(number)
