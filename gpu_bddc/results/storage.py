"""Files that are whole or absent, and their format."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from ..errors import InputError

FORMAT = 1
"""Of results and saved states."""
CHECKPOINT_FORMAT = 2

_DIGEST_BYTES = hashlib.sha256().digest_size
_BYTES_AT_ONCE = 1 << 24


def check_format(version: Any, path: Path, newest: int = FORMAT) -> None:
    if version not in range(1, newest + 1):
        raise InputError(f"{path} has format {version}, and this release reads up to format {newest}: upgrade gpu-bddc")


@contextmanager
def writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}; what was saved before is intact") from error


@contextmanager
def replacing(path: Path, sealed: bool = False) -> Iterator[Path]:
    """The path that is given then replaces `path`. A `sealed` file ends with its SHA-256, and is synced."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with writing(path):
            yield partial
            if sealed:
                with partial.open("r+b") as file:
                    file.write(_digest(file, partial.stat().st_size))
                    file.flush()
                    os.fsync(file.fileno())
            partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def is_sealed(path: Path) -> bool:
    """HDF5's own checksums miss a lost index of chunks, which then read as zeros."""
    with path.open("rb") as file:
        return _digest(file, path.stat().st_size - _DIGEST_BYTES) == file.read()


def _digest(file: BinaryIO, size: int) -> bytes:
    digest = hashlib.sha256()
    for piece in pieces(file, size):
        digest.update(piece)
    return digest.digest()


def pieces(file: BinaryIO, size: int) -> Iterator[bytes]:
    """Its next `size` bytes."""
    return (file.read(min(_BYTES_AT_ONCE, size - start)) for start in range(0, size, _BYTES_AT_ONCE))


def write_text(path: Path, text: str) -> None:
    with replacing(path) as partial:
        partial.write_text(text, "utf-8")
