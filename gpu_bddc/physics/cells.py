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
from .sites import Sites

Values = dict[str, Any]
"""By whole name: a number, or an array with one for each node of the whole mesh."""


def build_membrane(
    domain: Domain, kinds: Sequence[Tissue], sites: Sites, material: np.ndarray, tasks: tuple[str, ...] = ("explicit",)
) -> Membrane:
    """Site k has kinds[material[k]]. Materials that set the same parameters of one model share their kernels."""
    executor = sites.space.executor
    load_model = cache(CellModel)
    parameters: dict[int, Values] = {}
    initial: dict[int, Values] = {}
    alike: dict[tuple[CellModel, frozenset[str]], list[int]] = {}

    with domain.comm.together():
        for number, kind in enumerate(kinds):
            if kind.bath:
                continue
            model = load_model(kind.ionic_model, kind.voltage_variable, kind.stimulus_variable)
            parameters[number] = _parameters(model, kind, domain.node_count)
            initial[number] = _initial_states(executor, model, kind, parameters[number], domain.node_count)
            alike.setdefault((model, frozenset(parameters[number])), []).append(number)

        populations = []
        for (model, _), numbers in alike.items():
            members = np.flatnonzero(np.isin(material, numbers))
            on_members = material[members], sites.nodes[members]
            their_parameters = _on_sites({number: parameters[number] for number in numbers}, *on_members)
            their_states = _on_sites({number: initial[number] for number in numbers}, *on_members)
            population = Population(executor, model, len(members), their_parameters, their_states, tasks)
            populations.append((population, members))
    return Membrane(sites.space, sites.points, populations)


def _parameters(model: CellModel, kind: Tissue, node_count: int) -> Values:
    def resolved(table: Values) -> Values:
        other_keys = list(Material.model_fields)  # a misspelt key of the table arrives here as a parameter
        return {
            model.resolve(key, model.parameters, "parameter", other_keys): _nodal(value, key, node_count)
            for key, value in table.items()
        }

    parameters = resolved(kind.parameters)
    for name, factor in resolved(kind.scale).items():
        parameters[name] = factor * parameters.get(name, model.default(name))
    return parameters


def _initial_states(executor: Executor, model: CellModel, kind: Tissue, parameters: Values, node_count: int) -> Values:
    states: Values = dict(model.initial)
    if kind.prepace:
        typical = {name: float(np.median(values)) for name, values in parameters.items()}
        states = prepace(executor, model, typical, **dict(kind.prepace))
    for key, value in kind.initial.items():
        name = model.resolve(key, list(model.initial), "state")
        states[name] = _nodal(value, key, node_count)
    return states


def _nodal(value: float | list[float] | Path, name: str, node_count: int) -> float | np.ndarray:
    if isinstance(value, float):
        return value
    try:
        numbers = np.asarray(_read_numbers(value) if isinstance(value, Path) else value, float)
    except (OSError, ValueError, EOFError, TypeError) as error:
        raise InputError(f"the values of {name!r} are neither a number nor a file of numbers: {error}") from error
    if numbers.shape != (node_count,) or not np.isfinite(numbers).all():
        raise InputError(f"{name!r} needs a finite value for each of {node_count} nodes, and has {numbers.size} values")
    return numbers


def _read_numbers(path: Path) -> Any:
    return np.load(path, mmap_mode="r") if path.suffix.lower() == ".npy" else read_text(path).split()


def _on_sites(tables: dict[int, Values], material: np.ndarray, nodes: np.ndarray) -> Values:
    """For each name, one number if all materials' tables agree, and else one for each site (sites,)."""
    result: Values = {}
    for name, first in next(iter(tables.values())).items():
        of_material = {number: table[name] for number, table in tables.items()}
        if np.ndim(first) == 0 and all(np.ndim(value) == 0 and value == first for value in of_material.values()):
            result[name] = first
            continue
        result[name] = np.zeros(len(nodes))
        for number, value in of_material.items():
            its_sites = material == number
            result[name][its_sites] = value[nodes[its_sites]] if np.ndim(value) else value
    return result
