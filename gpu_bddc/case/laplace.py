"""A Laplace case has no cells and no time. It is stored as one step of a passive tissue, whose stimuli are all on."""

from typing import Any

from .table import filled, listed

_TIME = {"step": 1.0, "end": 1.0}
_DEFAULTS: dict[str, dict[str, Any]] = {
    "time": _TIME,
    "tissue": {"ionic_model": "passive", "sigma_i": 0, "sigma_e": 1},
    "solver": {"rtol": 1e-9},  # there is only one solve
}
_STIMULUS = {"kind": "extracellular", "duration": 1.0}
_KEYS_OF_OUTPUT = {"igb", "igb_names", "igb_files"}


def with_laplace_defaults(tables: dict[Any, Any]) -> dict[Any, Any]:
    """The tables of any other model stay as they are."""
    spelling = {str(key).lower(): key for key in tables}
    if str(tables.get(spelling.get("model"))).lower() != "laplace":
        return tables

    whole = dict(tables)
    for name, defaults in _DEFAULTS.items():
        key = spelling.get(name, name)
        whole[key] = filled(tables.get(key, {}), defaults)
    if "stimulus" in spelling:
        whole[spelling["stimulus"]] = [filled(each, _STIMULUS) for each in listed(tables[spelling["stimulus"]])]
    return whole


def refuse_keys_of_time(tables: dict[str, Any]) -> None:
    """From the keys of a Laplace case that differ from the schema's defaults."""
    unused = [f"time.{key}" for key, value in tables["time"].items() if _TIME.get(key) != value]
    unused += [f"output.{key}" for key in tables.get("output", {}) if key not in _KEYS_OF_OUTPUT]
    unused += [key for key in ("start", "stop") if key in tables]
    for number, stimulus in enumerate(tables.get("stimulus", [])):
        timing = [key for key in ("start", "count", "period", "shape") if key in stimulus]
        unused += [f"stimulus.{number}.{key}" for key in timing]
        unused += [f"stimulus.{number}.{key}" for key, value in _STIMULUS.items() if stimulus.get(key) != value]
    if unused:
        raise ValueError(f"{unused[0]} does not go with model 'laplace', which has no cells and no time")
    if not tables.get("stimulus"):
        raise ValueError("model 'laplace' needs a [[stimulus]] with a voltage or a current")
