"""The cell models of a case, with their parameters and initial states, on the sites of a membrane."""

from collections.abc import Sequence
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from ..case.schema import Case
from ..ionic.lone_cells import upstrokes
from ..ionic.membrane import Membrane
from ..ionic.plane_wave import TypicalCell
from ..ionic.population import Population
from ..linalg import Communicator, CpuExecutor, Executor
from .cell_trials import MultirateTrials, Sample, try_cells
from .cell_values import Alike, Cell, CellValues, KindsIn, Values, typical
from .model import Body
from .strengths import steady_currents

_MOST_TRIED = 16  # materials of one model; beyond that, they are a gradient and not kinds of cell
_SAME_REST = 1.0  # mV


class Cells:
    """It builds the `membrane` of a body, which has its sites and their capacitances by now. All is collective.

    A parameter that differs among the `others`, which are cases of its family, gets a row. So they can take turns.
    `CellValues` has the other arguments.
    """

    def __init__(
        self,
        body: Body,
        kinds_in: KindsIn,
        material: np.ndarray,
        trials_of: MultirateTrials,
        tasks: tuple[str, ...] = ("explicit",),
        sodium_factors: np.ndarray | None = None,
        others: Sequence[Case] = (),
    ) -> None:
        comm, sites, case = body.comm, body.sites, body.case
        executor = sites.space.executor
        self._comm = comm
        self._values = values_of = CellValues(body, kinds_in, material, sodium_factors)
        values_of.prepare(case)
        with comm.together():
            values_of.pace_together([case, *others] if others else [])
            self._alike = alike = values_of.cells_of(case)
            self._of_others = [values_of.sound_cells_of(each) for each in others]
        relatives = [[each[number] for each in filter(None, self._of_others)] for number in range(len(alike))]

        steady = steady_currents(body) if case.time.scheme == "multirate" else []
        tried = [_tried(cells, material, values_of.places, comm) for cells in alike]
        populations = []
        verdicts = []
        typical_cells: dict[int, TypicalCell] = {}
        with comm.together():
            for cells, tables, of_others in zip(alike, tried, relatives):
                members = np.flatnonzero(np.isin(material, list(cells)))
                parameters, initial = values_of.on_sites(cells, members)
                extremes = _extremes(cells, of_others)
                parameters |= {name: np.full(len(members), parameters[name]) for name in extremes}
                population = Population(executor, _first(cells).model, len(members), parameters, initial, tasks)
                populations.append((population, members))
                if comm.is_root:
                    sample, values = _sampled(executor, population, tables + _spread(_distinct(extremes, tables)))
                    verdicts.append(try_cells(sample, values, population, case.time, trials_of, steady))
                    chosen = _spread(list(cells))
                    of_chosen = Sample(sample, values, verdicts[-1].millivolt)
                    usual = [of_chosen.typical(k, population) for k in range(len(chosen))]
                    typical_cells |= {number: usual[np.abs(np.subtract(chosen, number)).argmin()] for number in cells}

        verdicts = comm.broadcast(verdicts)
        for (population, _), verdict in zip(populations, verdicts):
            population.ranges = verdict.ranges
            population.is_mixed = verdict.is_mixed
        millivolt = min(verdict.millivolt for verdict in verdicts)
        accuracy = min(verdict.accuracy for verdict in verdicts)
        self.membrane = Membrane(sites.space, sites.points, populations, _rest_of(alike), millivolt, accuracy)
        self.membrane.typical_cells = typical_cells
        self.membrane.given = values_of.given(alike)

    def take(self, case: Case) -> None:
        """From its next `reset` on, the membrane starts with the cells of this case of the family."""
        membrane = self.membrane
        with self._comm.together():
            alike = self._values.cells_of(case)
        for population, members, cells in zip(membrane.populations, membrane.sites, alike):
            parameters, initial = self._values.on_sites(cells, members)
            population.start_from(initial | parameters)
        membrane.rest = _rest_of(alike)
        membrane.given = self._values.given(alike)

    def upstrokes_are_alike(self, tolerance: float) -> list[bool]:
        """For each of the others: whether its cells rest and rise as the case's do, or else it will fail anyway."""
        with self._comm.together():
            found = self._upstrokes if self._comm.is_root else None
        rests, rates = self._comm.broadcast(found)
        is_alike = np.abs(rests - rests[0]) <= _SAME_REST * self.membrane.millivolt
        is_alike &= np.abs(rates - rates[0]) <= tolerance * np.abs(rates[0])
        return is_alike.all(axis=1)[1:].tolist()

    @cached_property
    def _upstrokes(self) -> np.ndarray:
        """(2, the case and the others, materials)."""
        family = [self._alike, *(each or self._alike for each in self._of_others)]
        found = []
        for number, population in enumerate(self.membrane.populations):
            tables = [typical(cell.parameters | cell.initial) for each in family for cell in each[number].values()]
            sample, values = _sampled(population.executor, population, tables)
            found.append(np.reshape(upstrokes(sample, values, self.membrane.millivolt), (2, len(family), -1)))
        return np.concatenate(found, axis=2)


def _first(cells: dict[int, Cell]) -> Cell:
    return next(iter(cells.values()))


def _rest_of(alike: Alike) -> float:
    first = _first(alike[0])
    return float(first.model.initial_values(typical(first.parameters))["v"])


def _extremes(cells: dict[int, Cell], of_others: list[dict[int, Cell]]) -> dict[str, list[Values]]:
    """For each parameter that the other cases change, the typical cells with the least and with the most of it."""
    names = {
        name
        for each in of_others
        for number, cell in each.items()
        for name, value in cell.parameters.items()
        if not np.array_equal(value, cells[number].parameters[name])
    }
    tables = [typical(cell.parameters | cell.initial) for each in of_others if names for cell in each.values()]
    return {name: [pick(tables, key=lambda table: table[name]) for pick in (min, max)] for name in sorted(names)}


def _distinct(extremes: dict[str, list[Values]], known: list[Values]) -> list[Values]:
    tables = [table for both in extremes.values() for table in both]
    return [table for number, table in enumerate(tables) if table not in known + tables[:number]]


def _tried(cells: dict[int, Cell], material: np.ndarray, places: np.ndarray, comm: Communicator) -> list[Values]:
    """A typical cell of each material, and those with the least and the most of each parameter. Collective."""
    usual: list[Values] = []
    extreme: list[Values] = []
    for number in _spread(list(cells)):
        cell = cells[number]
        usual.append(typical(cell.parameters | cell.initial))
        varying = {name: values for name, values in cell.parameters.items() if np.ndim(values) and np.ptp(values)}
        nodes = np.sort(places[material == number])
        for values, sign in product(varying.values(), (1, -1)):
            keys = sign * values[nodes]
            own = (keys.min(), nodes[keys.argmin()]) if len(nodes) else (np.inf, 0)
            _, node = comm.combine(own, min)
            table = usual[-1] | {name: float(each[node]) for name, each in varying.items()}
            extreme += [table] * (table not in usual + extreme)
    return usual + _spread(extreme)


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
