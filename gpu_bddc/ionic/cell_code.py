"""The programs of one cell model with one set of parameters, and their kernels on each executor."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from ..linalg.backend import Array
from ..linalg.executor import Executor
from ..linalg.fronts import CLOCK_ROWS
from ..linalg.tiles import SLOT_ROWS
from . import updates
from .expression import Expr, constant, variable
from .generate import generate
from .midpoint import IN_AN_EXACT_PASS, controls_of, tile_step
from .model import CellModel, Equations, Values
from .program import Program

LEAST_REST_IN_MILLIVOLTS = 5
"""A v that rests nearer to 0 may span only 0 to 1, which is too little for the tables' grid."""


@dataclass(frozen=True)
class Task:
    """Something that a kernel computes for each cell: the rows that it writes, from the model's equations."""

    outputs: Callable[[Equations], dict[str, Expr]]
    uses_tables: bool


TASKS = {
    "explicit": Task(updates.explicit_step, uses_tables=True),
    "delayed": Task(updates.delayed_step, uses_tables=True),
    "implicit": Task(updates.implicit_states, uses_tables=True),
    "backward": Task(updates.backward_step, uses_tables=True),
    # Newton's derivatives are those of the exact formulas.
    "current": Task(partial(updates.linearisation, with_states=False), uses_tables=False),
    "jacobian": Task(partial(updates.linearisation, with_states=True), uses_tables=False),
}


class Formula(NamedTuple):
    """A kernel for data whose rows are the `inputs`, and then one for the result."""

    inputs: list[str]
    kernel: Any
    table: Array


class CellCode:
    """Parameters that are numbers are compiled in, and those that are arrays get a row of the cells' data.

    `tasks` are the ones that will be run. Whatever takes an executor is made once for each.
    """

    def __init__(self, model: CellModel, parameters: Values, tasks: tuple[str, ...]) -> None:
        self.model = model
        self.parameters = parameters
        self.equations = model.equations(parameters)

        per_cell = {name: value for name, value in parameters.items() if isinstance(value, np.ndarray)}
        outputs = {task: TASKS[task].outputs(self.equations) for task in tasks}
        written = [name for of_task in outputs.values() for name in of_task]
        self.rows = list(dict.fromkeys(["v", "stimulus", *model.states, *per_cell, *written]))

        medians = {name: np.median(each) if len(each) else 1.0 for name, each in per_cell.items()}
        self._typical = {variable(name): constant(median) for name, median in medians.items()}
        self.fits_tables = abs(model.initial["v"]) >= LEAST_REST_IN_MILLIVOLTS
        self.programs = {
            task: generate(outputs[task], self.rows, self._typical, self.fits_tables and TASKS[task].uses_tables)
            for task in tasks
        }
        self.kernels = cache(self._kernels)
        self.table = cache(self._table)
        self.tile_program = cache(self._tile_program)
        self.tile_kernel = cache(self._tile_kernel)
        self.expression = cache(partial(model.expression, parameters=parameters))
        self.formula = cache(self._formula)

    def _kernels(self, executor: Executor) -> dict[str, Any]:
        return {task: executor.kernels.compile_program(program) for task, program in self.programs.items()}

    def _table(self, executor: Executor, task: str, step: float) -> Array:
        return executor.array(self.programs[task].table(step))

    def _tile_program(self, is_thickened: bool = False, is_mixed: bool = False) -> Program:
        slot_rows = [*SLOT_ROWS, *CLOCK_ROWS * is_thickened]
        rows = [*slot_rows, *self.rows]
        controls = controls_of(self.model.states)
        outputs = tile_step(self.equations, is_thickened, is_mixed)
        when_exact = IN_AN_EXACT_PASS if is_mixed else {}
        program = generate(outputs, rows, self._typical, self.fits_tables, controls, is_mixed, when_exact)
        asks = rows.index("state indicator") if is_mixed else None
        return replace(program, slot_rows=len(slot_rows), repeats_while=rows.index("time left"), asks_for_exact=asks)

    def _tile_kernel(self, executor: Executor, is_thickened: bool, is_mixed: bool) -> tuple[Callable[..., None], Array]:
        program = self.tile_program(is_thickened, is_mixed)
        table = executor.kernels.to_device(program.table(step=0.0))  # none of its columns holds the step
        return executor.kernels.compile_tile_program(program), table

    def _formula(self, executor: Executor, name: str) -> Formula:
        expression = self.expression(name)
        inputs = [row for row in self.rows if row == "v" or row in expression.names]
        program = generate({"result": expression}, [*inputs, "result"], self._typical, tables=False)
        return Formula(inputs, executor.kernels.compile_program(program), executor.array(program.table(step=0.0)))
