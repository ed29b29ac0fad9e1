"""The sections of a Gmsh file, and the numbers in them, as text or in binary."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...text import BYTE_ENCODINGS, decode, read_bytes
from .tables import numbers_in

_FORMAT = re.compile(rb"(?i)\$MeshFormat\s+(\d(?:\.\d)?)\s+([01])\s+(\d+)[ \t\r]*\n")
_START = re.compile(rb"\$(\w+)[ \t\r]*\n")
_LINE = re.compile(rb"\s*+([^\n]*+)\n")
_LARGEST_INTEGER = 2.0**53  # that a float holds exactly


class Sections:
    """Yields each section's name in lower case. The other methods then take from that section in turn.

    A number's kind is `i` for an int, `s` for a size and `r` for a real.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._raw = read_bytes(path)
        header = _FORMAT.search(self._raw)
        self.is_binary = header is not None and header[2] == b"1"
        if not self.is_binary:
            self._raw = decode(self._raw, path).encode() + b"\n"
            header = _FORMAT.search(self._raw)
        if header is None:
            raise InputError(f"{path} has no $MeshFormat, so it is not a Gmsh file of version 2 or 4")

        self.version = float(header[1])
        if not (2 <= self.version < 3 or self.version in (4.0, 4.1)):
            raise InputError(f"{path} has Gmsh's format {self.version}; save it as 2.2 or 4.1")
        order = ">" if self._raw.startswith(b"\0\0\0\1", header.end()) else "<"
        self._types = {"i": f"{order}i4", "s": f"{order}i{4 if header[3] == b'4' else 8}", "r": f"{order}f8"}

        self._name = ""
        self._position = header.start()
        self._end = 0
        self._numbers: np.ndarray | None = None  # those of a text section that are left

    def __iter__(self) -> Iterator[str]:
        while start := _START.search(self._raw, self._position):
            self._name = self._text(start[1])
            end = re.compile(rb"\$(?i:End" + start[1] + rb")").search(self._raw, start.end())
            if end is None:
                raise InputError(f"{self.path} ends within ${self._name:.30}")
            self._position = start.end()
            self._end = end.start()
            self._numbers = None
            yield self._name.lower()
            self._position = end.end()

    def error(self, problem: str) -> InputError:
        return InputError(f"{self.path}: ${self._name} {problem}")

    def line(self) -> str:
        """The next, which is text in a binary file too. Lines come before any numbers."""
        line = _LINE.match(self._raw, self._position, self._end)
        if line is None:
            raise self.error("ends early")
        self._position = line.end()
        return self._text(line[1]).strip()

    def _text(self, part: bytes) -> str:
        """A text file was decoded whole, and is held as UTF-8."""
        return decode(part, self.path, BYTE_ENCODINGS) if self.is_binary else part.decode()

    def scalars(self, kinds: str) -> list[int]:
        """Some integers."""
        return [int(self.take(1, kind)[0]) for kind in kinds]

    def take(self, count: int, kind: str) -> np.ndarray:
        (values,) = self.records(count, (kind, 1))
        return values[:, 0]

    def rest(self) -> np.ndarray:
        """All the ints that are left."""
        return self.take((self._end - self._position) // 4 if self.is_binary else len(self._text_numbers()), "i")

    def records(self, count: int, *parts: tuple[str, int]) -> list[np.ndarray]:
        """A table (count, width) for each part (kind, width) of a record."""
        sizes = [width * (np.dtype(self._types[kind]).itemsize if self.is_binary else 1) for kind, width in parts]
        left = self._end - self._position if self.is_binary else len(self._text_numbers())
        if count < 0 or min(sizes) < 0 or max(count, 1) * sum(sizes) > left + (count == 0) * len(self._raw):
            raise self.error(f"claims {count} entries, and does not hold them")

        if self.is_binary:
            table = np.frombuffer(self._raw, np.uint8, count * sum(sizes), self._position)
            self._position += len(table)
        else:
            table, self._numbers = np.split(self._text_numbers(), [count * sum(sizes)])
            self._numbers = self._numbers if len(self._numbers) else np.zeros(0)  # an empty view would keep them all
        columns = np.split(table.reshape(count, sum(sizes)), np.cumsum(sizes)[:-1], axis=1)
        return [self._converted(values, kind) for values, (kind, _) in zip(columns, parts)]

    def require_end(self) -> None:
        if self._raw[self._position : self._end].strip() if self.is_binary else len(self._text_numbers()):
            raise self.error("holds more than it claims")

    def _text_numbers(self) -> np.ndarray:
        if self._numbers is None:
            self._numbers = numbers_in(self._raw[self._position : self._end], f"{self.path}, ${self._name}")
        return self._numbers

    def _converted(self, values: np.ndarray, kind: str) -> np.ndarray:
        if self.is_binary:
            values = np.ascontiguousarray(values).view(self._types[kind])
        if kind == "r":
            return values.astype(float)
        largest = max(float(values.max(initial=0)), -float(values.min(initial=0)))
        integers = values.astype(np.int32 if largest < 2**31 else np.int64)
        if not self.is_binary and not (largest < _LARGEST_INTEGER and np.array_equal(integers, values)):
            raise self.error("has something else where a whole number belongs")
        return integers
