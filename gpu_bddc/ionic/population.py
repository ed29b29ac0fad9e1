"""Cells of one model on an executor: one array for each state, and the generated kernels that act on them."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np

from ..linalg.backend import Array
from ..linalg.executor import Executor
from . import updates
from .expression import Expr, constant, variable
from .model import CellModel, Equations
from .program import WIDTH, Program, generate

TASKS: dict[str, tuple[Callable[[Equations], dict[str, Expr]], bool]] = {
    "explicit": (updates.explicit_step, True),
    "implicit": (updates.implicit_states, True),
    "current": (partial(updates.linearisation, with_states=False), False),
    "jacobian": (partial(updates.linearisation, with_states=True), False),
}
"""What can be run, and whether it uses tables. Newton's derivatives are those of the exact formulas."""

Values = Mapping[str, float | np.ndarray]


class Population:
    """`size` cells. `parameters` and `initial` map whole names to a number, or to an array with one for each cell.

    Numbers are compiled into the kernels. `tasks` are the ones that will be run.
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
        self.model, self.size, self._executor = model, size, executor
        fields = {name: x for name, x in (parameters or {}).items() if isinstance(x, np.ndarray)}
        values = {
            name: variable(name) if name in fields else constant(float(x)) for name, x in (parameters or {}).items()
        }
        equations = model.equations(values)
        outputs = {task: TASKS[task][0](equations) for task in tasks}
        self.rows = list(
            dict.fromkeys(["v", "stimulus", *model.states, *fields, *(n for o in outputs.values() for n in o)])
        )
        typical = {variable(name): constant(float(np.median(x)) if size else 1.0) for name, x in fields.items()}
        self.programs: dict[str, Program] = {t: generate(outputs[t], self.rows, typical, TASKS[t][1]) for t in tasks}
        self.kernels = {task: executor.kernels.compile_program(program) for task, program in self.programs.items()}
        self._tables: dict[tuple[str, float], Array] = {}

        # An odd number of cache lines in a row keeps the rows out of each other's cache sets.
        data = np.zeros((len(self.rows), (-(-size // WIDTH) | 1) * WIDTH))
        for name, value in {**model.initial, **(initial or {}), **fields}.items():
            row = data[self.rows.index(name)]
            row[:size] = value
            row[size:] = row[0]
        self._data = executor.array(data)
        self._views = {name: self._data[k][:size] for k, name in enumerate(self.rows)}
        self._views |= {f"state {k}": self._views[name] for k, name in enumerate(model.initial)}

    def __getitem__(self, name: str) -> Array:
        """A row by its name; v and the states are also `state 0`, `state 1` and so on."""
        return self._views[name]

    def __contains__(self, name: str) -> bool:
        return name in self._views

    def run(self, task: str, step: float, time: float, repeats: int = 1) -> None:
        if (task, step) not in self._tables:
            self._tables[task, step] = self._executor.array(self.programs[task].table(step))
        self.kernels[task](self._data, self._tables[task, step], step, time, repeats)

    def first_fault(self) -> tuple[int, str] | None:
        """A cell and its variable that has left the numbers; a state before v, which follows any of them."""
        for name in (*self.model.states, "v"):
            limit = updates.VOLTAGE_LIMIT if name == "v" else 1e100
            if len(bad := np.flatnonzero(~(np.abs(self._executor.to_host(self[name])) < limit))):
                return int(bad[0]), name
        return None
