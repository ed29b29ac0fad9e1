"""openCARP's names for cell models, their constants and their states, and its way of changing constants."""

import difflib
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from math import isfinite

from ..errors import InputError
from .files import BUILT_IN
from .model import CellModel, plain_name

_TEN_TUSSCHER = "ten-tusscher-2006"

MODELS = {
    "tenTusscherPanfilov": f"{_TEN_TUSSCHER}-epi",
    "TT2": f"{_TEN_TUSSCHER}-epi",
    "OHara": "ohara-rudy-2011-endo",
    "Tomek": "tor-ord-2020-endo",
    "Courtemanche": "courtemanche-1998",
    "mMS": "modified-mitchell-schaeffer",
    "MitchellSchaeffer": "mitchell-schaeffer",
    "LuoRudy91": "luo-rudy-1991",
    "AlievPanfilov": "aliev-panfilov",
    "PASSIVE": "passive",
}
_FLAGS = {"EPI": "epi", "ENDO": "endo", "MCELL": "mid"}

_MITCHELL_SCHAEFFER = MODELS["MitchellSchaeffer"]

_AS_IN_OPENCARP = {
    # With these, 100 beats end in a state that openCARP has written. Without, the sodium is 9% higher.
    MODELS["TT2"]: {"unpaced": 1.0, "stimulus_is_potassium": 0.0},
    MODELS["Courtemanche"]: {"sodium_is_held": 1.0, "Na_start": 11.2},
    MODELS["mMS"]: {"V_min": 0.0, "V_max": 1.0},
    _MITCHELL_SCHAEFFER: {"v_rest": 0.0, "amplitude": 1.0},
}

# Those that differ from ours by more than capitals and underscores
_OTHER_NAMES = {
    "R_": "store.ready",
    "FCaSS": "calcium.f_ss",
    "knak": "pumps.P_NaK",
    "u": "store.open",
    "v": "store.ready",
    "factorGKur": "ultrarapid.factor_Kur",
    "blf_i_Kur": "ultrarapid.factor_Kur",
    "maxINaCa": "pumps.I_NaCa_max",
    "maxI_NaCa": "pumps.I_NaCa_max",
    "maxIpCa": "pumps.I_pCa_max",
    "maxI_pCa": "pumps.I_pCa_max",
    "maxINaK": "pumps.I_NaK_max",
    "maxIup": "store.I_up_max",
    "Nai": "ions.Na_start",
    "PCa": "calcium.P_CaL",
    "PCa_b": "calcium.P_CaL",  # and not the background's P_Cab
    "Gncx": "exchanger.G_NaCa",
    "V_gate": "cell.s_gate",
    "V_min": "cell.v_rest",
    "V_max": "cell.amplitude",  # until `read_changes` takes V_min off
}
_CHANGE = re.compile(r"([A-Za-z_][\w.]*)\s*([=*/+-])\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(%?)")


def built_in_for(name: str) -> str | None:
    return next((ours for theirs, ours in MODELS.items() if theirs.lower() == name.lower()), None)


def find_name(name: str, among: Sequence[str]) -> str | None:
    """The one of our whole names that one of openCARP's means, or one of our own."""

    if plain_name(name) not in map(plain_name, among):
        name = name.removesuffix("_b")  # as a base value is called
    for exact in (name, _OTHER_NAMES.get(name)):
        if exact in among:
            return exact
    alike = [ours for ours in among if plain_name(ours) == plain_name(name)]
    return alike[0] if len(alike) == 1 else None


@dataclass
class Changes:
    """A model, with the tables `parameters` and `scale` of a case."""

    model: str
    parameters: dict[str, float] = field(default_factory=dict)
    scale: dict[str, float] = field(default_factory=dict)


def read_changes(model: str, text: str, voltage: str | None = None, stimulus: str | None = None) -> Changes:
    """From a list such as `GNa*0.38,Gto=0.08,GKr-70%,flags=ENDO`, for a model by openCARP's name or ours, or a file."""
    ours = built_in_for(model)
    has_our_range = re.search(r"(?i)\b(v_?rest|amplitude)\b", text)
    defaults = _AS_IN_OPENCARP.get(ours, {}) if ours and not has_our_range else {}
    model = ours or model
    entries = [entry.strip() for entry in text.split(",") if entry.strip()]
    flags = [entry for entry in entries if re.match(r"flags\s*=", entry)]
    for entry in flags:
        flag = entry.partition("=")[2].strip().upper()
        of_type = f"{model.rpartition('-')[0]}-{_FLAGS.get(flag)}"
        if of_type not in BUILT_IN:
            raise InputError(f"{entry!r} is unknown; the human ventricle's models have the flags {', '.join(_FLAGS)}")
        model = of_type

    changes = Changes(model, dict(defaults))
    if others := [entry for entry in entries if entry not in flags]:
        cell_model = CellModel(model, voltage, stimulus)
        for entry in others:
            _apply(entry, cell_model, changes)
    if model == _MITCHELL_SCHAEFFER and (defaults or "V_max" in text):
        least = changes.parameters.get("v_rest", CellModel(model).constant("cell.v_rest"))
        changes.parameters |= {"v_start": least, "amplitude": changes.parameters.get("amplitude", 1.0) - least}
    return changes


def range_of(model: str, parameters: dict[str, float]) -> tuple[float, float] | None:
    """The least and the most v, for the models that take them from the `parameters`."""
    if model == _MITCHELL_SCHAEFFER and {"v_rest", "amplitude"} <= parameters.keys():
        return parameters["v_rest"], parameters["v_rest"] + parameters["amplitude"]
    if model == MODELS["mMS"] and {"V_min", "V_max"} <= parameters.keys():
        return parameters["V_min"], parameters["V_max"]
    return None


def _apply(entry: str, model: CellModel, changes: Changes) -> None:
    if not (match := _CHANGE.fullmatch(entry)):
        raise InputError(f"{entry!r} is none of NAME=1, NAME*2, NAME/2, NAME+1, NAME-1, NAME+50% and NAME-50%")
    given, operation, digits, per_cent = match.groups()
    whole_name = _constant(given, model)
    name = model.short_name(whole_name)
    number = float(digits) / (100 if per_cent else 1)
    if not isfinite(number) or (operation == "/" and number == 0):
        raise InputError(f"{entry!r} gives no finite number")
    signed = -number if operation == "-" else number

    if operation in "*/" or per_cent:
        factor = {"*": number, "=": number, "/": 1 / (number or 1)}.get(operation, 1 + signed)
        changes.scale[name] = float(f"{changes.scale.get(name, 1.0) * factor:.12g}")
        return
    present = changes.parameters.get(name, model.constant(whole_name)) * changes.scale.pop(name, 1.0)
    changes.parameters[name] = number if operation == "=" else float(f"{present + signed:.12g}")


def _constant(name: str, model: CellModel) -> str:
    if found := find_name(name, model.parameters):
        return found
    known = [model.short_name(each) for each in model.parameters]
    nearest = difflib.get_close_matches(name, known, n=1, cutoff=0.0)
    raise InputError(f"{model.name} has no constant {name!r}" + "".join(f"; the nearest is {n!r}" for n in nearest))
