"""Which cases can share what. Each function gives a key that is equal for those that can."""

import hashlib
import json
from typing import Any

from ..case.schema import Case, Material
from ..case.stimulus import STRENGTHS
from ..physics.strengths import STEADY

_OF_A_PULSE = ("start", "count", "period", "duration", "shape", "box", "sphere", "cylinder")
_OF_NODE_SETS = ("nodes", "elements", "vertices", "surfaces", "vertex_values")


def _key(tables: Any) -> str:
    return hashlib.sha256(json.dumps(tables, sort_keys=True).encode()).hexdigest()


def identity_key(case: Case) -> str:
    """Without the defaults, so that it outlasts a release with more keys."""
    return _key(case.model_dump(mode="json", exclude_defaults=True))


def family_key(case: Case) -> str:
    """They take turns in one set-up. What may differ is blanked out; its trials have seen the STEADY pulses."""
    tables = case.model_dump(mode="json")
    materials = [tables["tissue"], *tables["region"]]
    tables["time"]["end"] = tables["stop"] = None
    for stimulus in tables["stimulus"]:
        if stimulus["kind"] == "transmembrane" and stimulus["clamp"] is None and stimulus["duration"] <= STEADY:
            stimulus |= dict.fromkeys(_OF_A_PULSE + STRENGTHS)
    if case.has_eikonal_fronts:
        tables["eikonal"] = None
        if tables["purkinje"]:
            tables["purkinje"] |= dict.fromkeys(("start", "count", "period"))
    if case.model == "eikonal":
        for material in materials:
            material |= {"velocity": material["velocity"] is None, "ap_duration": None}
        return _key([tables, case.mesh_arrays])

    for material in materials:
        for name in ("parameters", "scale", "initial"):
            material[name] = {key: None if isinstance(each, float) else each for key, each in material[name].items()}
        if material["prepace"]:
            material["prepace"] = [material["prepace"]["activation"]]
    if case.has_eikonal_fronts or not case.purkinje:  # whose cables are tuned to their cells
        tables["drug"] = [list(drug["block"]) for drug in tables["drug"]]
    return _key(tables)


def in_family_of(case: Case, own: Case) -> Case:
    """`own` is a model's case, in which its set-up has filled in some keys. It gets the values that may differ."""
    tables = {
        name: getattr(case, name) for name in ("region", "drug", "stimulus", "purkinje", "eikonal", "start", "stop")
    }
    output = {name: getattr(case.output, name) for name in ("states", "crossings") if case.model != "eikonal"}
    tables["tissue"] = case.tissue.model_copy(update={"front": own.tissue.front})
    tables["time"] = own.time.model_copy(update={"end": case.time.end})
    tables["output"] = own.output.model_copy(update=output)
    return own.model_copy(update=tables)


def lender_key(case: Case) -> str:
    """They have one domain, and one torso with its lead fields."""
    tables = case.model_dump(mode="json")
    places = [
        {key: each for key, each in region.items() if key == "bath" or key not in Material.model_fields}
        for region in tables["region"]
    ]
    return _key(
        [
            [tables[name] for name in ("model", "mesh", "fibres", "torso", "solver", "output")],
            [tables["tissue"][key] for key in ("bath", "bath_tags", "sigma_i_factor", "sigma_e_factor")],
            [[each.get(key) for key in _OF_NODE_SETS] for each in tables["stimulus"] + tables["ground"]],
            [places, tables["time"]["scheme"], case.mesh_arrays],
        ]
    )
