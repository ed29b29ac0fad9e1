"""The keys that choose elements and nodes."""

from math import dist, inf
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from .table import File, Fraction, Numbers, Point, Seed, Table, Tags, listed
from .units import LARGEST, Factor, Size

_ROUND_OFF = 1e-7  # of float32, in which images are often stored


class Box(Table):
    min: Point
    max: Point


class Sphere(Table):
    center: Point
    radius: Size


class Cylinder(Table):
    ends: tuple[Point, Point]
    radius: Size

    @model_validator(mode="after")
    def _has_length(self) -> Self:
        if dist(*self.ends) < 1 / LARGEST:
            raise ValueError("the two `ends` are the same point")
        return self


class Patches(Table):
    share: Fraction
    size: Size
    seed: Seed = 0


class ArrayRange(Table):
    array: Annotated[str, Field(min_length=1)]
    min: Factor | None = None
    max: Factor | None = None

    @model_validator(mode="after")
    def _has_a_bound(self) -> Self:
        if self.min is None and self.max is None:
            raise ValueError("give `min`, `max` or both")
        return self

    def holds(self, values: np.ndarray) -> np.ndarray:
        low, high = -inf if self.min is None else self.min, inf if self.max is None else self.max
        return (values >= low - _ROUND_OFF * abs(low)) & (values <= high + _ROUND_OFF * abs(high))


class Selection(Table):
    """What satisfies all the keys that are given."""

    box: Box | None = None
    sphere: Sphere | None = None
    cylinder: Cylinder | None = None
    tags: Tags | None = None
    transmural: tuple[Fraction, Fraction] | None = None
    apicobasal: tuple[Fraction, Fraction] | None = None
    rotational: tuple[Fraction, Fraction] | None = None
    ventricle: Literal["left", "right"] | None = None
    aha: Annotated[list[Annotated[int, Field(ge=0, le=17)]], BeforeValidator(listed)] | None = None
    array_range: ArrayRange | None = None
    random: Patches | None = None
    nodes: Numbers | None = None
    elements: Numbers | None = None
    cell_part: Literal["discs", "ends", "sides"] | None = None

    @property
    def of_anatomy(self) -> dict[str, Any]:
        """Those of its keys that need a heart's coordinates."""
        keys = ("apicobasal", "rotational", "ventricle", "aha")
        return {key: value for key in keys if (value := getattr(self, key)) is not None}


class NodeSelection(Selection):
    vertices: File | None = None
    surfaces: Tags | None = None
