"""What all tables of a case have in common: keys in any case, no unknown keys, and paths relative to the file."""

import difflib
from pathlib import Path
from typing import Annotated, Any, ClassVar, Literal, get_args, get_origin

import numpy as np
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationInfo, model_validator

from ..text import sibling
from .units import Length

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


def _nodal(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else value


def _numbers(value: Any) -> Any:
    """Also from a range or an array. A mask would pass for the numbers 0 and 1."""
    numbers = [_nodal(each) for each in (value if isinstance(value, range | set) else listed(value))]
    if any(isinstance(each, bool) for each in numbers):
        raise ValueError("this takes numbers, not a mask; numpy.flatnonzero gives them")
    return numbers


File = Annotated[Path, AfterValidator(locate)]
Count = Annotated[int, Field(ge=1, le=2**31, strict=True)]
Fraction = Annotated[float, Field(ge=0, le=1)]
Point = Annotated[list[Length], Field(min_length=1, max_length=3), AfterValidator(lambda x: [*x, 0.0, 0.0][:3])]
Tag = Annotated[int, Field(ge=-(2**63), lt=2**63)]
Tags = Annotated[list[Tag | str], BeforeValidator(listed)]
Numbers = Annotated[tuple[Annotated[int, Field(ge=0, lt=2**62)], ...], BeforeValidator(_numbers)]
Seed = Annotated[int, Field(ge=0, lt=2**32)]
Nodal = Annotated[float | list[float] | File, BeforeValidator(_nodal)]
"""One number, or one for each node or element: as a list, or in a .npy or text file."""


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
