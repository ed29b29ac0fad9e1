"""The cell of each material: its model, its parameters and its first state, for a case and the others of its family."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from ..case.schema import Case, Material, Tissue
from ..domain.materials import OF_THE_CELL_MODEL
from ..domain.site_values import SiteValues
from ..errors import InputError, NumericalError
from ..ionic.model import CellModel, factor_on, matches
from ..ionic.sv_file import read_sv
from .drugs import describe_drugs, with_drugs
from .model import Body, site_values
from .prepacing import Pacer, Phases

log = logging.getLogger("gpu_bddc")

Values = dict[str, Any]
"""By whole name: a number, or an array with one for each site of all ranks."""

KindsIn = Callable[[Case], Sequence[Tissue]]


@dataclass(frozen=True)
class Cell:
    """Of one material."""

    model: CellModel
    parameters: Values
    initial: Values
    phases: Phases | None  # which take the place of some initial values
    given: list[str]  # those that the case's `initial` sets


Alike = list[dict[int, Cell]]
"""Cells by their materials. Those that set the same parameters of one model are together, and share their kernels."""


def typical(table: Values) -> dict[str, float]:
    return {name: float(np.median(values)) for name, values in table.items()}


class CellValues:
    """Site k has the kind of material[k]. `sodium_factors` (sites,) are those of EMI's discs.

    The constructor and `prepare` are collective.
    """

    def __init__(self, body: Body, kinds_in: KindsIn, material: np.ndarray, sodium_factors: np.ndarray | None) -> None:
        self.material = material
        self._kinds_in = kinds_in
        self._values_of: SiteValues = site_values(body)
        self.places = self._values_of.places
        self._load_model = cache(_load_model)
        self._pacer = Pacer()
        self._of_discs: dict[int, np.ndarray] = {}
        if sodium_factors is not None:
            with_discs = body.comm.union(material[sodium_factors != 1]).tolist()
            self._of_discs = dict.fromkeys(with_discs, self._values_of.whole(sodium_factors))

    def prepare(self, case: Case) -> None:
        for kind in self._kinds_in(case):
            tables = kind.parameters, kind.scale, kind.initial
            activation = [kind.prepace.activation] if kind.prepace else []
            self._values_of.prepare([*activation, *(value for table in tables for value in table.values())])

    def _materials(self, case: Case) -> Iterator[tuple[int, Tissue, CellModel]]:
        for number, kind in enumerate(self._kinds_in(case)):
            if not kind.bath:
                yield number, kind, self._load_model(kind.ionic_model, kind.voltage_variable, kind.stimulus_variable)

    def pace_together(self, cases: Sequence[Case]) -> None:
        """Ahead of `cells_of`, which tells of a case's faults."""
        for case in cases:
            with suppress(InputError):
                for _, kind, model in self._materials(case):
                    if kind.prepace:
                        parameters, stored = self._before_pacing(case, kind, model)
                        self._pacer.expect(model, typical(parameters), stored, kind.prepace)

    def cells_of(self, case: Case, is_told: bool = True) -> Alike:
        """Unless it `is_told`, nothing is logged, and nothing is done for the log alone."""
        alike: dict[tuple[CellModel, frozenset[str]], dict[int, Cell]] = {}
        cell_with: dict[str, Cell] = {}  # materials that differ only in their conductivities are paced once
        for number, kind, model in self._materials(case):
            keys = repr(
                [getattr(kind, key) for key in ("ionic_model", "velocity", *OF_THE_CELL_MODEL)]
                + [number in self._of_discs]
            )
            if keys not in cell_with:
                cell_with[keys] = self._cell(case, kind, model, is_told)
                if number in self._of_discs:
                    _move_sodium_channels(cell_with[keys], case, self._of_discs[number])
            alike.setdefault((model, frozenset(cell_with[keys].parameters)), {})[number] = cell_with[keys]
        if is_told:
            describe_drugs(dict.fromkeys(model for model, _ in alike), case.drug)
        return list(alike.values())

    def sound_cells_of(self, case: Case) -> Alike | None:
        """Quietly, with None for a case that fails."""
        with suppress(InputError, NumericalError):
            return self.cells_of(case, is_told=False)
        return None

    def _before_pacing(self, case: Case, kind: Tissue, model: CellModel) -> tuple[Values, dict[str, float]]:
        """The parameters, and the states of `cell_state`."""

        def resolved(table: Values) -> Values:
            other_keys = list(Material.model_fields)  # a misspelt key of the table arrives here as a parameter
            return {
                model.resolve(key, model.parameters, "parameter", other_keys): self._values_of.read(value, key)
                for key, value in table.items()
            }

        is_a_constant = kind.velocity and not case.has_eikonal_fronts and matches("velocity", model.parameters)
        parameters = resolved(
            ({"velocity": kind.velocity[0]} if kind.velocity and is_a_constant else {}) | kind.parameters
        )
        parameters |= {factor_on(name): factor for name, factor in resolved(kind.scale).items()}
        stored: dict[str, float] = {}
        if kind.cell_state:
            stored, constants = read_sv(kind.cell_state, model, parameters)
            parameters |= constants
        return with_drugs(model, parameters, case.drug), stored

    def _cell(self, case: Case, kind: Tissue, model: CellModel, is_told: bool) -> Cell:
        """Its states are the model's, then those of `cell_state`, of `prepace`, and last of `initial`."""
        parameters, stored = self._before_pacing(case, kind, model)
        states: Values = model.initial_values(parameters) | stored

        phases = None
        if kind.prepace:
            varying = [name for name, values in parameters.items() if np.ndim(values) and np.ptp(values)]
            if varying and is_told:
                log.warning("prepace paces one cell, which has the median of %s", " and of ".join(varying))
            paced = model, typical(parameters), stored, kind.prepace
            states, phases = (
                self._pacer.prepaced(*paced, self._values_of) if is_told else (self._pacer.states(*paced), None)
            )

        given = {
            model.resolve(key, list(model.initial), "state"): self._values_of.read(value, key)
            for key, value in kind.initial.items()
        }
        earlier = " and ".join(key for key in ("cell_state", "prepace") if getattr(kind, key))
        if given and earlier and is_told:
            if given.keys() >= (states if kind.prepace else stored).keys():
                log.warning("`initial` overrides every state that %s would give %s", earlier, model.name)
            else:
                log.info("`initial` sets %s of %s after %s", ", ".join(given), model.name, earlier)
        if phases:
            for name in given:
                phases.samples.pop(name, None)
        return Cell(model, parameters, states | given, phases, list(given))

    def on_sites(self, cells: dict[int, Cell], members: np.ndarray) -> tuple[Values, Values]:
        """The parameters and the first states of these sites (n,): one number if all agree, and else (n,)."""
        material, places = self.material[members], self.places[members]
        parameters = _on_sites({number: cell.parameters for number, cell in cells.items()}, material, places)
        initial = _on_sites({number: cell.initial for number, cell in cells.items()}, material, places)
        for number, cell in cells.items():
            if cell.phases:
                samples = cell.phases.sample_of_node[places]
                for name, values in cell.phases.samples.items():
                    initial[name] = np.where(material == number, values[samples], initial[name])
        return parameters, initial

    def given(self, alike: Alike) -> Values:
        """(sites,) for each state that any material's `initial` sets, with NaN in the others."""
        cells = {number: cell for each in alike for number, cell in each.items()}
        names = sorted({name for cell in cells.values() for name in cell.given})
        tables = {
            number: {name: cell.initial[name] if name in cell.given else np.nan for name in names}
            for number, cell in cells.items()
        }
        on_sites = _on_sites(tables, self.material, self.places)
        return {name: np.broadcast_to(each, len(self.material)) for name, each in on_sites.items()}


def _move_sodium_channels(cell: Cell, case: Case, factors: np.ndarray) -> None:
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
