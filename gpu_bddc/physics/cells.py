"""The cell models of a case, with their parameters and initial states, on the sites of a membrane."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product
from typing import Any

import numpy as np

from ..case.schema import Case, Material, Tissue
from ..domain.materials import OF_THE_CELL_MODEL
from ..domain.site_values import SiteValues
from ..errors import InputError
from ..ionic.membrane import Membrane
from ..ionic.model import CellModel, factor_on
from ..ionic.plane_wave import TypicalCell
from ..ionic.population import Population
from ..ionic.sv_file import read_sv
from ..linalg import Communicator, CpuExecutor, Executor
from .cell_trials import MultirateTrials, Sample, try_cells
from .model import Body, site_values
from .prepacing import Phases, prepaced
from .strengths import steady_currents

log = logging.getLogger("gpu_bddc")

_MOST_TRIED = 16  # materials of one model; beyond that, they are a gradient and not kinds of cell

Values = dict[str, Any]
"""By whole name: a number, or an array with one for each site of all ranks."""


@dataclass(frozen=True)
class _Cell:
    """Of one material."""

    model: CellModel
    parameters: Values
    initial: Values
    phases: Phases | None  # which take the place of some initial values
    given: list[str]  # those that the case's `initial` sets


def build_membrane(
    tissue: Body,
    kinds: Sequence[Tissue],
    material: np.ndarray,
    trials_of: MultirateTrials,
    tasks: tuple[str, ...] = ("explicit",),
    sodium_factors: np.ndarray | None = None,
) -> Membrane:
    """Site k has kinds[material[k]]. Materials that set the same parameters of one model share their kernels.

    The tissue has its sites and their capacitances by now. `sodium_factors` (sites,) are those of EMI's discs.
    Collective.
    """
    domain, sites, table = tissue.domain, tissue.sites, tissue.case.time
    executor = sites.space.executor
    load_model = cache(_load_model)
    alike: dict[tuple[CellModel, frozenset[str]], dict[int, _Cell]] = {}
    cell_with: dict[str, _Cell] = {}  # materials that differ only in their conductivities are paced once
    values_of = site_values(tissue)
    values_of.prepare(
        value for kind in kinds for each in (kind.parameters, kind.scale, kind.initial) for value in each.values()
    )
    places = values_of.places
    of_discs = {} if sodium_factors is None else _of_discs(values_of, sodium_factors, material, domain.comm)

    with domain.comm.together():
        for number, kind in enumerate(kinds):
            if kind.bath:
                continue
            model = load_model(kind.ionic_model, kind.voltage_variable, kind.stimulus_variable)
            keys = repr([getattr(kind, key) for key in ("ionic_model", *OF_THE_CELL_MODEL)] + [number in of_discs])
            if keys not in cell_with:
                cell_with[keys] = _cell(model, kind, values_of)
                if number in of_discs:
                    _move_sodium_channels(cell_with[keys], tissue.case, of_discs[number])
            alike.setdefault((model, frozenset(cell_with[keys].parameters)), {})[number] = cell_with[keys]

    steady = steady_currents(tissue) if table.scheme == "multirate" else []
    tried = [_tried(cells, material, places, domain.comm) for cells in alike.values()]
    populations = []
    verdicts = []
    typical_cells: dict[int, TypicalCell] = {}
    with domain.comm.together():
        for ((model, _), cells), tables in zip(alike.items(), tried):
            members = np.flatnonzero(np.isin(material, list(cells)))
            on_members = material[members], places[members]
            parameters = _on_sites({number: cell.parameters for number, cell in cells.items()}, *on_members)
            initial = _on_sites({number: cell.initial for number, cell in cells.items()}, *on_members)
            _set_phases(initial, cells, *on_members)
            population = Population(executor, model, len(members), parameters, initial, tasks)
            populations.append((population, members))
            if domain.comm.is_root:
                sample, values = _sampled(executor, population, tables)
                verdicts.append(try_cells(sample, values, population, table, trials_of, steady))
                chosen = _spread(list(cells))
                typical = [
                    Sample(sample, values, verdicts[-1].millivolt).typical(k, population) for k in range(len(chosen))
                ]
                typical_cells |= {number: typical[np.abs(np.subtract(chosen, number)).argmin()] for number in cells}

    first, *_ = next(iter(alike.values())).values()
    rest = first.model.initial_values(_typical(first.parameters))["v"]
    verdicts = domain.comm.broadcast(verdicts)
    for (population, _), verdict in zip(populations, verdicts):
        population.ranges = verdict.ranges
        population.is_mixed = verdict.is_mixed
    millivolt = min(verdict.millivolt for verdict in verdicts)
    accuracy = min(verdict.accuracy for verdict in verdicts)
    membrane = Membrane(sites.space, sites.points, populations, float(rest), millivolt, accuracy)
    membrane.typical_cells = typical_cells
    membrane.given = _given(
        {number: cell for cells in alike.values() for number, cell in cells.items()}, material, places
    )
    return membrane


def _of_discs(values_of: SiteValues, factors: np.ndarray, material: np.ndarray, comm: Communicator) -> dict:
    """The factors of all ranks' sites, for each material that has any other than 1."""
    return dict.fromkeys(comm.union(material[factors != 1]).tolist(), values_of.whole(factors))


def _move_sodium_channels(cell: _Cell, case: Case, factors: np.ndarray) -> None:
    assert case.discs is not None
    try:
        name = factor_on(cell.model.resolve(case.discs.sodium_conductance, cell.model.parameters, "parameter"))
    except InputError as error:
        raise InputError(
            f"discs.sodium_conductance: {error}. With discs.junctions = 'ends', a cell at another's side has no disc"
        ) from None
    cell.parameters[name] = cell.parameters.get(name, 1.0) * factors


def _load_model(source: str, voltage: str | None, stimulus: str | None) -> CellModel:
    model = CellModel(source, voltage, stimulus)
    model.log_choices()
    return model


def _given(cells: dict[int, _Cell], material: np.ndarray, places: np.ndarray) -> Values:
    """(sites,) for each state that any material's `initial` sets, with NaN in the others."""
    names = sorted({name for cell in cells.values() for name in cell.given})
    tables = {
        number: {name: cell.initial[name] if name in cell.given else np.nan for name in names}
        for number, cell in cells.items()
    }
    return {name: np.broadcast_to(each, len(material)) for name, each in _on_sites(tables, material, places).items()}


def _parameters(model: CellModel, kind: Tissue, values_of: SiteValues) -> Values:
    def resolved(table: Values) -> Values:
        other_keys = list(Material.model_fields)  # a misspelt key of the table arrives here as a parameter
        return {
            model.resolve(key, model.parameters, "parameter", other_keys): values_of.read(value, key)
            for key, value in table.items()
        }

    return resolved(kind.parameters) | {factor_on(name): factor for name, factor in resolved(kind.scale).items()}


def _typical(table: Values) -> dict[str, float]:
    return {name: float(np.median(values)) for name, values in table.items()}


def _cell(model: CellModel, kind: Tissue, values_of: SiteValues) -> _Cell:
    """Its states are the model's, then those of `cell_state`, those after `prepace`, and last those of `initial`."""
    parameters = _parameters(model, kind, values_of)
    stored: dict[str, float] = {}
    if kind.cell_state:
        stored, constants = read_sv(kind.cell_state, model, parameters)
        parameters |= constants
    states: Values = model.initial_values(parameters) | stored

    phases = None
    if kind.prepace:
        if varying := [name for name, values in parameters.items() if np.ndim(values) and np.ptp(values)]:
            log.warning("prepace paces one cell, which has the median of %s", " and of ".join(varying))
        states, phases = prepaced(model, _typical(parameters), stored, kind.prepace, values_of)

    given = {
        model.resolve(key, list(model.initial), "state"): values_of.read(value, key)
        for key, value in kind.initial.items()
    }
    if given and (earlier := " and ".join(key for key in ("cell_state", "prepace") if getattr(kind, key))):
        if given.keys() >= (states if kind.prepace else stored).keys():
            log.warning("`initial` overrides every state that %s would give %s", earlier, model.name)
        else:
            log.info("`initial` sets %s of %s after %s", ", ".join(given), model.name, earlier)
    if phases:
        for name in given:
            phases.samples.pop(name, None)
    return _Cell(model, parameters, states | given, phases, list(given))


def _set_phases(initial: Values, cells: dict[int, _Cell], material: np.ndarray, nodes: np.ndarray) -> None:
    """In place, for sites (n,) with these materials and nodes."""
    for number, cell in cells.items():
        if cell.phases:
            samples = cell.phases.sample_of_node[nodes]
            for name, values in cell.phases.samples.items():
                initial[name] = np.where(material == number, values[samples], initial[name])


def _tried(cells: dict[int, _Cell], material: np.ndarray, places: np.ndarray, comm: Communicator) -> list[Values]:
    """A typical cell of each material, and those with the least and the most of each parameter. Collective."""
    typical: list[Values] = []
    extreme: list[Values] = []
    for number in _spread(list(cells)):
        cell = cells[number]
        typical.append(_typical(cell.parameters | cell.initial))
        varying = {name: values for name, values in cell.parameters.items() if np.ndim(values) and np.ptp(values)}
        nodes = np.sort(places[material == number])
        for values, sign in product(varying.values(), (1, -1)):
            keys = sign * values[nodes]
            own = (keys.min(), nodes[keys.argmin()]) if len(nodes) else (np.inf, 0)
            _, node = comm.combine(own, min)
            table = typical[-1] | {name: float(each[node]) for name, each in varying.items()}
            extreme += [table] * (table not in typical + extreme)
    return typical + _spread(extreme)


def _spread(items: list[Any]) -> list[Any]:
    return [items[k] for k in np.linspace(0, len(items) - 1, min(len(items), _MOST_TRIED)).astype(int)]


def _sampled(executor: Executor, population: Population, tried: list[Values]) -> tuple[Population, Values]:
    """Cells with these values, and the values as arrays. Few cells are fastest on the CPU."""
    values = {name: np.array([table[name] for table in tried]) for name in tried[0]}

    cpu = executor if isinstance(executor, CpuExecutor) else CpuExecutor()
    if "explicit" in population.programs:
        sample = population.sample(cpu, len(tried), values)
    else:
        names = [name for name in values if name not in population.model.initial]
        parameters = {name: values[name] if name in population else tried[0][name] for name in names}
        sample = Population(cpu, population.model, len(tried), parameters, tasks=("backward",))
    return sample, values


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
