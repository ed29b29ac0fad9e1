"""The table `stimulus`."""

from math import inf
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from .selections import NodeSelection
from .table import File, Nodal, Table, listed
from .units import Current, CurrentPerArea, Duration, Factor, Potential, Time

STRENGTHS = ("current", "membrane_current", "total_current", "voltage", "clamp")


class Shape(Table):
    """A factor on the strength during each pulse: from three time constants, or through points."""

    rise: Time = 0.0
    decay: Duration | None = None
    fall: Time = 0.0
    points: Annotated[list[tuple[Time, Factor]], Field(min_length=2), BeforeValidator(listed)] | None = None
    file: File | None = None

    @model_validator(mode="after")
    def _one_way(self) -> Self:
        if sum(map(bool, (self.rise or self.decay or self.fall, self.points, self.file))) > 1:
            raise ValueError("give either `points`, or a `file`, or the time constants `rise`, `decay` and `fall`")
        return self


class Stimulus(NodeSelection):
    current: float | str | None = None
    membrane_current: CurrentPerArea | None = None
    total_current: Current | None = None
    voltage: Potential | None = None
    clamp: Potential | None = None
    shape: Shape | None = None
    profile: Nodal | None = None
    vertex_values: bool = False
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

    @model_validator(mode="after")
    def _one_strength(self) -> Self:
        if sum(getattr(self, key) is not None for key in STRENGTHS) != 1:
            raise ValueError(f"exactly one of these keys is required: {', '.join(STRENGTHS)}")
        if self.voltage is not None:
            if self.kind != "extracellular" and "kind" in self.model_fields_set:
                raise ValueError("a `voltage` holds u_e, and so is extracellular")
            self.kind = "extracellular"
        for key in ("membrane_current", "clamp"):
            if getattr(self, key) is not None and self.kind == "extracellular":
                raise ValueError(f"a `{key}` is not extracellular")
        if self.vertex_values and not self.vertices:
            raise ValueError("`vertex_values` needs `vertices`")
        return self

    @property
    def is_current(self) -> bool:
        return self.voltage is None and self.clamp is None

    @property
    def pulses(self) -> np.ndarray:
        """When they begin, in ascending order."""
        return np.unique(np.add.outer(self.start, (self.period or 0.0) * np.arange(self.count)))

    def last_start(self, end: float) -> float:
        """Of the pulses that begin by the end, or 0."""
        trains = zip(self.start, self.pulses_until(end))
        return max((first + (count - 1) * (self.period or 0) for first, count in trains if count), default=0.0)

    def pulses_until(self, end: float) -> list[int]:
        """For each `start`, how many pulses of its train begin by the end."""
        period = self.period or inf
        return [min(self.count, int((end - first) / period) + 1) if first <= end else 0 for first in self.start]
