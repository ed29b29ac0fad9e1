"""A model's variables by name: the potentials, and the states, parameters and all else of its cells."""

import difflib
import logging
from collections import Counter
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..errors import InputError
from ..ionic.cell_reader import CellReader
from ..ionic.model import CellModel, matches
from ..linalg.backend import Array
from .model import Field, Model
from .stepper import Stepper

log = logging.getLogger("gpu_bddc")

POTENTIALS = ("v", "ue", "ui")
"""These names never mean a variable of a cell, such as a gate v, which has its whole name for that."""


class Variable(NamedTuple):
    """A potential, or else something with a whole name in the model of each population that has it."""

    potential: str | None
    of_cells: tuple[str | None, ...] = ()


class Variables:
    """The names of a model. They are the same on all ranks."""

    def __init__(self, model: Model) -> None:
        self._model = model
        has_cells = "v" in model.grid_of_field
        self._cells = [population.model for population in model.membrane.populations] if has_cells else []
        self._found: dict[str, Variable] = {}

    @cached_property
    def names(self) -> list[str]:
        """The potentials, and each variable of a cell by the last part of its name, if that is enough."""
        of_models = [cell.variables for cell in dict.fromkeys(self._cells)]
        last_parts = [Counter(name.rpartition(".")[2] for name in names) for names in of_models]
        taken = {*POTENTIALS, *(part for parts in last_parts for part, count in parts.items() if count > 1)}
        voltages = {cell.voltage for cell in self._cells}
        whole = [name for names in of_models for name in names if name not in voltages]
        short = [name if (last := name.rpartition(".")[2]) in taken else last for name in whole]
        return list(dict.fromkeys([*self._model.grid_of_field, *short]))

    @cached_property
    def saved(self) -> list[str]:
        """Those of the frames. Refuses an `output.fields` that names anything unknown."""
        output = self._model.case.output
        chosen = list(self._model.grid_of_field) if output.fields is None else output.fields
        for_igb = [each.field for each in output.igb_files.values()]
        for key, names in (("fields", chosen), ("igb_files", for_igb)):
            try:
                for name in names:
                    self.find(name)
            except InputError as error:
                raise InputError(f"output.{key}: {error}") from None
        return list(dict.fromkeys([*chosen, *for_igb, *["ue"] * (output.solves_for_frames and bool(output.fields))]))

    def grid_of(self, name: str) -> str:
        return self._model.grid_of_field[self.find(name).potential or "v"]

    def find(self, name: str) -> Variable:
        if not isinstance(name, str):
            raise InputError(f"the name of a variable is a string, such as 'v', not {name!r:.60}")
        if name not in self._found:
            self._found[name] = self._potential(name) if name in POTENTIALS else self._of_cells(name)
        return self._found[name]

    def _potential(self, name: str) -> Variable:
        if name not in self._model.grid_of_field:
            model = self._model.case.model
            unless = ", unless output.ue = true" if (model, name) == ("monodomain", "ue") else ""
            raise InputError(f"model {model!r} has no {name!r}{unless}")
        return Variable(name)

    def _of_cells(self, name: str) -> Variable:
        whole = tuple(_whole_name(cell, name) for cell in self._cells)
        if any(each == cell.voltage for each, cell in zip(whole, self._cells)):
            return Variable("v")
        if not any(whole):
            (nearest,) = difflib.get_close_matches(name, self.names, n=1, cutoff=0.0)
            owners = " or ".join(dict.fromkeys(cell.name for cell in self._cells)) or "this model"
            raise InputError(f"there is no variable {name!r} in {owners}; the nearest is {nearest!r}")
        return Variable(None, whole)


def _whole_name(cell: CellModel, name: str) -> str | None:
    return cell.resolve(name, cell.variables, "variable") if matches(name, cell.variables) else None


class State:
    """This rank's part of each variable, at the stepper's tick. All methods are collective.

    Reading changes nothing in the run. Writing synchronises it. `writes` counts the changes from outside.
    """

    def __init__(self, variables: Variables, stepper: Stepper) -> None:
        self.variables = variables
        self.writes = 0
        self._stepper = stepper
        self._model = stepper.model
        self._membrane = stepper.model.membrane

    @cached_property
    def _reader(self) -> CellReader:
        return self._stepper.cell_reader(np.arange(self._membrane.space.size))

    def read(self, names: list[str]) -> dict[str, Field]:
        """With values in the executor's memory, which may be the model's own arrays. NaN where a cell has none."""
        found = {name: self.variables.find(name) for name in names}
        potentials = self._model.fields([each.potential for each in found.values() if each.potential])
        fields = {name: potentials[each.potential] for name, each in found.items() if each.potential}

        of_cells = {name: each.of_cells for name, each in found.items() if not each.potential}
        if of_cells:
            rows = self._reader.read(list(of_cells.values()), self._stepper.time)
            fields |= {name: self._model.surface.field(row) for name, row in zip(of_cells, rows)}
        return {name: fields[name] for name in names}

    def write(self, name: str, values: Array) -> None:
        """v, a state or a parameter, from values (sites,). Where ranks share a site, its owner has its way."""
        variable = self._writable(name)
        values = self._checked(name, variable, values)
        self._stepper.synchronise()
        self._stepper.allowed = 1
        self.writes += 1

        jump = (values if variable.potential else self._membrane.v) - self._membrane.v
        potentials = self._model.potentials_after(self._model.potentials()[1], jump)
        if variable.potential:
            self._model.executor.copy(values, self._membrane.v)
        for number, whole in enumerate(variable.of_cells):
            if whole:
                self._write_to_cells(number, whole, values)
        self._stepper.restore(potentials)

    def _writable(self, name: str) -> Variable:
        variable = self.variables.find(name)
        cells = (population.model for population in self._membrane.populations)
        is_given = all(
            not whole or whole in (*cell.states, *cell.parameters) for whole, cell in zip(variable.of_cells, cells)
        )
        if variable.potential not in (None, "v") or not is_given:
            raise InputError(
                f"{name!r} follows from other variables, and cannot be set: only v, states and parameters can"
            )
        return variable

    def _checked(self, name: str, variable: Variable, values: Array) -> Array:
        """A copy that is the same on all ranks, and 0 where there is no such variable."""
        space = self._membrane.space
        xp = self._model.executor.xp
        counts = np.full(space.size, variable.potential is not None)
        for whole, sites in zip(variable.of_cells, self._membrane.sites):
            counts[sites] = whole is not None

        values = xp.where(self._model.executor.array(counts & space.owned, bool), values, 0.0)
        is_bad = ~self._model.executor.to_host(xp.isfinite(values))
        first_bad = int(self._model.surface.numbers[is_bad].min()) if is_bad.any() else None
        if (node := space.comm.first(first_bad)) is not None:
            raise InputError(f"the new {name!r} is not a finite number at node {node}")
        space.halo_sum(values)
        return values

    def _write_to_cells(self, number: int, whole: str, values: Array) -> None:
        population = self._membrane.populations[number]
        if whole not in population.model.states and whole not in population.changed:
            self._membrane.free(number, whole, self._model.executor.to_host(values))
            if not any(whole in rate.names for rate in population.code.equations.all_rates):
                log.warning("%s is in none of the rates of %s, so it moves no state", whole, population.model.name)
        self._membrane.write_to(number, whole, values)
