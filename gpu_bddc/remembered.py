"""Figures that the set-up measures, kept on disk for later runs. A cache that cannot be used costs only time."""

import contextlib
import hashlib
import json
import logging
import os
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import platformdirs

# Their code decides the figures. A checkout has the kernels beside the package, and an installation inside it.
_FOLDERS = ("gpu_bddc", "kernels", "bidomain", "emi")


@cache
def _code() -> bytes:
    digest = hashlib.sha256()
    for folder in _FOLDERS:
        for path in sorted((Path(__file__).parents[1] / folder).rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.digest()


def remembered(inputs: Any, measure: Callable[[], Any]) -> Any:
    """What `measure` gives, as JSON has it. `inputs` are all that it depends on: numbers, texts, arrays and lists."""
    digest = hashlib.sha256(_code())
    _absorb(digest, inputs)
    folder = Path(os.environ.get("GPU_BDDC_CACHE") or platformdirs.user_cache_dir("gpu-bddc"))
    path = folder / f"{digest.hexdigest()}.txt"
    with contextlib.suppress(OSError):
        seal, _, text = path.read_bytes().partition(b"\n")
        if seal == _seal(path, text):
            return json.loads(text)
        _warn_of_damage(folder)

    text = json.dumps(measure()).encode()
    with contextlib.suppress(OSError):  # the compiled cells, which lie there too, have warned of it
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=folder, delete=False) as file:
            file.write(_seal(path, text) + b"\n" + text)
        Path(file.name).replace(path)
    return json.loads(text)


def _seal(path: Path, text: bytes) -> bytes:
    """The first line of a file. A number that is cut short would still be a number."""
    return hashlib.sha256(path.name.encode() + text).hexdigest().encode()


@cache
def _warn_of_damage(folder: Path) -> None:
    logging.getLogger("gpu_bddc").warning("the cache in %s is damaged, so its figures are measured anew", folder)


def _absorb(digest: Any, value: Any) -> None:
    if isinstance(value, list | tuple):
        digest.update(f"[{len(value)}".encode())
        for item in value:
            _absorb(digest, item)
    else:
        digest.update(
            f"{value.shape}".encode() + value.tobytes() if hasattr(value, "tobytes") else repr(value).encode()
        )
