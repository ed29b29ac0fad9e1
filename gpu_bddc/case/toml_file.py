"""From TOML text and overrides to a Case, with one line for any fault."""

import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from ..errors import InputError
from ..text import read_text
from .limits import NESTING
from .schema import Case

_DISPLACED_KEYS = {  # by an override that changes the kind of mesh
    "mesh.file": ("shape", "size", "elements", "cells", "cell_size"),
    "mesh.shape": ("file", "unit"),
}
_NAME_OF_A_TYPE = re.compile(r"\[|^(constrained-\w+|float|int|str)$")  # pydantic puts these among the keys of a union

_KEY = r"""(?:(?<![\w-])[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')"""
_DEEP_KEY = re.compile(rf"(?:{_KEY}[ \t]*+\.[ \t]*+){{{NESTING}}}")  # the parser's memory grows with its square
_TOO_DEEP = f"tables and lists are nested more than {NESTING} deep, which is the limit"


def load_case(source: str | Path | Mapping[str, Any], overrides: Iterable[str] | Mapping[str, Any] = ()) -> Case:
    """A case from a file, or from a dict of its tables. Overrides are `table.key=value`, or {"table.key": value}."""
    tables, name, folder = tables_of(source)
    return validated(with_overrides(tables, overrides), name, folder)


def tables_of(source: str | Path | Mapping[str, Any] | Case) -> tuple[dict[str, Any], str, Path]:
    """A copy of a case's tables, its name for messages, and the folder of its paths."""
    if isinstance(source, Case):
        return source.model_dump(exclude_unset=True), "the case", Path()
    if isinstance(source, Mapping):
        return _copied(source, "the case"), "the case", Path()
    return _copied(_parse(Path(source)), str(source)), str(source), Path(source).parent


def with_overrides(tables: dict[str, Any], overrides: Iterable[str] | Mapping[str, Any]) -> dict[str, Any]:
    """In place."""
    assignments = overrides.items() if isinstance(overrides, Mapping) else map(_split, overrides)
    for key, value in assignments:
        _assign(tables, key, _copied(value, f"{key:.60}", depth=key.count(".") + 1))
    return tables


def validated(tables: dict[str, Any], name: str, folder: Path) -> Case:
    """Paths are relative to the folder."""
    try:
        return Case.model_validate(tables, context={"folder": folder})
    except ValidationError as errors:
        raise InputError(f"{name}: {_explained(errors.errors()[0])}") from None


def _explained(error: Mapping[str, Any]) -> str:
    """One of pydantic's errors, in the case file's own terms."""
    key = ".".join(str(part) for part in error["loc"] if not _NAME_OF_A_TYPE.search(str(part)))
    cause = error["msg"].removeprefix("Value error, ").replace("Field required", "this key is required")
    if error["type"] in ("greater_than", "less_than"):  # pydantic writes out every digit of a tiny or a huge bound
        (bound,) = error["ctx"].values()
        cause = f"Input should be {error['type'].replace('_', ' ')} {bound:g}"
    if error["type"] not in ("value_error", "missing"):
        cause += f", not {error['input']!r:.60}"
    return f"{key}: {cause}" if key else cause


def _copied(value: Any, source: str, depth: int = 0) -> Any:
    if depth > NESTING:
        raise InputError(f"{source}: {_TOO_DEEP}")
    if isinstance(value, Mapping):
        return {key: _copied(item, source, depth + 1) for key, item in value.items()}
    return [_copied(item, source, depth + 1) for item in value] if isinstance(value, list) else value


def _parse(path: Path) -> dict[str, Any]:
    text = read_text(path)
    if _DEEP_KEY.search(text):
        raise InputError(f"{path}: {_TOO_DEEP}")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path}: {_TOO_DEEP}") from None
    except ValueError as error:
        found = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(found[1]) - 1] if found else text.rstrip().rpartition("\n")[2]
        repeated = "a key is repeated: " if re.search("overwrite|twice|Duplicate", str(error)) else ""
        raise InputError(f"{path} is not valid TOML: {repeated}{error}: {line.strip()!r:.100}") from None


def _split(override: str) -> tuple[str, Any]:
    key, equals, text = override.partition("=")
    if not equals or not key.strip():
        raise InputError(f"--set takes table.key=value, not {override!r}")
    return key.strip(), value_of(text, f"{key:.60}")


def value_of(text: str, source: str) -> Any:
    """As TOML has it, or else the text itself."""
    if _DEEP_KEY.search(text):
        raise InputError(f"{source}: {_TOO_DEEP}")
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        return text.strip()


def _assign(tables: dict[str, Any], key: str, value: Any) -> None:
    """Tables on the way are made as needed. A list of one table may stand for that table."""
    parts = key.split(".")
    container: Any = tables
    for depth, part in enumerate(parts):
        if isinstance(container, list) and len(container) == 1 and not part.isdigit():
            container = container[0]
        entry = _entry(container, part)
        if entry is None:
            raise InputError(f"cannot set {key}: {'.'.join(parts[:depth])} has no entry {part!r} (lists count from 0)")
        if depth == len(parts) - 1:
            container[entry] = value
        else:
            container = container.setdefault(entry, {}) if isinstance(container, dict) else container[entry]

    for displaced in _DISPLACED_KEYS.get(key.lower(), ()):
        container.pop(_entry(container, displaced), None)


def _entry(container: Any, part: str) -> int | str | None:
    """An index into a list, or a table's key in the case in which it is there."""
    if isinstance(container, dict):
        return next((name for name in container if name.lower() == part.lower()), part)
    if isinstance(container, list) and part.isdigit() and int(part) < len(container):
        return int(part)
    return None
