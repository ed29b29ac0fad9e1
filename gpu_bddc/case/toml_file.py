"""From TOML text and overrides to a Case, with one line for any fault."""

import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from ..errors import InputError
from ..text import read_text
from .schema import Case

_GRID_KEYS = ("shape", "size", "elements", "cells", "cell_size")


def load_case(source: str | Path | Mapping[str, Any], overrides: Iterable[str] | Mapping[str, Any] = ()) -> Case:
    """A case from a file, or from a dict of its tables. Overrides are `table.key=value`, or {"table.key": value}."""
    name, folder = ("the case", Path()) if isinstance(source, Mapping) else (str(source), Path(source).parent)
    tables = _copied(source) if isinstance(source, Mapping) else _parse(Path(source))
    for key, value in overrides.items() if isinstance(overrides, Mapping) else map(_split, overrides):
        _assign(tables, key, _copied(value))
    try:
        return Case.model_validate(tables, context={"folder": folder})
    except ValidationError as errors:
        error = errors.errors()[0]
        key = ".".join(
            str(part) for part in error["loc"] if not re.search(r"\[|^(constrained-\w+|float|int|str)$", str(part))
        )
        cause = error["msg"].removeprefix("Value error, ").replace("Field required", "this key is required")
        given = "" if error["type"] in ("value_error", "missing") else f", not {error['input']!r:.60}"
        raise InputError(f"{name}: {key}{': ' if key else ''}{cause}{given}") from None


def _copied(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _copied(item) for key, item in value.items()}
    return [_copied(item) for item in value] if isinstance(value, list) else value


def _parse(path: Path) -> dict[str, Any]:
    text = read_text(path)
    try:
        return tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        found = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(found[1]) - 1] if found else text.rstrip().rpartition("\n")[2]
        repeated = "a key is repeated: " if re.search("overwrite|twice|Duplicate", str(error)) else ""
        raise InputError(f"{path} is not valid TOML: {repeated}{error}: {line.strip()!r:.100}") from None


def _split(override: str) -> tuple[str, Any]:
    key, equals, text = override.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set takes table.key=value, not {override!r}")
    try:
        return key.strip(), tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return key.strip(), text.strip()


def _assign(tables: dict[str, Any], key: str, value: Any) -> None:
    parts, node = key.split("."), tables
    for depth, part in enumerate(parts):
        if isinstance(node, list) and len(node) == 1 and not part.isdigit():
            node = node[0]
        place: Any = part
        if isinstance(node, list) and part.isdigit() and int(part) < len(node):
            place = int(part)
        elif isinstance(node, dict):
            place = next((name for name in node if name.lower() == part.lower()), part)
            node.setdefault(place, {})
        else:
            raise InputError(f"cannot set {key}: {'.'.join(parts[:depth])} has no entry {part!r} (lists count from 0)")
        if depth < len(parts) - 1:
            node = node[place]
    node[place] = value
    replaced = {"mesh.file": _GRID_KEYS, "mesh.shape": ("file", "unit")}.get(key.lower(), ())
    for name in [name for name in node if name.lower() in replaced] if replaced else []:
        del node[name]
