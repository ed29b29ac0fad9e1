"""The tables `output`, `start` and `stop`."""

import re
from math import inf
from os.path import isfile

from ...ionic.opencarp_names import range_of
from ..output import plain_file_name
from .regions import variable_of
from .settings import Settings, Table, with_suffix, with_unit

_BY_THRESHOLD = 1
_OF_V = 0
_NO_NODES, _ALL_NODES, _LISTED_NODES = 0, 2, 3
_USUAL_THRESHOLD = 50  # mV above rest, which a smaller action potential would not reach


def output_of_laplace(settings: Settings) -> Table:
    names = {"ue": _igb_name(settings, "phiefile")}
    output = {"igb": True, "igb_names": names, "igb_files": _files_of_some_nodes(settings, names)}
    return {"output": {key: value for key, value in output.items() if value}}


def output_start_and_stop(settings: Settings, bidomain: int, tissue: Table) -> Table:
    names = {"v": _igb_name(settings, "vofile")}
    if bidomain:
        names["ue"] = _igb_name(settings, "phiefile")
    output: Table = {"every": with_unit(settings.number("spacedt", above=0), "ms"), "igb": True, "igb_names": names}
    output["igb_files"] = _files_of_some_nodes(settings, names) | _files_of_variables(settings)
    if bidomain == 2:
        output |= {"ue": True, "source": "monodomain"}
    if (interval := settings.number("chkpt_intv", least=0)) > 0:
        output["checkpoint_every"] = with_unit(interval, "ms")
        settings.notes.append("of the checkpoints of chkpt_intv, the last two are kept; tsav keeps any other state")
    if points := settings.text("phie_rec_ptf"):
        names["electrodes"] = _igb_name(settings, "phie_recovery_file")
        output |= {"electrode_file": with_suffix(points, ".pts"), "ecg": "integral", "source": "monodomain"}

    detectors = _detectors(settings)
    least, most = range_of(tissue["ionic_model"], tissue.get("parameters", {})) or (-inf, inf)
    if upward := [crossing for _, crossing in detectors.values() if crossing["direction"] == "up"]:
        output["activation_threshold"] = upward[0]["threshold"]
    elif most - least < _USUAL_THRESHOLD:
        output["activation_threshold"] = with_unit((least + most) / 2, "mV")
    output |= {"states": _states(settings), "crossings": dict(detectors.values())}
    return {
        "start": _start(settings),
        "stop": _stop(settings, {index: name for index, (name, _) in detectors.items()}),
        "output": {key: value for key, value in output.items() if value},
    }


def _file_name(settings: Settings, key: str, name: str) -> str:
    try:
        return plain_file_name(name)
    except ValueError as error:
        raise settings.error(key, str(error)) from None


def _igb_name(settings: Settings, key: str) -> str:
    return _file_name(settings, key, settings.text(key).removesuffix(".igb"))


def _files_of_some_nodes(settings: Settings, names: dict[str, str]) -> Table:
    files = {}
    for field, name in names.items():
        key = "dataout_i" if field == "v" else "dataout_e"
        if settings.choice(key, (_NO_NODES, _ALL_NODES, _LISTED_NODES)) == _LISTED_NODES:
            if not (vertices := settings.text(f"{key}_vtx")):
                raise settings.error(key, f"this needs {key}_vtx")
            files[name] = {"field": field, "vertices": with_suffix(vertices, ".vtx")}
    return files


def _files_of_variables(settings: Settings) -> Table:
    files = {}
    for index in settings.indices("gvec"):
        table = f"gvec[{index}]"
        key = f"{table}.ID"
        named = {region: word for region, word in settings.words(key).items() if word}
        variables = {variable_of(settings, region, key, word) for region, word in named.items()}
        if len(variables) != 1:
            raise settings.error(key, "expected one variable, which is the same for all regions that have one")
        ((field, scale),) = variables
        name = _igb_name(settings, f"{table}.name")
        if name in files:
            raise settings.error(f"{table}.name", "an earlier gvec has this name")
        files[name] = {"field": field, "scale": scale, "missing": settings.number(f"{table}.bogus")}
    return files


def _detectors(settings: Settings) -> dict[int, tuple[str, Table]]:
    """By index: a name, and an entry of `output.crossings`."""
    count = settings.count("num_LATs")
    given = settings.indices("lats")
    with_defaults_alone = [index for index in range(len(given) + 1) if index < count < inf]
    detectors: dict[int, tuple[str, Table]] = {}
    for index in sorted({*given, *with_defaults_alone}):
        table = f"lats[{index}]"
        if (settings.whole(f"{table}.method"), settings.whole(f"{table}.measurand")) != (_BY_THRESHOLD, _OF_V):
            settings.notes.append(f"{table} writes no file: only threshold crossings of v are detected")
            settings.leave_out(table)
            continue
        name = settings.text(f"{table}.ID")
        crossing = _crossing(settings, table, name)
        if any(crossing["file"] == other["file"] for _, other in detectors.values()):
            crossing["file"] = f"{index}-{crossing['file']}"
            settings.notes.append(f"{table} has the ID of an earlier detector, and so writes {crossing['file']}")
        is_taken = any(name == other for other, _ in detectors.values())
        detectors[index] = f"{name}-{index}" if is_taken else name, crossing
    return detectors


def _crossing(settings: Settings, table: str, name: str) -> Table:
    first_only = not settings.is_on(f"{table}.all")
    crossing = {
        "threshold": with_unit(settings.number(f"{table}.threshold"), "mV"),
        "direction": "down" if settings.is_on(f"{table}.mode") else "up",
        "first_only": first_only,
        "file": _file_name(settings, f"{table}.ID", f"{'init_acts_' * first_only}{name}-thresh.dat"),
    }
    if after := settings.number(f"{table}.start", least=0):
        crossing["after"] = with_unit(after, "ms")
    return crossing


def _stop(settings: Settings, names: dict[int, str]) -> Table:
    if (quiet_for := settings.number("t_sentinel")) <= 0:
        return {}
    not_before = settings.number("t_sentinel_start", least=0)
    stop = {"quiet_for": with_unit(quiet_for, "ms"), "not_before": with_unit(not_before, "ms")}
    if (index := settings.whole("sentinel_ID")) >= 0:
        if index not in names:
            raise settings.error("sentinel_ID", "there is no such detector of threshold crossings of v")
        stop["crossing"] = names[index]
    return stop


def _states(settings: Settings) -> dict[str, str]:
    count = settings.count("num_tsav")
    endings = settings.words("tsav_ext")
    states: dict[str, str] = {}
    times = {index: settings.parsed("tsav", word) for index, word in settings.words("tsav").items()}
    if (missing := next(index for index in range(len(times) + 1) if index not in times)) < count < inf:
        times[missing] = round(max(settings.number("tend") - settings.number("dt") / 1000, 0.0), 9)
    for index, time in times.items():
        if time < 0:
            raise settings.error("tsav", "a time is negative")
        if index >= count:
            settings.notes.append(f"tsav[{index}] is beyond num_tsav, so no state is saved at {time:g} ms")
            continue
        name = f"{settings.text('write_statef')}.{endings.get(index) or time}"
        due = with_unit(time, "ms")
        if states.setdefault(_file_name(settings, "write_statef", name), due) != due:
            raise settings.error("tsav_ext", f"the states of two times would both be saved as {name}")
    return states


def _start(settings: Settings) -> Table:
    """`state.1950` and `state.1950.0.roe` both mean our `state.1950.0`."""
    if not (given := settings.text("start_statef")):
        return {}
    name = re.sub(r"(\.roe)?(\.gz)?$", "", given, count=1)
    spellings = [name]
    if match := re.fullmatch(r"(.*?)\.(\d+(?:\.\d*)?)", name):
        spellings.append(f"{match[1]}.{float(match[2])}")
    return {"state": next(filter(isfile, [*spellings, given]), spellings[-1])}  # noqa: PTH113
