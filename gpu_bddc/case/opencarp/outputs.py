"""The tables `output`, `start` and `stop`."""

import re
from os.path import isfile

from ..output import plain_file_name
from .settings import Settings, Table, with_suffix, with_unit

_BY_THRESHOLD = 1
_OF_V = 0


def output_of_laplace(settings: Settings) -> Table:
    return {"output": {"igb": True, "igb_names": {"ue": _igb_name(settings, "phiefile")}}}


def output_start_and_stop(settings: Settings, bidomain: int) -> Table:
    names = {"v": _igb_name(settings, "vofile")}
    if bidomain:
        names["ue"] = _igb_name(settings, "phiefile")
    output: Table = {"every": with_unit(settings.number("spacedt", above=0), "ms"), "igb": True, "igb_names": names}
    if bidomain == 2:
        output["ue"] = True
    if points := settings.text("phie_rec_ptf"):
        names["electrodes"] = _igb_name(settings, "phie_recovery_file")
        output |= {"electrode_file": with_suffix(points, ".pts"), "ecg": "integral"}

    detectors = _detectors(settings)
    if upward := [crossing for _, crossing in detectors.values() if crossing["direction"] == "up"]:
        output["activation_threshold"] = upward[0]["threshold"]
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


def _detectors(settings: Settings) -> dict[int, tuple[str, Table]]:
    """By index: a name, and an entry of `output.crossings`."""
    count = settings.count("num_LATs")
    given = settings.indices("lats")
    with_defaults_alone = [index for index in range(len(given) + 1) if index < count < float("inf")]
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
    states = {}
    for index, word in settings.words("tsav").items():
        time = settings.parsed("tsav", word)
        if time < 0:
            raise settings.error("tsav", "a time is negative")
        if index >= count:
            settings.notes.append(f"tsav[{index}] is beyond num_tsav, so no state is saved at {time:g} ms")
            continue
        name = f"{settings.text('write_statef')}.{endings.get(index) or time}"
        states[_file_name(settings, "write_statef", name)] = with_unit(time, "ms")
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
