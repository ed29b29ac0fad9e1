"""Reading text files as people save them."""

import re
from math import inf
from pathlib import Path

from charset_normalizer import CharsetMatch, from_bytes

from .errors import InputError

BYTE_ENCODINGS = ["ascii", "utf_8", "cp1252"]
"""Those in which a line ends at a single byte, so that a file can be cut into lines before it is decoded."""

_ENCODINGS = [*BYTE_ENCODINGS, "utf_16", "utf_16_le", "utf_16_be"]
_HEAD_BYTES = 4096  # more than the library samples
_SEARCHED_BYTES = 4096  # at a time, for a line end
_LINE_END = re.compile(rb"\r\n?|\n")


def read_bytes(path: Path, at_most: int = -1, start: int = 0) -> bytes:
    try:
        with path.open("rb") as file:
            if start:
                file.seek(start)
            return file.read(at_most)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error


def _best_reading(raw: bytes, encodings: list[str]) -> CharsetMatch | None:
    # No threshold, since tables of numbers count as "messy". A declared encoding may date from before the last save.
    return from_bytes(raw, cp_isolation=encodings, threshold=inf, preemptive_behaviour=False).best()


def decode(raw: bytes, path: Path, encodings: list[str] = _ENCODINGS) -> str:
    """With any line ends. Lines that were cut out of a file's bytes can only be in BYTE_ENCODINGS."""
    reading = _best_reading(raw, encodings)
    if reading is None or "\0" in str(reading):
        raise InputError(f"{path} is not text in UTF-8, UTF-16 or cp1252")
    return str(reading).replace("\r\n", "\n").replace("\r", "\n").replace("\u00a0", " ").rstrip("\x1a")


def read_text(path: Path) -> str:
    return decode(read_bytes(path), path)


def read_text_part(path: Path, part: int, parts: int) -> str:
    """One of so many runs of whole lines, of about equal size. In UTF-16, the first has all."""
    head = _best_reading(read_bytes(path, _HEAD_BYTES), _ENCODINGS) if parts > 1 else None
    if head is None or head.encoding not in BYTE_ENCODINGS:
        return "" if part else read_text(path)
    size = path.stat().st_size
    start, stop = (_next_line(path, size * cut // parts) if cut else 0 for cut in (part, part + 1))
    return decode(read_bytes(path, stop - start, start), path, BYTE_ENCODINGS)


def _next_line(path: Path, position: int) -> int:
    """The position after the first line end from here on, or the file's end."""
    while block := read_bytes(path, _SEARCHED_BYTES + 1, position):  # one more, for the second half of a CR LF
        end = _LINE_END.search(block)
        if end and end.start() < _SEARCHED_BYTES:
            return position + end.end()
        position += len(block[:_SEARCHED_BYTES])
    return position


def sibling(path: Path, *suffixes: str) -> Path | None:
    """The file with the same stem and the first of these suffixes that exists, in upper or lower case."""
    for suffix in suffixes:
        if path.with_suffix(suffix).is_file():
            return path.with_suffix(suffix)
        for other in sorted(path.parent.iterdir()) if path.parent.is_dir() else []:
            if other.name.lower() == (path.stem + suffix).lower():
                return other
    return None


def without_xml_declaration(text: str) -> str:
    """Once text is decoded, the encoding that it declares is no longer true."""
    return re.sub(r"^\s*(<\?xml[^>]*>)?", "", text)
