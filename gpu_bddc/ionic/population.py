"""Cells of one model on an executor: one array for each state, and the generated kernels that act on them."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from ..linalg.backend import Array
from ..linalg.executor import Executor
from ..linalg.indexing import padded_length
from . import updates
from .cell_code import CellCode
from .expression import TIME, V, substitute, walk
from .midpoint import ErrorControl
from .model import CellModel, Values, factor_on
from .program import Program, evaluate

_MOST_TICKS_TO_LOOK_AT = 5e6

TileKernel = Callable[[float, float, Array, Array, int], None]
"""run(time, age, slots, due, first_tile), for cells that are whole tiles."""


class Population:
    """`size` cells. `parameters` and `initial` map whole names to a number, or to an array (size,).

    `tasks` are the ones that will be run. `changed` has the parameters that have been freed since the start.
    """

    def __init__(
        self,
        executor: Executor,
        model: CellModel,
        size: int,
        parameters: Values | None = None,
        initial: Values | None = None,
        tasks: tuple[str, ...] = ("explicit",),
    ) -> None:
        parameters = parameters or {}
        self.executor = executor
        self.model = model
        self.code = CellCode(model, parameters, tasks)
        self.changed: frozenset[str] = frozenset()
        self._codes = {self.changed: self.code}
        self.ranges = np.ones(len(model.states))  # of the states in a beat, once a trial has found them
        self.is_mixed = False  # whether its tiles take mixed precision, once a trial has shown that they can
        self.code.kernels(executor)
        self._begin(size, {**model.initial_values(parameters), **(initial or {}), **parameters})

    @property
    def rows(self) -> list[str]:
        return self.code.rows

    @property
    def programs(self) -> dict[str, Program]:
        return self.code.programs

    @property
    def kernels(self) -> dict[str, Any]:
        return self.code.kernels(self.executor)

    def sample(self, executor: Executor, size: int, values: Values) -> "Population":
        """Other cells with the same programs. `values` has their v, their states and the parameters that vary."""
        other = copy.copy(self)
        other.executor = executor
        other._begin(size, values)
        return other

    def copy_of(self, cells: Array) -> "Population":
        """Of those with these numbers (n,), as they are now. n is a multiple of `WIDTH`."""
        other = copy.copy(self)
        other._hold(len(cells), self._data.take(cells, axis=1))
        return other

    def _begin(self, size: int, values: Values) -> None:
        self.start_from(values)
        self._hold(size, self.executor.adopt(_padded(self.rows, size, self._at_start)))

    def _hold(self, size: int, data: Array) -> None:
        self.size = size
        self._data = data
        self._views = {name: data[number][:size] for number, name in enumerate(self.rows)}
        self._views |= {f"state {number}": self._views[name] for number, name in enumerate(self.model.initial)}

    def start_from(self, values: Values) -> None:
        """These take the place of the start's, from the next `reset` on."""
        self._at_start = {name: value for name, value in values.items() if name in self._codes[frozenset()].rows}

    def at_start(self, row: str) -> np.ndarray:
        """(size,), on the host."""
        return np.broadcast_to(self._at_start[row], self.size)

    def rearrange(self, cells: np.ndarray) -> None:
        """Keep these cells (n,), in this order."""
        self._at_start = {
            name: np.take(each, cells) if np.ndim(each) else each for name, each in self._at_start.items()
        }
        padded = np.full(padded_length(len(cells)), cells[0] if len(cells) else 0)
        padded[: len(cells)] = cells
        self._hold(len(cells), self._data.take(self.executor.indices(padded), axis=1))

    def reset(self) -> None:
        """Back to the states and the parameters of the start."""
        self.changed = frozenset()
        self.code = self._codes[self.changed]
        self._begin(self.size, self._at_start)

    def free(self, parameter: str, values: np.ndarray) -> None:
        """Give the parameter a row with these values (size,), in place of its constant and of any factor on that."""
        self.changed |= {parameter}
        if self._has_own_row(parameter):
            self._codes.setdefault(self.changed, self.code)
        elif self.changed not in self._codes:
            others = {name: value for name, value in self.code.parameters.items() if name != factor_on(parameter)}
            self._codes[self.changed] = CellCode(self.model, others | {parameter: values}, tuple(self.programs))

        rows = {name: self.executor.hand_back(self[name]) for name in self.rows} | {parameter: values}
        self.code = self._codes[self.changed]
        self._hold(self.size, self.executor.adopt(_padded(self.rows, self.size, rows)))

    def _has_own_row(self, name: str) -> bool:
        return name in self and factor_on(name) not in self.code.parameters

    def tile_kernel(
        self, control: ErrorControl, is_thickened: bool = False, is_exact: bool = False, may_give_up: bool = True
    ) -> TileKernel:
        """On the CPU it can be made exact, and then takes neither its table nor float32.

        Where it `may_give_up`, a pass that leaves the range of float32 is done again exactly.
        """
        self.code.tile_kernel(self.executor, is_thickened, self.is_mixed)
        controls = self.executor.array([*control, may_give_up, *self.ranges])

        def run(*arguments: Any) -> None:
            kernel, table = self.code.tile_kernel(self.executor, is_thickened, self.is_mixed)
            kernel(self._data, None if is_exact else table, controls, *arguments)

        return run

    def value_of(self, name: str, time: float) -> Array:
        """(size,): any variable of the model, by its whole name. A state gives its very row."""
        if self._has_own_row(name):
            return self[name]
        expression = self.code.expression(name)
        if expression.operation == "constant":
            return self.executor.xp.full(self.size, float(expression.value))

        formula = self.code.formula(self.executor, name)
        data = self._data.take(self.executor.indices([*map(self.rows.index, formula.inputs), 0]), axis=0)
        formula.kernel(data, formula.table, 0.0, time, 1)
        return data[-1][: self.size]

    @property
    def depends_on_time(self) -> bool:
        return any(TIME.value in rate.names for rate in self.code.equations.all_rates)

    def changes_with_time(self, step: float, end: float) -> bool:
        """Whether a term of the equations that depends on time alone differs between two ticks up to the end."""
        nodes = walk(self.code.equations.all_rates, descend=lambda node: node.names > TIME.names)
        terms = substitute([node for node in nodes if node.names == TIME.names], {TIME: V})
        if not terms:
            return False
        if end / step > _MOST_TICKS_TO_LOOK_AT:
            return True
        values = evaluate(terms, np.arange(0, end + step, step))
        return bool((values != values[:, :1]).any())

    @property
    def states(self) -> Array:
        """(states, size), without v."""
        first = self.rows.index("stimulus") + 1
        return self._data[first : first + len(self.model.states), : self.size]

    def restart(self, values: Values) -> None:
        """Give some rows new values."""
        for name, value in values.items():
            self[name][:] = self.executor.array(np.broadcast_to(value, self.size))

    def __getitem__(self, name: str) -> Array:
        """A row by its name; v and the states are also `state 0`, `state 1` and so on."""
        return self._views[name]

    def __contains__(self, name: str) -> bool:
        return name in self._views

    def run(self, task: str, step: float, time: float, repeats: int = 1) -> None:
        self.kernels[task](self._data, self.code.table(self.executor, task, step), step, time, repeats)

    def first_fault(self) -> tuple[int, str] | None:
        """A cell and its variable that has left the numbers; a state before v, which follows any of them."""
        for name in (*self.model.states, "v"):
            limit = updates.VOLTAGE_LIMIT if name == "v" else updates.STATE_LIMIT
            is_bounded = np.abs(self.executor.to_host(self[name])) < limit
            if not is_bounded.all():
                return int(is_bounded.argmin()), name
        return None


def _padded(rows: list[str], size: int, values: Values) -> np.ndarray:
    """(rows, padded size). The padding repeats the first cell, so that it computes nothing odd."""
    data = np.zeros((len(rows), padded_length(size)))
    for name, row in zip(rows, data):
        row[:size] = values.get(name, 0.0)
        row[size:] = row[0]
    return data
