"""The keys that choose elements and nodes."""

from math import dist
from typing import Literal, Self

from pydantic import model_validator

from .table import File, Fraction, Numbers, Point, Seed, Table, Tags
from .units import LARGEST, Size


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


class Selection(Table):
    """What satisfies all the keys that are given."""

    box: Box | None = None
    sphere: Sphere | None = None
    cylinder: Cylinder | None = None
    tags: Tags | None = None
    transmural: tuple[Fraction, Fraction] | None = None
    random: Patches | None = None
    nodes: Numbers | None = None
    elements: Numbers | None = None
    cell_part: Literal["discs", "ends", "sides"] | None = None


class NodeSelection(Selection):
    vertices: File | None = None
    surfaces: Tags | None = None
