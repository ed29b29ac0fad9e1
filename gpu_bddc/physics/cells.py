"""The cell models of a case, with their parameters and initial states, on the sites of a membrane."""

from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from ..case.schema import Material, Tissue
from ..errors import InputError
from ..ionic.membrane import Membrane
from ..ionic.model import CellModel
from ..ionic.population import Population
from ..ionic.single_cell import prepace
from ..linalg import Executor
from ..text import read_text
from .domain import Domain
from .selection import Sites

Values = dict[str, Any]


def build_membrane(
    domain: Domain, kinds: Sequence[Tissue], sites: Sites, material: np.ndarray, tasks: tuple[str, ...] = ("explicit",)
) -> Membrane:
    """Site k has kinds[material[k]]. Materials that set the same parameters of one model share their kernels."""
    executor, load_model = sites.space.executor, cache(CellModel)
    alike: dict[tuple, dict[int, tuple[Values, Values]]] = {}
    with domain.comm.together():
        for number, kind in enumerate(kinds):
            if not kind.bath:
                model = load_model(kind.ionic_model, kind.voltage_variable, kind.stimulus_variable)
                parameters, initial = _values(executor, model, kind, domain.node_count)
                alike.setdefault((model, *sorted(parameters)), {})[number] = parameters, initial
        populations = []
        for (model, *_), members in alike.items():
            own = np.flatnonzero(np.isin(material, list(members)))
            spread = (
                _spread({k: pair[j] for k, pair in members.items()}, material[own], sites.nodes[own]) for j in (0, 1)
            )
            populations.append((Population(executor, model, len(own), next(spread), next(spread), tasks), own))
    return Membrane(sites.space, sites.points, populations)


def _values(executor: Executor, model: CellModel, kind: Tissue, nodes: int) -> tuple[Values, Values]:
    def named(table: Values, names: Sequence[str], what: str) -> Values:
        keys = list(Material.model_fields) if what == "parameter" else []
        return {model.resolve(key, names, what, keys): _nodal(value, key, nodes) for key, value in table.items()}

    parameters = named(kind.parameters, model.parameters, "parameter")
    for name, factor in named(kind.scale, model.parameters, "parameter").items():
        parameters[name] = factor * parameters.get(name, model.default(name))
    initial = model.initial
    if pacing := kind.prepace:
        initial = prepace(
            executor, model, {name: float(np.median(x)) for name, x in parameters.items()}, **dict(pacing)
        )
    return parameters, initial | named(kind.initial, list(model.initial), "state")


def _nodal(value: Any, name: str, nodes: int) -> float | np.ndarray:
    if isinstance(value, float):
        return value
    try:
        if isinstance(value, Path):
            values = np.load(value, "r") if value.suffix.lower() == ".npy" else read_text(value).split()
        numbers = np.asarray(values if isinstance(value, Path) else value, float)
    except (OSError, ValueError, EOFError, TypeError) as error:
        raise InputError(f"the values of {name!r} are neither a number nor a file of numbers: {error}") from error
    if numbers.shape != (nodes,) or not np.isfinite(numbers).all():
        raise InputError(f"{name!r} needs a finite value for each of {nodes} nodes, and has {numbers.size} values")
    return numbers


def _spread(tables: dict[int, Values], material: np.ndarray, nodes: np.ndarray) -> Values:
    """For each name, one number if all materials agree, and else one for each site."""
    result: Values = {}
    for name, first in next(iter(tables.values())).items():
        values = {number: table[name] for number, table in tables.items()}
        if all(np.ndim(value) == 0 and np.ndim(first) == 0 and value == first for value in values.values()):
            result[name] = first
            continue
        result[name] = np.zeros(len(nodes))
        for number, value in values.items():
            result[name][material == number] = value[nodes[material == number]] if np.ndim(value) else value
    return result
