"""The tables `stimulus` and `ground`."""

from itertools import product

from .settings import Settings, Table, with_suffix, with_unit

_TRANSMEMBRANE, _EXTRACELLULAR, _VOLTAGE, _GROUND = range(4)
_CLAMP = 9
_SQUARE, _TRUNCATED_EXPONENTIAL = range(2)
_USUAL_EDGE = 0.01  # ms
_NO_DECAY = 1e5  # ms
_SPHERE, _BOX, _CYLINDER = range(1, 4)
_KEYS_OF_OLD_BOX = ["ctr_def", *(axis + end for axis, end in product("xyz", "0d"))]


def stimuli_and_grounds(settings: Settings, model: str, has_extracellular_space: bool) -> Table:
    tables: dict[str, list[Table]] = {"stimulus": [], "ground": []}
    for index in settings.indices("stim", "stimulus"):
        kind = settings.choice(f"stim[{index}].crct.type", [*range(4), _CLAMP])
        if kind == _GROUND and has_extracellular_space:
            tables["ground"].append(_selection(settings, index))
        elif kind != _GROUND and (stimulus := _stimulus(settings, index, kind, model)):
            tables["stimulus"].append(stimulus)
        else:
            settings.leave_out(f"stim[{index}]", f"stimulus[{index}]")
    return tables


def _stimulus(settings: Settings, index: int, kind: int, model: str) -> Table | None:
    """None if it has no effect."""
    table = f"stim[{index}]"
    is_outside = kind in (_EXTRACELLULAR, _VOLTAGE)
    if model == "laplace" and not is_outside:
        return None
    strength = settings.number(f"{table}.pulse.strength")
    if not strength and kind not in (_VOLTAGE, _CLAMP):
        return None
    if is_outside and model == "monodomain":
        raise settings.error(f"{table}.crct.type", "an extracellular stimulus needs bidomain = 1")

    timing = {} if model == "laplace" else _timing(settings, f"{table}.ptcl")
    if timing is None and kind != _VOLTAGE:
        return None
    if timing is None:
        timing = {"duration": "1 ms"}
        strength = 0.0
    if model != "laplace" and strength and (shape := _shape(settings, f"{table}.pulse", kind)):
        timing["shape"] = shape

    selection = _selection(settings, index)
    if "vertices" in selection and settings.is_on(f"{table}.elec.vtx_fcn"):
        selection["vertex_values"] = True
    return selection | _strength(settings, table, kind, strength) | timing


def _shape(settings: Settings, table: str, kind: int) -> Table:
    if name := settings.text(f"{table}.file"):
        settings.text(f"{table}.shape")  # which the file replaces
        settings.notes.append(f"the values in {name} are taken as factors on the strength, and are not normalised")
        return {"file": with_suffix(name, ".trc")}

    # Edges would take a clamp through 0 mV, which fires the cells.
    is_asked_for = any(f"{table}.{key}" in settings for key in ("shape", "tau_edge", "tau_plateau"))
    shape = settings.choice(f"{table}.shape", (_SQUARE, _TRUNCATED_EXPONENTIAL))
    if shape == _SQUARE or (kind == _CLAMP and not is_asked_for):
        return {}
    edge = settings.number(f"{table}.tau_edge", least=0)
    plateau = settings.number(f"{table}.tau_plateau", above=0)
    times = {"rise": edge, "decay": plateau * (plateau <= _NO_DECAY), "fall": edge * (edge > _USUAL_EDGE)}
    return {key: with_unit(time, "ms") for key, time in times.items() if time}


def _strength(settings: Settings, table: str, kind: int, strength: float) -> Table:
    if kind in (_VOLTAGE, _CLAMP):
        return {"voltage" if kind == _VOLTAGE else "clamp": with_unit(strength, "mV")}
    keys = {"kind": "extracellular"} if kind == _EXTRACELLULAR else {}
    if settings.is_on(f"{table}.crct.total_current"):
        return keys | {"total_current": with_unit(strength, "uA")}
    if kind == _EXTRACELLULAR:
        return keys | {"current": with_unit(strength, "uA/cm^3")}
    return {"membrane_current": with_unit(strength, "uA/cm^2")}


def _timing(settings: Settings, table: str) -> Table | None:
    """None if there is no pulse."""
    listed = _listed_starts(settings, f"{table}.stimlist")
    starts = listed or [settings.number(f"{table}.start", least=0)]
    count = 1 if listed else settings.whole(f"{table}.npls", least=0)
    if not count:
        settings.notes.append(f"{table.partition('.')[0]} has npls = 0, and so gives no pulse")
    if f"{table}.duration" in settings:
        duration = settings.number(f"{table}.duration", least=0)
    elif count > 1 and f"{table}.bcl" in settings and settings.text(table.replace("ptcl", "pulse.file")):
        duration = settings.number(f"{table}.bcl", above=0)
    elif len(starts) > 1 or count > 1:
        raise settings.error(f"{table}.stimlist" if listed else f"{table}.npls", "several pulses need a duration")
    else:
        duration = settings.number("tend") - starts[0]
    if duration <= 0 or not count:
        return None

    times = [with_unit(start, "ms") for start in starts]
    timing: Table = {"start": times if listed else times[0], "duration": with_unit(duration, "ms")}
    if count > 1:
        if f"{table}.bcl" not in settings:
            raise settings.error(f"{table}.npls", "several pulses need a bcl")
        timing |= {"count": count, "period": with_unit(settings.number(f"{table}.bcl", least=duration), "ms")}
    return timing


def _listed_starts(settings: Settings, key: str) -> list[float]:
    starts: list[float] = []
    for word in settings.words(key).values():
        before = starts[-1] if starts and word.startswith("+") else 0.0
        starts.append(before + settings.parsed(key, word))
    if min(starts, default=0) < 0:
        raise settings.error(key, "a time is negative")
    return starts


def _selection(settings: Settings, index: int) -> Table:
    table = f"stim[{index}].elec"
    if name := settings.text(f"{table}.vtx_file"):
        return {"vertices": with_suffix(name, ".vtx")}
    if (tag := settings.whole(f"{table}.geomID")) >= 0:
        return {"tags": [tag]}
    if any(f"stimulus[{index}].{key}" in settings for key in _KEYS_OF_OLD_BOX):
        return _box(*_corners_of_old_box(settings, f"stimulus[{index}]"))

    shape = settings.choice(f"{table}.geom_type", (_SPHERE, _BOX, _CYLINDER))
    first = settings.point(f"{table}.p0")
    if shape == _BOX:
        return _box(first, settings.point(f"{table}.p1"))
    radius = with_unit(settings.number(f"{table}.radius", above=0), "um")
    if shape == _SPHERE:
        return {"sphere": {"center": _point(first), "radius": radius}}
    return {"cylinder": {"ends": [_point(first), _point(settings.point(f"{table}.p1"))], "radius": radius}}


def _corners_of_old_box(settings: Settings, table: str) -> tuple[list[float], list[float]]:
    sizes = [settings.number(f"{table}.{axis}d") for axis in "xyz"]
    fraction_before = 0.5 if settings.is_on(f"{table}.ctr_def") else 0.0
    first = [settings.number(f"{table}.{axis}0") - fraction_before * size for axis, size in zip("xyz", sizes)]
    return first, [start + size for start, size in zip(first, sizes)]


def _box(first: list[float], second: list[float]) -> Table:
    return {"box": {"min": _point(list(map(min, first, second))), "max": _point(list(map(max, first, second)))}}


def _point(coordinates: list[float]) -> list[str]:
    return [with_unit(x, "um") for x in coordinates]
