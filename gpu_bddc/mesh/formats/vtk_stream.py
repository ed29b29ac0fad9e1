"""The lines and arrays of a legacy VTK file, in text or binary."""

import re
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...linalg.indexing import round_up_divide
from ...text import BYTE_ENCODINGS, decode, read_bytes
from .vtk_cells import Cells

_TYPES = {
    **{"float": "f4", "double": "f8", "char": "i1", "short": "i2", "int": "i4", "long": "i8", "vtkidtype": "i4"},
    "bit": "u1",
    **{"signed_char": "i1", "unsigned_char": "u1", "unsigned_short": "u2", "unsigned_int": "u4", "unsigned_long": "u8"},
    **{f"vtktype{sign}int{bits}": f"{sign or 'i'}{bits // 8}" for sign in ("", "u") for bits in (8, 16, 32, 64)},
}
_BINARY_HEADER = re.compile(rb"(.*\n){2}\s*binary\s", re.IGNORECASE)
_HEADER = re.compile(rb"(?is).{0,300}?vtk.{0,600}?\n\s*(ascii|binary)\s*?\n")
_LONGEST_HEADER = 1000  # bytes
_LINE = re.compile(rb"\s*([^\n]*)\n?")
_BLANK = re.compile(rb"\s")
_SPLIT_AT_ONCE = 1 << 16  # bytes
_BLANK_LINE_OR_END = re.compile(rb"\n\s*\n|$")


class Stream:
    def __init__(self, path: Path) -> None:
        self.path = path
        raw = read_bytes(path)
        self._is_binary = _BINARY_HEADER.match(raw[:_LONGEST_HEADER]) is not None
        self._raw = raw if self._is_binary else decode(raw, path).encode()
        header = _HEADER.match(self._raw)
        if header is None:
            raise InputError(f"{path} lacks the header of a legacy VTK file")
        self._position = header.end()

    def words(self) -> list[str]:
        """Of the next line that has any; none at the end."""
        line = _LINE.match(self._raw, self._position)
        assert line is not None
        self._position = line.end()
        # A text file was decoded whole, and is held as UTF-8.
        return (decode(line[1], self.path, BYTE_ENCODINGS) if self._is_binary else line[1].decode()).split()

    def take(self, keyword: str) -> list[str] | None:
        """The next line, if it begins with this keyword. If not, binary numbers may follow."""
        start = re.compile(rb"(?i)\s*%s(?!\S)" % keyword.encode())
        return self.words() if start.match(self._raw, self._position) else None

    def values(self, count: int, type_name: str, width: int = 1) -> np.ndarray:
        """(count, width), or (count,) for a width of 1."""
        size = count * width
        if type_name.lower() == "bit" and self._is_binary:
            values = np.unpackbits(self._numbers(round_up_divide(size, 8), "unsigned_char"), count=size)
        else:
            values = self._numbers(size, type_name)
        self._skip_metadata(width)
        return values.reshape(count, width) if width != 1 else values.reshape(count)

    def colours(self, count: int, width: int) -> np.ndarray:
        """Bytes, which a text file has as fractions of 255."""
        values = self.values(count, "unsigned_char", width)
        return values if self._is_binary else np.rint(255 * values)

    def skip_texts(self, count: int, on_lines: bool) -> None:
        """Each is a line, or in binary its length and its bytes. A length's top two bits say how long that is."""
        for _ in range(count):
            if self._position >= len(self._raw):
                raise InputError(f"{self.path} ends within its {count} strings")
            if self._is_binary and not on_lines:
                length_bytes = 8 >> (self._raw[self._position] >> 6)
                length = int.from_bytes(self._raw[self._position : self._position + length_bytes])
                self._position += length_bytes + length % (1 << 8 * length_bytes - 2)
            else:
                self._skip_line()
        self._skip_metadata(1)

    def _skip_line(self) -> None:
        self._position = self._raw.find(b"\n", self._position) + 1 or len(self._raw)

    def _numbers(self, size: int, type_name: str) -> np.ndarray:
        if type_name.lower() not in _TYPES:
            raise InputError(f"{self.path} has an array of the unknown type {type_name[:30]!r}")
        dtype = np.dtype(">" + _TYPES[type_name.lower()])
        remaining = len(self._raw) - self._position
        if not 0 <= size * (dtype.itemsize if self._is_binary else 1) <= remaining:
            raise InputError(f"{self.path} claims {size} values where only {remaining} bytes remain")

        if self._is_binary:
            values = np.frombuffer(self._raw, dtype, size, self._position).astype(dtype.newbyteorder("="))
            self._position += values.nbytes
        else:
            values = self._written_numbers(size)
        return values

    def _written_numbers(self, size: int) -> np.ndarray:
        """Fewer, if the file ends. A word takes far more memory than its number, so they come a piece at a time."""
        values = np.empty(size)
        filled = 0
        while filled < size and self._position < len(self._raw):
            blank = _BLANK.search(self._raw, self._position + _SPLIT_AT_ONCE)
            end = blank.start() if blank else len(self._raw)
            words = self._raw[self._position : end].split(None, size - filled)
            unread = len(words.pop()) if len(words) > size - filled else 0
            self._position = end - unread
            values[filled : filled + len(words)] = np.array(words, float)
            filled += len(words)
        return values[:filled]

    def _skip_metadata(self, width: int) -> None:
        """It ends with a blank line, but a component without a name has one too."""
        if self.take("METADATA"):
            if self.take("COMPONENT_NAMES"):
                for _ in range(min(width, len(self._raw))):
                    self._skip_line()
            end = _BLANK_LINE_OR_END.search(self._raw, self._position - 1)
            self._position = end.end() if end else len(self._raw)

    def cells(self, count: int, size: int) -> Cells:
        """Version 5 has offsets and then the nodes. Before it, each cell is its size and its nodes."""
        if words := self.take("OFFSETS"):
            offsets = self.values(count, words[1]).astype(np.int64)
            nodes = self.values(size, self.words()[1]).astype(np.int64)
            return Cells(nodes, offsets[:-1], np.diff(offsets))

        numbers = self.values(size, "int").astype(np.int64)
        if count > 0 and size % count == 0 and size > count:
            table = numbers.reshape(count, -1)
            if (table[:, 0] == table.shape[1] - 1).all():
                return Cells(table[:, 1:].ravel(), (table.shape[1] - 1) * np.arange(count), table[:, 0].copy())

        headings = []
        position = 0
        while position < size and numbers[position] > 0:
            headings.append(position)
            position += int(numbers[position]) + 1
        if len(headings) != count or position != size:
            raise InputError(f"{self.path} claims {count} cells, and its list of cells does not agree")
        return Cells(numbers, np.array(headings, int) + 1, numbers[headings])
