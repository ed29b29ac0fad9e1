"""The table `output`."""

import re
from collections.abc import Iterable
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, TypeAdapter, WrapValidator, model_validator

from .table import File, Point, Table, listed
from .units import Duration, Factor, Time, Voltage

_LONGEST_NAME = 200  # bytes; a file system allows 255, and a file that is being written has a longer name


def plain_file_name(name: str) -> str:
    if not (name.isprintable() and 0 < len(name.encode()) <= _LONGEST_NAME) or name[0] == "." or set(name) & set("/\\"):
        raise ValueError(f"{name!r} must be the name of a file, without a folder")
    return name


def _named_by_time(states: Any) -> Any:
    """A list of times stands for a table."""
    if isinstance(states, dict):
        return states
    return {f"state-{str(time).removesuffix('.0').replace(' ', '')}.h5": time for time in listed(states)}


def _variable_name(name: str) -> str:
    """It becomes the name of a dataset, a column and a file."""
    if not (re.fullmatch(r"\w+(\.\w+)*", name, re.ASCII) and len(name) <= _LONGEST_NAME):
        raise ValueError(f"{name!r:.60} is not the name of a variable, such as 'v', 'Ca_i' or 'ions.Ca_i'")
    return name


FileName = Annotated[str, AfterValidator(plain_file_name)]
VariableName = Annotated[str, AfterValidator(_variable_name)]


Lead = tuple[str, Annotated[list[str], Field(min_length=1), BeforeValidator(listed)]]
"""An electrode, less the mean of some others."""

STANDARD_12 = "standard-12"
_LIMBS = ["RA", "LA", "LL"]
TWELVE_LEADS: dict[str, Lead] = {
    "I": ("LA", ["RA"]),
    "II": ("LL", ["RA"]),
    "III": ("LL", ["LA"]),
    "aVR": ("RA", ["LA", "LL"]),
    "aVL": ("LA", ["RA", "LL"]),
    "aVF": ("LL", ["RA", "LA"]),
    **{f"V{number}": (f"C{number}", _LIMBS) for number in range(1, 7)},
}
_STANDARD_ELECTRODES = [*_LIMBS, *(f"C{number}" for number in range(1, 7))]


def _named_set_of_leads(leads: Any, _: Any) -> Any:
    """So that a slip in either form gets one message."""
    if not isinstance(leads, str):
        return TypeAdapter(dict[str, Lead]).validate_python(leads)
    if leads.lower() != STANDARD_12:
        raise ValueError(f"expected {STANDARD_12!r}, or a table of leads")
    return STANDARD_12


class Crossing(Table):
    threshold: Voltage
    direction: Literal["up", "down"] = "up"
    after: Time = 0.0
    first_only: bool = False
    file: FileName | None = None


class IgbNames(Table):
    v: FileName = "v"
    ue: FileName = "ue"
    ui: FileName = "ui"
    electrodes: FileName | None = None


class IgbFile(Table):
    field: VariableName
    scale: Factor = 1.0
    missing: Factor = 0.0
    vertices: File | None = None


class Output(Table):
    every: Time | None = None
    fields: Annotated[list[VariableName], Field(min_length=1), BeforeValidator(listed)] | None = None
    traces_every: Duration | None = None
    checkpoint_every: Duration | None = None
    activation_threshold: Voltage | None = None
    repolarisation: Annotated[float, Field(gt=0, lt=1)] = 0.9
    probes: dict[str, Point] = {}
    electrodes: dict[str, Point] = {}
    electrode_file: File | None = None
    ecg: Literal["auto", "integral", "lead-fields", "solve"] = "auto"
    source: Literal["intracellular", "monodomain"] = "intracellular"
    ue: bool = False
    leads: Annotated[dict[str, Lead] | Literal["standard-12"], WrapValidator(_named_set_of_leads)] = {}
    igb: bool = False
    igb_names: IgbNames = IgbNames()
    igb_files: dict[FileName, IgbFile] = {}
    beats: bool = False
    speed_error: bool = True
    crossings: dict[str, Crossing] = {}
    states: Annotated[dict[FileName, Time], BeforeValidator(_named_by_time)] = {}

    @property
    def lead_table(self) -> dict[str, Lead]:
        return TWELVE_LEADS if isinstance(self.leads, str) else self.leads

    @property
    def missing_electrodes(self) -> list[str]:
        """Those of the standard leads that are still to be placed."""
        return [name for name in _STANDARD_ELECTRODES if self.leads == STANDARD_12 and name not in self.electrodes]

    @property
    def electrodes_of_steps(self) -> dict[str, list[float]]:
        """Empty if they are read from the frames."""
        return {} if self.ecg == "solve" else self.electrodes

    @property
    def solves_for_frames(self) -> bool:
        """Whether a monodomain run gives its frames a u_e."""
        return self.ue or self.ecg == "solve"

    def igb_files_of(self, fields: Iterable[str]) -> dict[str, IgbFile]:
        """By their names: `igb_files`, and with `igb` one for each of these fields that has none there."""
        listed = {each.field for each in self.igb_files.values()}
        stems = {name: dict(self.igb_names).get(name) if name in ("v", "ue", "ui") else name for name in fields}
        plain = {f"{stem}.igb": IgbFile(field=name) for name, stem in stems.items() if self.igb and name not in listed}
        return plain | {f"{stem}.igb": each for stem, each in self.igb_files.items()}

    @model_validator(mode="after")
    def _leads_join_electrodes(self) -> Self:
        if self.leads == STANDARD_12:  # people call a chest electrode after its lead, and write any case
            names = {name: name for name in _STANDARD_ELECTRODES} | {f"V{k}": f"C{k}" for k in range(1, 7)}
            electrodes = {names.get(name.upper(), name): point for name, point in self.electrodes.items()}
            if len(electrodes) < len(self.electrodes):
                raise ValueError("a standard electrode is given twice; V1 to V6 are the same as C1 to C6")
            self.electrodes = electrodes
        known = {*self.electrodes, *self.missing_electrodes}
        for lead, (plus, minus) in self.lead_table.items():
            if lead in self.electrodes:
                raise ValueError(f"{lead!r} names both a lead and an electrode")
            if unknown := {plus, *minus} - known:
                raise ValueError(f"the lead {lead!r} names {min(unknown)!r}, which is no electrode")
        return self
