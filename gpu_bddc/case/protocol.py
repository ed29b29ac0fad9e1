"""The table `protocol`: programmed stimulation."""

from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from .selections import NodeSelection
from .table import Table, entry_of, filled, listed
from .units import Duration

_MOST_INTERVALS = 1000


class Site(NodeSelection):
    name: str = ""


class Protocol(Table):
    site: Annotated[list[Site], Field(min_length=1), BeforeValidator(listed)]
    current: float | str
    duration: Duration = 2
    s1_count: Annotated[int, Field(ge=1, le=1000)] = 4
    s1_period: Duration = 600
    extra_stimuli: Annotated[int, Field(ge=0, le=8)] = 1
    longest: Duration = 400
    shortest: Annotated[Duration, Field(ge=10)] = 150
    decrement: Duration = 10
    observe: Duration = 1000
    quiet_for: Duration = 60

    @model_validator(mode="after")
    def _has_intervals(self) -> Self:
        if not 0 <= self.longest - self.shortest <= _MOST_INTERVALS * self.decrement:
            raise ValueError(f"`longest` must be from 0 to {_MOST_INTERVALS} decrements above `shortest`")
        if self.observe <= self.shortest or self.duration >= min(self.shortest, self.s1_period):
            raise ValueError("`observe` must be above `shortest`, and `duration` below that and `s1_period`")
        if len(set(self.names)) < len(self.site):
            raise ValueError("two sites have the same name")
        return self

    @property
    def names(self) -> list[str]:
        return [site.name or f"site {number}" for number, site in enumerate(self.site)]

    @property
    def train(self) -> list[float]:
        """The times of S1."""
        return [self.s1_period * number for number in range(self.s1_count)]

    @property
    def intervals(self) -> list[float]:
        """The coupling intervals, from the longest down."""
        count = int((self.longest - self.shortest) / self.decrement + 1e-9) + 1
        return (self.longest - self.decrement * np.arange(count)).round(9).tolist()


def with_protocol_defaults(tables: dict[Any, Any]) -> dict[Any, Any]:
    """It needs no `time.end`."""
    key, time = entry_of(tables, "time")
    return tables if None in (time, entry_of(tables, "protocol")[1]) else tables | {key: filled(time, {"end": 0.0})}
