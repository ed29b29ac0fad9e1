"""A cell's state as an openCARP .sv file: rows of `value # name`, with the model's name above its own states."""

import logging
from collections.abc import Mapping
from math import isclose, isfinite
from pathlib import Path
from typing import NamedTuple

from ..errors import InputError
from ..text import read_text
from .files import BUILT_IN
from .model import CellModel, Values, factor_on
from .opencarp_names import built_in_for, find_name

log = logging.getLogger("gpu_bddc")

_IN_MICROMOLAR = "Cai"
_RESULT_OF_THE_STATES = "Iion"
_SAME = 1e-5  # relative: the files have six digits


class CellState(NamedTuple):
    """By whole name. The constants are those in which the file differs from the model."""

    states: dict[str, float]
    constants: dict[str, float]


class _Row(NamedTuple):
    place: str
    name: str
    value: float


def read_sv(path: Path, model: CellModel, parameters: Values) -> CellState:
    """Constants that the `parameters` or the model's variant set are left as they are."""
    of_any_cell, of_model = _sections(path, model)
    states = {"v": voltages[-1]} if (voltages := [row.value for row in of_any_cell if row.name == "Vm"]) else {}
    if unused := [row.name for row in of_any_cell if row.name not in ("Vm", _RESULT_OF_THE_STATES)]:
        log.warning("%s: %s are no states of %s, and are not used", path, ", ".join(unused), model.name)

    constants = {}
    for row in of_model:
        if state := find_name(row.name, model.states):
            states[state] = row.value / (1000 if row.name == _IN_MICROMOLAR and model.is_built_in else 1)
        elif constant := find_name(row.name, model.parameters):
            constants[constant] = row.value
        else:
            raise InputError(f"{row.place}: {model.name} has no state or constant {row.name!r}")
    if missing := [name for name in model.initial if name not in states]:
        log.warning("%s lacks %s, for which %s keeps its own initial values", path, ", ".join(missing), model.name)
    return CellState(states, _constants_to_take(path, model, parameters, constants))


def _constants_to_take(path: Path, model: CellModel, parameters: Values, of_file: dict[str, float]) -> dict[str, float]:
    numbers = {name: value for name, value in parameters.items() if isinstance(value, float)}
    differing = [name for name in of_file if not isclose(of_file[name], model.constant(name, numbers), rel_tol=_SAME)]
    chosen = {*parameters, *model.presets}
    overruled = [name for name in differing if chosen & {name, factor_on(name)}]
    if overruled:
        log.warning("%s has other values of %s than the case, whose own are used", path, ", ".join(overruled))
    taken = {name: of_file[name] for name in differing if name not in overruled}
    if taken:
        log.info("%s sets %s", path, ", ".join(f"{name} = {value:g}" for name, value in taken.items()))
    return taken


def _sections(path: Path, model: CellModel) -> tuple[list[_Row], list[_Row]]:
    """The rows before and after the model's name. A dash stands for no value."""
    sections: list[list[_Row]] = [[]]
    for number, line in enumerate(read_text(path).split("\n"), start=1):
        place = f"{path}, line {number}"
        word, _, name = (part.strip() for part in line.partition("#"))
        if word in ("", "-"):
            continue
        try:
            value = float(word)
        except ValueError:
            _require_model(word, model, place, is_first=len(sections) == 1 and not name)
            sections.append([])
            continue
        if not (name and isfinite(value)):
            raise InputError(f"{place}: expected a finite number and `# NAME`, but it reads {line.strip()[:60]!r}")
        sections[-1].append(_Row(place, name, value))
    if len(sections) == 1:
        raise InputError(f"{path} is no .sv file: no line names a cell model")
    return sections[0], sections[1]


def _require_model(word: str, model: CellModel, place: str, is_first: bool) -> None:
    if not is_first:
        raise InputError(f"{place}: expected a number, but it reads {word[:60]!r}; plugins are not supported")
    named = BUILT_IN.get(built_in_for(word) or word)
    if named and model.is_built_in and named.stem != BUILT_IN[model.name].stem:
        raise InputError(f"{place}: this is a state of {word}, not of {model.name}")


def sv_text(model: CellModel, states: Mapping[str, float]) -> str:
    """With our own names."""
    rows = [f"{states[name]:<24.17g}# {name}" for name in model.states]
    return "\n".join([f"{states['v']:<24.17g}# Vm", model.name, *rows, ""])
