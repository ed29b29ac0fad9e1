"""Reading text files as people save them."""

import codecs
import io
import re
from pathlib import Path

from .errors import InputError


def read_bytes(path: Path, at_most: int = -1, start: int = 0) -> bytes:
    try:
        with path.open("rb") as file:
            if start:
                file.seek(start)
            return file.read(at_most)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error


def _wide_encoding(raw: bytes) -> str | None:
    """Which kind of UTF-16 the first four bytes show, if any."""
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if len(raw) > 3 and (raw[:4:2] == b"\0\0") != (raw[1:4:2] == b"\0\0"):
        return "utf-16-be" if raw[0] == 0 else "utf-16-le"
    return None


def decode(raw: bytes, path: Path) -> str:
    """UTF-8, UTF-16 or cp1252, with any line ends."""
    wide = _wide_encoding(raw)
    for encoding in [wide] if wide else ["utf-8-sig", "cp1252"]:
        try:
            text = raw.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text.replace("\r\n", "\n").replace("\r", "\n").replace("\u00a0", " ").rstrip("\x1a")
    raise InputError(f"{path} is not text in UTF-8, UTF-16 or cp1252")


def read_text(path: Path) -> str:
    return decode(read_bytes(path), path)


def read_text_part(path: Path, part: int, parts: int) -> str:
    """One of so many runs of whole lines, of about equal size. In UTF-16, the first has all."""
    if parts == 1 or _wide_encoding(read_bytes(path, 4)):
        return "" if part else read_text(path)
    size = path.stat().st_size
    start, stop = (_next_line(path, size * cut // parts) if cut else 0 for cut in (part, part + 1))
    return decode(read_bytes(path, stop - start, start), path)


def _next_line(path: Path, position: int) -> int:
    with path.open("rb") as file:
        file.seek(position)
        with io.TextIOWrapper(file, "latin-1", newline="") as text:  # one character for each byte
            return position + len(text.readline())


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
