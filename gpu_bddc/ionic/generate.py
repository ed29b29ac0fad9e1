"""From expressions to a program that is free of 0/0 points, and has tables for the terms of v alone."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from .expression import ONE, Expr, V, apply, is_below, select, substitute, walk
from .narrowing import narrowed
from .program import NARROW_GRID, Program, VoltageGrid, evaluate, instructions_for

_NUDGE = 1e-5  # mV: how far v is kept from the zero of a denominator. A 0/0 then keeps about ten digits.
_NARROW_NUDGE = 0.02  # the same in float32, where it keeps four
_COSTLY = {"exp", "log", "pow", "sqrt", "reciprocal", "sin", "cos", "asin", "atan"}
_FEWEST_COLUMNS = 3  # fewer terms are computed sooner than they are looked up
_POLE_RATIO = 10  # a term with a pole is this much larger on it than one grid point away; a 0/0 is not

# Zeros are sought on a scan that misses round numbers, and each round narrows them a thousand times, to 1e-13 mV.
_SCAN = np.arange(-300.123, 300, 0.25)
_NARROWING_ROUNDS = 4
_POINTS_PER_ROUND = 1001
_DECIMALS_OF_A_ZERO = 8  # so that one zero of two denominators is found once


def generate(
    outputs: Mapping[str, Expr],
    rows: Sequence[str],
    typical: Mapping[Expr, Expr],
    tables: bool,
    controls: Sequence[str] = (),
    is_mixed: bool = False,
    when_exact: Mapping[Expr, Expr] = {},
) -> Program:
    """A program that stores each output in the row of its name. `typical` gives values of the per-node parameters.

    Mixed precision needs `tables`. The exact instructions have the replacements `when_exact`.
    """
    values = list(outputs.values())
    zeros = _zeros_of_denominators(substitute(values, typical))
    safe_v = _kept_away_from(zeros, _NUDGE)
    exact = instructions_for(outputs, substitute(values, {V: safe_v, **when_exact}), rows, controls)
    if not tables:
        return Program(exact)

    regrouped = substitute(_separate_voltage_factors(values), {V: safe_v})
    columns, untabulated = _choose_columns(regrouped, zeros)
    if len(columns) < _FEWEST_COLUMNS and not is_mixed:
        return Program(exact)
    lookups = {term: Expr("table", value=number) for number, term in enumerate(columns)}
    if not is_mixed:
        lookups |= {term: term for term in untabulated}  # so that no part of them is looked up either
        return Program(exact, instructions_for(outputs, substitute(regrouped, lookups), rows, controls), columns)

    poles = _zeros_of_denominators(substitute(untabulated, {safe_v: V})) if untabulated else []
    further = {safe_v: _kept_away_from(poles, _NARROW_NUDGE)}
    lookups |= further | dict(zip(untabulated, substitute(untabulated, further)))
    tabulated = instructions_for(outputs, narrowed(substitute(regrouped, lookups)), rows, controls)
    return Program(exact, tabulated, columns, NARROW_GRID, is_mixed=True)


def _of_v_and_step_alone(node: Expr) -> bool:
    return node.names <= {"v", "step"}


def _kept_away_from(zeros: list[float], nudge: float) -> Expr:
    safe_v = V
    for zero in zeros:
        safe_v = select(is_below(abs(V - zero), nudge), zero + nudge, safe_v)
    return safe_v


def _zeros_of_denominators(roots: Sequence[Expr]) -> list[float]:
    """Voltages at which a factor of a denominator changes sign."""
    denominators = [node.arguments[0] for node in walk(roots) if node.operation == "reciprocal"]
    products_and_factors = walk(denominators, descend=lambda node: node.operation == "mul")
    factors = [node for node in products_and_factors if node.operation != "mul" and node.names == {"v"}]

    positive = evaluate(factors, _SCAN) > 0
    changes = np.argwhere(positive[:, 1:] != positive[:, :-1])
    zeros = {_sign_change(factors[k], _SCAN[point], _SCAN[point + 1], positive[k, point]) for k, point in changes}
    return sorted(zeros)


def _sign_change(factor: Expr, low: float, high: float, positive_at_low: bool) -> float:
    for _ in range(_NARROWING_ROUNDS):
        points = np.linspace(low, high, _POINTS_PER_ROUND)
        changed = (evaluate([factor], points)[0] > 0) != positive_at_low
        first_changed = max(1, int(np.argmax(changed)))
        low = points[first_changed - 1]
        high = points[first_changed]
    return round(float(low), _DECIMALS_OF_A_ZERO)


class _Factors(NamedTuple):
    """An expression as the product of a constant, a function of v and the step, and the rest."""

    constant: Expr = ONE
    voltage: Expr = ONE
    rest: Expr = ONE

    def joined(self) -> Expr:
        if self.rest is ONE:
            return self.constant * self.voltage
        return self.constant * self.rest * self.voltage


def _separate_voltage_factors(roots: Sequence[Expr]) -> list[Expr]:
    """Rewrite each product so that its voltage-only factors stand together, and make one column."""
    factors: dict[Expr, _Factors] = {}
    for node in walk(roots):
        of_arguments = [factors[argument] for argument in node.arguments]
        if node.operation == "constant":
            factors[node] = _Factors(constant=node)
        elif node.operation in ("mul", "reciprocal"):
            factors[node] = _Factors(*(apply(node.operation, *alike) for alike in zip(*of_arguments)))
        elif _of_v_and_step_alone(node):
            factors[node] = _Factors(voltage=node)
        elif node.arguments:
            factors[node] = _Factors(rest=apply(node.operation, *(each.joined() for each in of_arguments)))
        else:
            factors[node] = _Factors(rest=node)
    return [factors[root].joined() for root in roots]


def _choose_columns(roots: Sequence[Expr], zeros: list[float]) -> tuple[list[Expr], list[Expr]]:
    """The largest voltage-only terms that are worth a lookup; and those with a pole, to be computed as they are."""
    outermost = walk(roots, descend=lambda node: not _of_v_and_step_alone(node))
    terms = [node for node in outermost if _of_v_and_step_alone(node) and _is_costly(node)]

    grid = VoltageGrid()
    suspects = np.array(zeros)
    on_zero = np.abs(evaluate(terms, suspects))
    beside_zero = np.abs(evaluate(terms, suspects - grid.spacing)) + np.abs(evaluate(terms, suspects + grid.spacing))
    has_no_pole = (on_zero <= _POLE_RATIO * beside_zero).all(axis=1)
    is_finite = np.isfinite(evaluate(terms, grid.points)).all(axis=1)
    is_number = np.array([term.operation not in ("less", "equal") for term in terms], bool)

    is_smooth = has_no_pole & is_finite & is_number
    columns = [term for term, smooth in zip(terms, is_smooth) if smooth]
    untabulated = [term for term, smooth in zip(terms, is_smooth) if not smooth]
    return columns, untabulated


def _is_costly(term: Expr) -> bool:
    return any(node.operation in _COSTLY and "v" in node.names for node in walk([term]))
