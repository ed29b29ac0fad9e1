"""Pointwise programs: expressions as numbered instructions, which every executor can compile."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..linalg.executor import ReferenceExecutor
from ..linalg.indexing import round_up_divide
from .expression import AGE, STEP, TIME, Expr, walk

WIDTH = 8
"""The numbers of cells and of table columns are multiples of this: a cache line, and a vector of the CPU's code."""

_TYPICAL_STEP = 0.02  # ms, for looking at terms that hold the step before any is known


@dataclass(frozen=True)
class VoltageGrid:
    """In mV. It spans all but a shock, finely enough that linear interpolation is far below a step's own error."""

    low: float = -150.0
    spacing: float = 0.05
    size: int = 6001

    @property
    def points(self) -> np.ndarray:
        return self.low + self.spacing * np.arange(self.size)


NARROW_GRID = VoltageGrid(low=-110.0, size=3601)
"""Up to 70 mV. Further out some rates are too large for float32."""


@dataclass(frozen=True)
class Program:
    """Instructions are (operation, *arguments), where an argument is the number of an earlier instruction.

    The exceptions are (constant, x), (load, row), (store, row, argument), (table, column), (step,) and (time,).
    The data is (rows, cells), and its row 0 is v. `tabulated` stands in for `exact` wherever v lies on the grid.

    In a program for tiles, the first `slot_rows` rows are those of the tiles, and the data's own come after them. It
    has (age,) in place of (step,), and (control, number) for an entry of a short array. It is repeated while a cell
    has more than 0 in the row `repeats_while`, if there is one. A repeat must leave the other cells as they are.

    If it `is_mixed`, its table is of float32, and `tabulated` is in the mixed precision of narrowing.py. A cell with
    less than 0 in the row `asks_for_exact` then takes `exact`.
    """

    exact: list[tuple]
    tabulated: list[tuple] | None = None
    columns: Sequence[Expr] = ()
    grid: VoltageGrid = field(default_factory=VoltageGrid)
    slot_rows: int = 0
    repeats_while: int | None = None
    is_mixed: bool = False
    asks_for_exact: int | None = None

    @property
    def table_columns(self) -> int:
        return round_up_divide(len(self.columns), WIDTH) * WIDTH

    def table(self, step: float) -> np.ndarray:
        """(grid.size, table_columns)."""
        table = np.zeros((self.grid.size, self.table_columns), np.float32 if self.is_mixed else np.float64)
        table[:, : len(self.columns)] = evaluate(self.columns, self.grid.points, step).T
        return table


def instructions_for(
    names: Iterable[str], values: Sequence[Expr], rows: Sequence[str], controls: Sequence[str] = ()
) -> list[tuple]:
    """Compute all the values, and only then store each in the row of its name."""
    number_of = {node: number for number, node in enumerate(walk(values))}
    instructions: list[tuple] = []
    for node in number_of:
        if node in (STEP, TIME, AGE):
            instructions.append((node.value,))
        elif node.operation == "variable" and node.value in controls:
            instructions.append(("control", controls.index(node.value)))
        elif node.operation == "variable":
            instructions.append(("load", rows.index(node.value)))
        elif node.arguments:
            instructions.append((node.operation, *(number_of[argument] for argument in node.arguments)))
        else:
            instructions.append((node.operation, node.value))
    stores = [("store", rows.index(name), number_of[value]) for name, value in zip(names, values)]
    return instructions + stores


def evaluate(expressions: Sequence[Expr], v: np.ndarray, step: float = _TYPICAL_STEP) -> np.ndarray:
    """Functions of v (n,) and the step: (expressions, n)."""
    return evaluate_on(expressions, {"v": v}, step)


def evaluate_on(expressions: Sequence[Expr], inputs: Mapping[str, np.ndarray], step: float = 0.0) -> np.ndarray:
    """Functions of some variables, each with its values (n,): (expressions, n)."""
    names = [str(number) for number in range(len(expressions))]
    program = Program(instructions_for(names, expressions, [*inputs, *names]))
    given = np.array(list(inputs.values()))
    data = np.vstack([given, np.zeros((len(names), given.shape[1]))])
    run = ReferenceExecutor().kernels.compile_program(program)
    run(data, None, step, 0.0, 1)
    return data[len(inputs) :]
