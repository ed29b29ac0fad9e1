"""The table `output`."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from .table import File, Point, Table, listed
from .units import Duration, Time, Voltage


class Output(Table):
    every: Time | None = None
    checkpoint_every: Duration | None = None
    activation_threshold: Voltage | None = None
    repolarisation: Annotated[float, Field(gt=0, lt=1)] = 0.9
    probes: dict[str, Point] = {}
    electrodes: dict[str, Point] = {}
    electrode_file: File | None = None
    ecg: Literal["auto", "integral", "lead-fields", "solve"] = "auto"
    ue: bool = False
    leads: dict[str, tuple[str, Annotated[list[str], Field(min_length=1), BeforeValidator(listed)]]] = {}
    igb: bool = False

    @property
    def electrodes_of_steps(self) -> dict[str, list[float]]:
        """None if they are read from the frames."""
        return {} if self.ecg == "solve" else self.electrodes

    @property
    def solves_for_frames(self) -> bool:
        """Whether a monodomain run gives its frames a u_e."""
        return self.ue or self.ecg == "solve"

    @model_validator(mode="after")
    def _leads_join_electrodes(self) -> Self:
        for lead, (plus, minus) in self.leads.items():
            if lead in self.electrodes:
                raise ValueError(f"{lead!r} names both a lead and an electrode")
            if unknown := {plus, *minus} - set(self.electrodes):
                raise ValueError(f"the lead {lead!r} names {min(unknown)!r}, which is no electrode")
        return self
