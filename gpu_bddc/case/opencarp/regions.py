"""The tables `mesh`, `tissue` and `region`."""

from ...errors import InputError
from ...ionic.files import BUILT_IN
from ...ionic.model import CellModel
from ...ionic.opencarp_names import MODELS, Changes, built_in_for, find_name, range_of, read_changes
from .settings import Settings, Table, with_suffix, with_unit

_INTRACELLULAR = 0
_EXTRACELLULAR = 1
_LIST_OF_ELEMENTS = 4
_WITH_PUBLISHED_CONSTANTS = ("ten-tusscher", "courtemanche", "luo-rudy", "ohara-rudy", "tor-ord")


def mesh_and_tissue(settings: Settings, has_cells: bool, has_extracellular_space: bool) -> Table:
    mesh: Table = {"file": settings.text("meshname"), "unit": "um", "mixed_width": "1 um"}
    if retag := [_retagging(settings, f"tagreg[{index}]") for index in settings.indices("tagreg")]:
        mesh["retag"] = retag
    fibres = {"without_sheets": "second"}
    if name := settings.text("orthoname"):
        fibres["file"] = with_suffix(name, ".lon")

    tissue = _cells(settings, "imp_region[0]") | {"border_cells": "highest-tag"} if has_cells else {}
    tissue |= _conductivities(settings, "gregion[0]", has_extracellular_space)
    for key, theirs in (("sigma_i_factor", "gi_scale_vec"), ("sigma_e_factor", "ge_scale_vec")):
        if name := settings.text(theirs):
            tissue[key] = name

    regions = []
    intracellular, conducting = _physical_tags(settings, has_extracellular_space)
    if conducting:
        mesh["only_tags"] = conducting
    if intracellular and intracellular != conducting:
        tissue["bath"] = True
        regions.append({"tags": intracellular, "bath": False})

    for table, selection in _later_regions(settings, "gregion"):
        regions.append(selection | _conductivities(settings, table, has_extracellular_space))
    for table, selection in _later_regions(settings, "imp_region") if has_cells else []:
        regions.append(selection | {"inherit_cell": False} | _cells(settings, table))
    return {"mesh": mesh, "fibres": fibres, "tissue": tissue, "region": regions}


def _retagging(settings: Settings, table: str) -> Table:
    settings.choice(f"{table}.type", [_LIST_OF_ELEMENTS])
    if not (name := settings.text(f"{table}.elemfile")):
        raise settings.error(f"{table}.type", "this needs an elemfile")
    return {"elements": with_suffix(name, ".regele"), "tag": settings.whole(f"{table}.tag")}


def _physical_tags(settings: Settings, has_extracellular_space: bool) -> tuple[list[int], list[int]]:
    """Those of tissue, and those of all that conducts. Empty stands for all."""
    tags: dict[int, set[int]] = {_INTRACELLULAR: set(), _EXTRACELLULAR: set()}
    for index in settings.indices("phys_region"):
        table = f"phys_region[{index}]"
        tags[settings.choice(f"{table}.ptype", tags)].update(settings.tags(table))
    intracellular = sorted(tags[_INTRACELLULAR])
    if not has_extracellular_space:
        return intracellular, intracellular
    return intracellular, sorted(tags[_INTRACELLULAR] | tags[_EXTRACELLULAR]) if tags[_EXTRACELLULAR] else []


def _later_regions(settings: Settings, name: str) -> list[tuple[str, Table]]:
    """The first takes all tags that no other lists, and so needs no selection."""
    regions = []
    for index in settings.indices(name):
        table = f"{name}[{index}]"
        tags = settings.tags(table)
        if index and tags:
            regions.append((table, {"tags": tags, "may_be_empty": True}))
        elif index:
            settings.leave_out(table)
    return regions


def _conductivities(settings: Settings, table: str, has_extracellular_space: bool) -> Table:
    def read(key: str, must_conduct: bool) -> float:
        value = settings.number(f"{table}.{key}", least=0)
        if must_conduct and not value:
            raise settings.error(f"{table}.{key}", "the extracellular space must conduct")
        return value

    factor = read("g_mult", has_extracellular_space)
    intra = [factor * read(f"g_i{direction}", False) for direction in "ltn"]
    extra = [factor * read(f"g_e{direction}", has_extracellular_space) for direction in "ltn"]
    bath = factor * read("g_bath", has_extracellular_space)

    # A case's sigma_e is never 0. In monodomain, a sigma_i of 0 gives the same harmonic mean.
    if not all(extra) and settings.is_on("bidm_eqv_mono"):
        intra = [inside if outside else 0.0 for inside, outside in zip(intra, extra)]
    return {
        "sigma_i": [with_unit(value, "S/m") for value in intra],
        "sigma_e": [with_unit(value or 1.0, "S/m") for value in extra],
        "sigma_bath": with_unit(bath or 1.0, "S/m"),
    }


def _cells(settings: Settings, table: str) -> Table:
    model = _model(settings, f"{table}.im")
    try:
        changes = read_changes(model, settings.text(f"{table}.im_param"))
    except InputError as error:
        raise settings.error(f"{table}.im_param", str(error)) from None
    _note_own_constants(settings, changes)

    keys = {
        "ionic_model": changes.model,
        "parameters": changes.parameters,
        "scale": changes.scale,
        "cell_state": settings.text(f"{table}.im_sv_init"),
        "prepace": _prepacing(settings),
        "surface_to_volume": with_unit(settings.number(f"{table}.cellSurfVolRatio", above=0), "/ um"),
    }
    return {key: value for key, value in keys.items() if value}


def variable_of(settings: Settings, region: int, key: str, name: str) -> tuple[str, float]:
    """Our name for a variable of that region's cells, and the factor that gives it openCARP's unit."""
    model = _model(settings, f"imp_region[{region}].im")
    model = built_in_for(model) or model
    if name in ("V", "Vm"):
        return "v", 1.0
    if model not in BUILT_IN:
        return name, 1.0
    variables = CellModel(model).variables
    if not (found := find_name(name, variables)):
        raise settings.error(key, f"{model} has no variable {name!r}")

    # Other regions' models have it in components of other names.
    last = found.rpartition(".")[2]
    is_enough = last != "v" and sum(each.endswith(f".{last}") for each in variables) == 1
    return last if is_enough else found, 1000.0 if last == "Ca_i" else 1.0


def _model(settings: Settings, key: str) -> str:
    name = settings.text(key)
    if name.lower() in BUILT_IN:
        return name.lower()
    if built_in_for(name) or name.lower().endswith((".cellml", ".mmt")):
        return name
    cause = f"this cell model is not built in: give the path of its CellML file, or one of {', '.join(MODELS)}"
    raise settings.error(key, cause)


def _note_own_constants(settings: Settings, changes: Changes) -> None:
    if changes.model not in BUILT_IN or changes.model.startswith(_WITH_PUBLISHED_CONSTANTS):
        return
    model = CellModel(changes.model)
    unset = [name for name in model.parameters if model.short_name(name) not in changes.parameters]
    values = ", ".join(f"{model.short_name(name)} = {model.constant(name):g}" for name in unset)
    note = f"{changes.model} has these defaults here, and openCARP's may differ: {values}"
    if range_of(changes.model, changes.parameters) == (0, 1):
        note += ". Its v runs from 0 to 1, unless im_param gives V_min and V_max"
    if unset and note not in settings.notes:
        settings.notes.append(note)


def _prepacing(settings: Settings) -> Table:
    if not (beats := settings.whole("prepacing_beats", least=0)):
        return {}
    table = {"beats": beats, "period": with_unit(settings.number("prepacing_bcl", above=0), "ms")}
    if "prepacing_stimdur" in settings:
        table["duration"] = with_unit(settings.number("prepacing_stimdur", above=0), "ms")
    table["amplitude"] = settings.number("prepacing_stimstr")
    if name := settings.text("prepacing_lats"):
        table["activation"] = name
    return table
