"""Reading text files as people save them."""

import codecs
import re
from pathlib import Path

from .errors import InputError


def read_bytes(path: Path, at_most: int = -1) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(at_most)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error


def decode(raw: bytes, path: Path) -> str:
    """UTF-8, UTF-16 or cp1252, with any line ends."""
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encodings = ["utf-16"]
    elif len(raw) > 3 and (raw[:4:2] == b"\0\0") != (raw[1:4:2] == b"\0\0"):
        encodings = ["utf-16-be" if raw[0] == 0 else "utf-16-le"]
    else:
        encodings = ["utf-8-sig", "cp1252"]
    for encoding in encodings:
        try:
            text = raw.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text.replace("\r\n", "\n").replace("\r", "\n").replace("\u00a0", " ").rstrip("\x1a")
    raise InputError(f"{path} is not text in UTF-8, UTF-16 or cp1252")


def read_text(path: Path) -> str:
    return decode(read_bytes(path), path)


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
