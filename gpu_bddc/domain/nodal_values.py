"""A case's values that may differ from node to node, or between elements: a number, a list, or a .npy or text file."""

from math import isfinite
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, one_line
from ..linalg.backend import Array
from ..mesh.formats.tables import Rows


def nodal_values(
    value: float | list[float] | Path, name: str, count: int, of: str = "nodes", or_else: tuple[int, str] | None = None
) -> float | np.ndarray:
    """A number stays one, and anything else becomes (count,), or has the count `or_else` of other things."""
    if isinstance(value, float):
        return value
    source = f"{name!r}"
    if isinstance(value, Path):
        source = f"{value}, for {name!r},"
        numbers = _read_array(value) if value.suffix.lower() == ".npy" else _read_text(value)
    else:
        numbers = np.asarray(value, float)

    counts = dict([(count, of), or_else] if or_else else [(count, of)])
    if numbers.size not in counts or max(numbers.shape, default=1) != numbers.size:
        found = " by ".join(map(str, numbers.shape)) or "1"
        wanted = " or of ".join(f"{number} {things}" for number, things in counts.items())
        raise InputError(f"{source} needs a value for each of {wanted}, and has {found} values")
    numbers = np.asarray(numbers, float).ravel()
    if not np.isfinite(numbers).all():
        row = int(np.isfinite(numbers).argmin())
        raise InputError(f"{source} has {numbers[row]} in row {row} (counted from 0), which is not a finite number")
    return numbers


def real_numbers(given: Any, what: str, xp: Any = np) -> Array:
    """What a caller in Python has given, as an array of NumPy or of CuPy."""
    try:
        values = xp.asarray(given)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be an array of numbers: {one_line(error)}") from None
    if values.dtype.kind not in "biuf":
        raise InputError(f"{what} must be real numbers, not {given!r:.60}")
    return values


def _read_array(path: Path) -> np.ndarray:
    try:
        array = np.load(path, mmap_mode="r")
    except Exception as error:  # NumPy parses the header with several of Python's own modules
        raise InputError(f"{path} is not a .npy file of numbers: {one_line(error)}") from error
    if not isinstance(array, np.ndarray) or array.dtype.kind not in "biuf":
        raise InputError(f"{path} does not hold one array of real numbers")
    return array


def _read_text(path: Path) -> np.ndarray:
    """Any number of values on a line."""
    rows = Rows(path)
    numbers: list[float] = []
    for row, line in enumerate(rows.lines):
        try:
            of_line = [float(word) for word in line.split()]
        except ValueError:
            raise rows.error(row, "expected numbers with decimal points and blanks between them") from None
        if not all(map(isfinite, of_line)):
            raise rows.error(row, "expected finite numbers")
        numbers += of_line
    return np.array(numbers)
