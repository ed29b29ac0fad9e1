"""The table `stimulus`."""

from math import inf
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from .selections import NodeSelection
from .table import listed
from .units import Duration, Time


class Stimulus(NodeSelection):
    current: float | str
    kind: Literal["transmembrane", "extracellular"] = "transmembrane"
    start: Annotated[list[Time], Field(min_length=1), BeforeValidator(listed)] = [0.0]
    duration: Duration
    count: Annotated[int, Field(ge=1, le=1_000_000)] = 1
    period: Duration | None = None
    balance: bool = False

    @model_validator(mode="after")
    def _train(self) -> Self:
        if self.count > 1 and (self.period is None or self.period < self.duration):
            raise ValueError("a train of pulses needs a `period` that is no shorter than its `duration`")
        return self

    def pulses_until(self, end: float) -> list[int]:
        """For each `start`, how many pulses of its train begin by the end."""
        period = self.period or inf
        return [min(self.count, int((end - first) / period) + 1) if first <= end else 0 for first in self.start]
