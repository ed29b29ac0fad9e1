"""The table `drug`."""

from math import exp, log
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from .table import Table
from .units import Concentration

_MOST_EXPONENT = 700


class Block(Table):
    ic50: Annotated[Concentration, Field(gt=0)]
    hill: Annotated[float, Field(gt=0, le=100)] = 1.0


def _an_ic50_alone(value: Any) -> Any:
    return value if isinstance(value, dict | Block) else {"ic50": value}


class Drug(Table):
    name: str = ""
    concentration: Concentration
    block: Annotated[dict[str, Annotated[Block, BeforeValidator(_an_ic50_alone)]], Field(min_length=1)]

    def factor(self, current: str) -> float:
        """1 / (1 + (concentration / IC50)^hill)."""
        block = self.block[current]
        if not self.concentration:
            return 1.0
        return 1 / (1 + exp(min(block.hill * (log(self.concentration) - log(block.ic50)), _MOST_EXPONENT)))
