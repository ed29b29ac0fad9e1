"""The tables that only the EMI model has, but for `fibroblasts`, which is a material."""

from typing import Literal

from .table import Fraction, Table, Tag
from .units import Resistance, Size


class Junction(Table):
    cells: tuple[Tag, Tag]
    resistance: Resistance


class Discs(Table):
    cleft_width: Size
    sodium_share: Fraction | None = None
    sodium_conductance: str = "G_Na"
    resistance: Resistance | None = None
    junctions: Literal["ends", "all"] | None = None
