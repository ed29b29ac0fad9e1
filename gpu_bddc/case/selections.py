"""The keys that choose elements and nodes."""

from .table import File, Point, Seed, Share, Table, Tags
from .units import Size


class Box(Table):
    min: Point
    max: Point


class Sphere(Table):
    center: Point
    radius: Size


class Patches(Table):
    share: Share
    size: Size
    seed: Seed = 0


class Selection(Table):
    """What satisfies all the keys that are given."""

    box: Box | None = None
    sphere: Sphere | None = None
    tags: Tags | None = None
    transmural: tuple[Share, Share] | None = None
    random: Patches | None = None


class NodeSelection(Selection):
    vertices: File | None = None
    surfaces: Tags | None = None
