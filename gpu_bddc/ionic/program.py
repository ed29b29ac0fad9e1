"""Pointwise programs: expressions as numbered instructions, free of 0/0 points, with tables for terms of v alone."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..linalg.executor import ReferenceExecutor
from .expression import ONE, STEP, TIME, Expr, V, apply, substitute, walk

WIDTH = 8
"""The numbers of cells and of table columns are multiples of this."""

_NUDGE = 1e-5  # mV: how far v is kept from the zero of a denominator
_COSTLY = {"exp", "log", "pow", "sqrt", "reciprocal", "sin", "cos", "asin", "atan"}


@dataclass(frozen=True)
class VoltageGrid:
    low: float = -150.0
    spacing: float = 0.05
    size: int = 6001

    @property
    def points(self) -> np.ndarray:
        return self.low + self.spacing * np.arange(self.size)


@dataclass(frozen=True)
class Program:
    """Instructions are (operation, *arguments), where an argument is the number of an earlier instruction.

    The exceptions are (constant, x), (load, row), (store, row, argument), (table, column), (step,) and (time,).
    Row 0 of the data is v. `tabulated` stands in for `exact` wherever v lies on the grid.
    """

    exact: list[tuple]
    tabulated: list[tuple] | None = None
    columns: Sequence[Expr] = ()
    grid: VoltageGrid = field(default_factory=VoltageGrid)

    @property
    def table_columns(self) -> int:
        return -(-len(self.columns) // WIDTH) * WIDTH

    def table(self, step: float) -> np.ndarray:
        table = np.zeros((self.grid.size, self.table_columns))
        table[:, : len(self.columns)] = evaluate(self.columns, self.grid.points, step).T
        return table


def generate(outputs: Mapping[str, Expr], rows: Sequence[str], typical: Mapping[Expr, Expr], tables: bool) -> Program:
    """A program that stores each output in the row of its name. `typical` gives values of the per-node parameters."""
    zeros = _zeros_of_denominators(substitute(list(outputs.values()), typical))
    safe = V
    for zero in zeros:
        safe = apply("select", apply("less", apply("fabs", V - zero), _NUDGE), zero + _NUDGE, safe)
    exact = substitute(list(outputs.values()), {V: safe})
    if tables:
        regrouped = substitute(_separate_voltage_factors(list(outputs.values())), {V: safe})
        columns, direct = _choose_columns(regrouped, zeros)
        if len(columns) > 2:
            lookups = {node: Expr("table", value=k) for k, node in enumerate(columns)} | {node: node for node in direct}
            return Program(_lower(outputs, exact, rows), _lower(outputs, substitute(regrouped, lookups), rows), columns)
    return Program(_lower(outputs, exact, rows))


def evaluate(expressions: Sequence[Expr], v: np.ndarray, step: float = 0.02) -> np.ndarray:
    """Functions of v and the step, one row for each."""
    names = [str(k) for k in range(len(expressions))]
    data = np.vstack([v, np.zeros((len(names), len(v)))])
    run = ReferenceExecutor().kernels.compile_program(Program(_lower(dict.fromkeys(names), expressions, ["v", *names])))
    run(data, None, step, 0.0, 1)
    return data[1:]


def _lower(names: Mapping[str, object], values: Sequence[Expr], rows: Sequence[str]) -> list[tuple]:
    number = {node: k for k, node in enumerate(walk(values))}
    instructions: list[tuple] = []
    for node in number:
        if node.operation == "variable":
            instructions.append((node.value,) if node in (STEP, TIME) else ("load", rows.index(node.value)))
        else:
            instructions.append((node.operation, *([number[a] for a in node.arguments] or [node.value])))
    return instructions + [("store", rows.index(name), number[value]) for name, value in zip(names, values)]


def _zeros_of_denominators(roots: Sequence[Expr]) -> list[float]:
    """Voltages at which a factor of a denominator changes sign, by bisection."""
    denominators = [node.arguments[0] for node in walk(roots) if node.operation == "reciprocal"]
    factors = [
        n for n in walk(denominators, lambda n: n.operation == "mul") if n.operation != "mul" and n.names == {"v"}
    ]
    v = np.arange(-300.123, 300, 0.25)
    positive = evaluate(factors, v) > 0
    zeros = []
    for k, at in zip(*np.nonzero(positive[:, 1:] != positive[:, :-1])):
        low, high = v[at], v[at + 1]
        for _ in range(4):
            inside = np.linspace(low, high, 1001)
            first = max(1, int(np.argmax((evaluate([factors[k]], inside)[0] > 0) != positive[k, at])))
            low, high = inside[first - 1], inside[first]
        zeros.append(round(float(low), 8))
    return sorted(set(zeros))


def _separate_voltage_factors(roots: Sequence[Expr]) -> list[Expr]:
    """Rewrite each product as (voltage-only factors) (the rest), so that the first make one column."""
    parts: dict[Expr, tuple[Expr, ...]] = {}  # constant, voltage-only, rest

    def joined(node: Expr) -> Expr:
        number, voltage, rest = parts[node]
        return number * voltage if rest is ONE else number * rest * voltage

    for node in walk(roots):
        if node.operation == "constant":
            parts[node] = node, ONE, ONE
        elif node.operation in ("mul", "reciprocal"):
            parts[node] = tuple(apply(node.operation, *factors) for factors in zip(*(parts[a] for a in node.arguments)))
        elif node.names <= {"v", "step"}:
            parts[node] = ONE, node, ONE
        else:
            parts[node] = ONE, ONE, apply(node.operation, *map(joined, node.arguments)) if node.arguments else node
    return [joined(root) for root in roots]


def _choose_columns(roots: Sequence[Expr], zeros: list[float]) -> tuple[list[Expr], list[Expr]]:
    """The largest voltage-only terms that are worth a lookup; and those with a pole, to be computed as they are."""
    nodes = walk(roots, lambda node: not node.names <= {"v", "step"})
    terms = [node for node in nodes if "v" in node.names and node.names <= {"v", "step"}]
    terms = [t for t in terms if any(node.operation in _COSTLY and "v" in node.names for node in walk([t]))]
    grid, at = VoltageGrid(), np.array(zeros)
    on, left, right = (np.abs(evaluate(terms, at + shift)) for shift in (0, -grid.spacing, grid.spacing))
    smooth = np.isfinite(evaluate(terms, grid.points)).all(axis=1) & (on <= 10 * (left + right)).all(axis=1)
    smooth &= np.array([term.operation not in ("less", "equal") for term in terms], bool)
    return [t for t, ok in zip(terms, smooth) if ok], [t for t, ok in zip(terms, smooth) if not ok]
