"""The tables `fibres`, `purkinje` and `torso`."""

from typing import Annotated, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from .table import Direction, File, MeshUnit, ModelSource, Seed, Table, Tags, listed
from .units import Angle, Area, Conductivity, Duration, Factor, Resistance, Size, Speed, Time

Positive = Annotated[Conductivity, Field(gt=0)]


class Fibres(Table):
    angles: tuple[Angle, Angle] | None = None
    rv_angles: tuple[Angle, Angle] | None = None
    direction: Direction | None = None
    file: File | None = None
    array: str | None = None
    sheet_array: str | None = None
    without_sheets: Literal["mean", "second"] = "mean"
    endo: Tags | None = None
    lv: Tags | None = None
    rv: Tags | None = None
    epi: Tags | None = None
    base: Tags | None = None

    @model_validator(mode="after")
    def _whole_rule(self) -> Self:
        if self.lv is None and self.rv is None:
            if len({self.endo is None, self.epi is None, self.base is None}) > 1:
                raise ValueError("rule-based fibres need `lv`, `rv` and `epi`, or all of `endo`, `epi` and `base`")
        elif self.endo is not None:
            raise ValueError("give either `endo`, or `lv` and `rv`")
        elif missing := [key for key in ("lv", "epi") if not getattr(self, key)]:
            raise ValueError(f"the surface `{missing[0]}` is missing")
        return self


class Purkinje(Table):
    left_file: File | None = None
    right_file: File | None = None
    unit: MeshUnit | None = None
    seed: Seed = 0
    spacing: Size = 0.85
    block: Literal["left", "right", "both"] | None = None
    speed: Annotated[Speed, Field(ge=0.5, le=10)] = 2.0
    ionic_model: ModelSource = "stewart-2009"
    parameters: dict[str, Factor] = {}
    scale: dict[str, Factor] = {}
    cross_section: Area | None = None
    junction_radius: Size = 0.2
    junction_resistance: Annotated[Resistance, Field(allow_inf_nan=False)] = 14.0
    start: Annotated[list[Time], BeforeValidator(listed)] = [0.0]
    count: Annotated[int, Field(ge=1, le=100_000)] = 1
    period: Annotated[Duration, Field(ge=10)] | None = None

    @model_validator(mode="after")
    def _train(self) -> Self:
        if self.count > 1 and self.period is None:
            raise ValueError("a train of pulses needs a `period`")
        return self

    @property
    def pulses(self) -> np.ndarray:
        """When the His bundle is paced, in ms."""
        return np.add.outer(self.start, (self.period or 0.0) * np.arange(self.count)).ravel()

    @property
    def files(self) -> dict[str, File]:
        return {side: path for side, path in (("left", self.left_file), ("right", self.right_file)) if path}


class Organ(Table):
    tags: Tags
    sigma: Positive


class Torso(Table):
    file: File | None = None
    unit: MeshUnit | None = None
    tag_array: str | None = None
    lungs: Tags = []
    blood: Tags = []
    organs: Annotated[list[Organ], BeforeValidator(listed)] = []
    sigma: Positive = 2.2
    sigma_lungs: Positive = 0.39
    sigma_blood: Positive = 7.0

    @model_validator(mode="after")
    def _tags_need_a_file(self) -> Self:
        if not self.file and (self.unit or self.tag_array or self.lungs or self.blood or self.organs):
            raise ValueError("`unit` and tags are for a `file`; a generated torso has its own lungs and blood")
        return self
