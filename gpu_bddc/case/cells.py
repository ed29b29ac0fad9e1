"""The tables that only the EMI model has, but for `fibroblasts`, which is a material."""

from typing import Literal

from pydantic import field_validator

from .table import Fraction, Table, Tag
from .units import Resistance, Size

_WIDEST_CLEFT = 0.02  # cm


class Junction(Table):
    cells: tuple[Tag, Tag]
    resistance: Resistance


class Discs(Table):
    cleft_width: Size
    sodium_share: Fraction | None = None
    sodium_conductance: str = "G_Na"
    resistance: Resistance | None = None
    junctions: Literal["ends", "all"] | None = None

    @field_validator("cleft_width")
    @classmethod
    def _is_a_sheet(cls, width: float) -> float:
        if width > _WIDEST_CLEFT:
            raise ValueError(f'{width:g} cm is wider than a cell is long; give it a unit, as in "20 nm"')
        return width
