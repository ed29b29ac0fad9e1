"""Rows of numbers in text files, with messages that name the line."""

import warnings
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...linalg.comm import SERIAL, Communicator
from ...text import read_text_part


def numbers_in(text: str | bytes, source: str) -> np.ndarray:
    """All of a text of numbers with blanks between them, without an object for each."""
    if not text.strip():  # NumPy would find a -1
        return np.zeros(0)
    try:
        with warnings.catch_warnings(action="error"):  # before version 2.3, NumPy only warns of a word
            return np.fromstring(text, sep=" ")
    except (ValueError, DeprecationWarning):
        raise InputError(f"{source}: expected only numbers, with decimal points and blanks between them") from None


def look_up(numbers: np.ndarray, wanted: np.ndarray, what: str) -> np.ndarray:
    """Where each of the `wanted` stands among the distinct `numbers` (n,) that a file gives its nodes or elements."""
    order = np.argsort(numbers, kind="stable")
    ordered = numbers[order]
    repeated = ordered[1:][ordered[1:] == ordered[:-1]]
    if len(repeated):
        raise InputError(f"{what} {repeated[0]} is defined twice")
    places = np.searchsorted(ordered, wanted)
    absent = (places == len(ordered)) | (np.append(ordered, 0)[places] != wanted)
    if absent.any():
        raise InputError(f"{what} {wanted[absent][0]} is used, but not defined")
    return order[places]


class Rows:
    """The lines of a file that hold something, without their # comments. Collective, as are `header` and `body`.

    This rank has the `lines` from number `first` on, and a row is an index into them. All have the `first_two`.
    """

    def __init__(self, path: Path, comm: Communicator = SERIAL) -> None:
        self.path = path
        self._comm = comm
        with comm.together():
            lines = [line.partition("#")[0].strip() for line in read_text_part(path, comm.rank, comm.size).split("\n")]
        first_line_number = 1 + comm.offset(len(lines) - 1)
        self._line_numbers = first_line_number + np.flatnonzero(np.fromiter(map(bool, lines), bool))
        self.lines = [line for line in lines if line]
        self.first = comm.offset(len(self.lines))
        self.first_two: list[str] = comm.combine(self.lines[:2], lambda lower, higher: (lower + higher)[:2])
        if not self.first_two:
            raise InputError(f"{path} is empty")

    def error(self, row: int, problem: str) -> InputError:
        return InputError(
            f"{self.path}, line {self._line_numbers[row]}: {problem}, but it reads {self.lines[row][:60]!r}"
        )

    def header(self) -> list[int]:
        with self._comm.together():
            header = self.integers([0])[0].tolist() if self.lines and not self.first else None
        return self._comm.first(header)

    def body(self, count: int, what: str, skip: int = 1) -> range:
        held = self._comm.sum(len(self.lines)) - skip
        if held != count:
            raise InputError(f"{self.path} claims {count} {what} but holds {held}")
        return self.after(skip)

    def after(self, skip: int) -> range:
        """The rows that follow the file's first so many."""
        return range(max(skip - self.first, 0), len(self.lines))

    def numbers(self, rows: range | list[int], widths: range | None = None, skip_word: bool = False) -> np.ndarray:
        """A table (rows, width), whose width is one of `widths`. With `skip_word`, a row begins with a name."""
        lines = [self.lines[row].split(None, 1)[-1] if skip_word else self.lines[row] for row in rows]
        if not lines:
            return np.zeros((0, widths[0] if widths else 0))
        try:
            table = np.loadtxt(lines, ndmin=2, comments=None)
            if widths is None or table.shape[1] in widths:
                return table
        except ValueError:
            pass
        raise self._first_fault(rows, lines, widths)

    def _first_fault(self, rows: range | list[int], lines: list[str], widths: range | None) -> InputError:
        width = len(lines[0].split())
        if widths is not None and width not in widths:
            width = widths[0]
        for row, line in zip(rows, lines):
            try:
                numbers = [float(word) for word in line.split()]
            except ValueError:
                hint = " with decimal points and blanks between them" if "," in line or ";" in line else ""
                return self.error(row, f"expected numbers{hint}")
            if len(numbers) != width:
                break
        return self.error(row, f"expected {width} numbers")

    def integers(self, rows: range | list[int], widths: range | None = None, skip_word: bool = False) -> np.ndarray:
        table = self.numbers(rows, widths, skip_word)
        whole = ((table == np.floor(table)) & (np.abs(table) < 2.0**62)).all(axis=1)
        if not whole.all():
            raise self.error(rows[int(whole.argmin())], "expected whole numbers")
        return table.astype(np.int64)
