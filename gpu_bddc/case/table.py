"""What all tables of a case have in common: keys in any case, no unknown keys, and paths relative to the file."""

import difflib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, Self, get_args, get_origin

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationInfo,
    WrapValidator,
    model_validator,
)

from ..ionic.files import BUILT_IN
from ..text import sibling
from .units import LARGEST, Factor, Length, Size

_LIKELY_TYPO = 0.85  # difflib's likeness, from which an unknown key is taken for a misspelt one


def locate(path: Path, info: ValidationInfo) -> Path:
    """Relative to the case file, and in upper or lower case as it exists."""
    folder = (info.context or {}).get("folder", Path())
    try:
        path = (folder / path.expanduser()).resolve()
        if path.exists() or not path.suffix:
            return path
        return sibling(path, path.suffix) or path
    except (OSError, RuntimeError) as error:  # too long a name, a loop of links, or the home of no user
        raise ValueError(f"the path cannot be used: {error}") from None


def listed(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.tolist()
    return value if isinstance(value, list | tuple) else [value]


def filled(table: Any, defaults: dict[str, Any]) -> Any:
    if not isinstance(table, dict):
        return table
    given = {str(key).lower() for key in table}
    return {key: value for key, value in defaults.items() if key not in given} | table


def entry_of(table: Any, name: str) -> tuple[Any, Any]:
    """In a table that is not checked yet: the key as it is spelt there, and its value or None."""
    keys = [key for key in table if str(key).lower() == name] if isinstance(table, dict) else []
    return (keys[0], table[keys[0]]) if keys else (name, None)


def _nodal(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value


def _numbers(value: Any) -> Any:
    """Also from a range or an array. A mask would pass for the numbers 0 and 1."""
    numbers = [_nodal(each) for each in (value if isinstance(value, range | set) else listed(value))]
    if any(isinstance(each, bool) for each in numbers):
        raise ValueError("this takes numbers, not a mask; numpy.flatnonzero gives them")
    return numbers


def _model_source(name: str, info: ValidationInfo) -> str:
    return name.lower() if name.lower() in BUILT_IN else str(locate(Path(name), info))


def _one_of(unit: Any) -> Any:
    """`um` stands for `1 um`."""
    return f"1 {unit}" if isinstance(unit, str) and unit[:1].isalpha() else unit


def _has_length(direction: tuple[float, float, float]) -> tuple[float, float, float]:
    if not 1 / LARGEST < max(map(abs, direction)) < LARGEST:
        raise ValueError(f"the direction is zero, or beyond {LARGEST:g}")
    return direction


ModelSource = Annotated[str, AfterValidator(_model_source)]
MeshUnit = Annotated[Size, BeforeValidator(_one_of)]
Direction = Annotated[tuple[float, float, float], AfterValidator(_has_length)]
File = Annotated[Path, AfterValidator(locate)]
Count = Annotated[int, Field(ge=1, le=2**31, strict=True)]
Fraction = Annotated[float, Field(ge=0, le=1)]
Point = Annotated[list[Length], Field(min_length=1, max_length=3), AfterValidator(lambda x: [*x, 0.0, 0.0][:3])]
Tag = Annotated[int, Field(ge=-(2**63), lt=2**63)]
Tags = Annotated[list[Tag | str], BeforeValidator(listed)]
Numbers = Annotated[tuple[Annotated[int, Field(ge=0, lt=2**62)], ...], BeforeValidator(_numbers)]
Seed = Annotated[int, Field(ge=0, lt=2**32)]


def _words(annotation: Any) -> list[Any]:
    """The choices that a key offers."""
    if get_origin(annotation) is Literal:
        return list(get_args(annotation))
    return [word for part in get_args(annotation) for word in _words(part)]


class Table(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, ser_json_inf_nan="strings")
    other_keys: ClassVar[str | None] = None
    """The table into which unknown keys go, if they are allowed."""

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        known = {}
        others = {}
        for key, value in given.items():
            name = str(key).lower()
            if name in known:
                raise ValueError(f"the key {key!r} is given twice")
            if name in cls.model_fields:
                is_word = isinstance(value, str) and value.lower() in _words(cls.model_fields[name].annotation)
                known[name] = value.lower() if is_word else value
            elif cls.other_keys and not difflib.get_close_matches(name, cls.model_fields, n=1, cutoff=_LIKELY_TYPO):
                others[key] = value
            else:
                nearest = difflib.get_close_matches(name, cls.model_fields, n=1, cutoff=0.0)[0]
                raise ValueError(f"unknown key {key!r}; the nearest valid key is {nearest!r}")
        if cls.other_keys and others and isinstance(known.setdefault(cls.other_keys, {}), dict):
            known[cls.other_keys] = known[cls.other_keys] | others
        return known


class Graded(Table):
    """Values that are linear in a coordinate of the heart, between the places `at`, which by default are even."""

    along: Literal["transmural", "apicobasal", "rotational", "ventricle"]
    values: Annotated[list[Factor], Field(min_length=2)]
    at: list[Fraction] | None = None

    @model_validator(mode="after")
    def _places_ascend(self) -> Self:
        if self.at is not None and (len(self.at) != len(self.values) or (np.diff(self.at) <= 0).any()):
            raise ValueError("`at` needs an ascending place for each of the `values`")
        return self

    def of(self, coordinate: np.ndarray) -> np.ndarray:
        return np.interp(coordinate, self.at or np.linspace(0, 1, len(self.values)), self.values)


class FromArray(Table):
    """The values of an array of the mesh; or `values` that are linear in it between the places `at`."""

    array: Annotated[str, Field(min_length=1)]
    at: list[Factor] | None = None
    values: Annotated[list[Factor], Field(min_length=2)] | None = None

    @model_validator(mode="after")
    def _places_ascend(self) -> Self:
        if len(self.at or []) != len(self.values or []) or (np.diff(self.at or []) <= 0).any():
            raise ValueError("`at` needs an ascending place for each of the `values`")
        return self

    def of(self, array: np.ndarray) -> np.ndarray:
        return np.interp(array, self.at, self.values) if self.at and self.values else array


def _table_or_numbers(may_be_graded: bool, value: Any, handler: Any) -> Any:
    """So that a slip in a table gets its own message, and not that of a number."""
    if not isinstance(value, dict):
        return handler(_nodal(value))
    is_graded = may_be_graded and "array" not in (str(key).lower() for key in value)
    return (Graded if is_graded else FromArray).model_validate(value)


Nodal = Annotated[float | list[float] | File | FromArray, WrapValidator(partial(_table_or_numbers, False))]
"""One number, or one for each node or element: as a list, in a .npy or text file, or in an array of the mesh."""
OfSites = Annotated[float | list[float] | File | FromArray | Graded, WrapValidator(partial(_table_or_numbers, True))]


def tables_within(value: Any) -> Iterator[Table]:
    if isinstance(value, Table):
        yield value
        value = dict(value)
    is_of_tables = isinstance(value, list) and value and isinstance(value[0], Table)
    for each in value.values() if isinstance(value, dict) else value if is_of_tables else ():
        yield from tables_within(each)
