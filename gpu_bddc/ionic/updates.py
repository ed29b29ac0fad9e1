"""Time steps of a cell model, as expressions."""

import math

import numpy as np
from scipy.sparse.csgraph import connected_components

from .expression import ONE, STEP, STIMULUS, ZERO, Expr, V, apply, derivative, is_below, select, substitute, variable
from .model import Equations

VOLTAGE_LIMIT = 2000.0
"""In mV. Beyond it the integration has blown up."""
STATE_LIMIT = 1e100
"""The same for a state, whose unit is unknown."""

_SERIES_BELOW = 1e-5  # |z|; there (exp(z) - 1) / z loses more to cancellation than 1 + z / 2 leaves out


def advance_states(equations: Equations, implicit: bool) -> tuple[dict[str, Expr], Expr]:
    """The states after one step at fixed v, and dv/dt (without the stimulus) with the new gates.

    A gate, whose rate is linear in itself, takes a Rush-Larsen step, or with `implicit` a backward Euler step. Gates
    that feed one another form a Markov chain and take a joint backward Euler step, which keeps their sum. Any other
    state takes a linearly implicit step. Concentrations come last and see the new gates, so that the currents are
    computed once; dv/dt therefore has their old values.
    """
    rates = equations.rates
    slopes = {name: derivative(rate, name) for name, rate in rates.items()}
    gates = [name for name in rates if name not in slopes[name].names and slopes[name] is not ZERO]

    new: dict[str, Expr] = {}
    for chain in _chains(rates, gates):
        if len(chain) > 1:
            new |= _advance_chain(rates, chain)
        else:
            (gate,) = chain
            new[gate] = _advance_gate(gate, rates[gate], slopes[gate], implicit)

    # A state that depends on no other can move now too.
    for name, rate in rates.items():
        if name not in new and rate.names & rates.keys() <= {name}:
            new[name] = _advance_other(name, rate)

    remaining = [name for name in rates if name not in new]
    steps = [_advance_other(name, rates[name]) for name in remaining]
    moved_already = {variable(name): value for name, value in new.items()}
    v_rate, *steps = substitute([equations.v_rate, *steps], moved_already)
    return new | dict(zip(remaining, steps)), v_rate


def explicit_step(equations: Equations) -> dict[str, Expr]:
    """The new states, and v moved by the ionic current and the stimulus. Any blow-up turns v into NaN."""
    states, v_rate = advance_states(equations, implicit=False)
    return {"v": _guarded(V + STEP * (v_rate + STIMULUS), states), **states}


def implicit_states(equations: Equations) -> dict[str, Expr]:
    states, _ = advance_states(equations, implicit=True)
    return states


def linearisation(equations: Equations, with_states: bool) -> dict[str, Expr]:
    """`rate k` and `slope k m` for the unknowns v (0) and, if wanted, the states (1, 2, ...)."""
    rates = {"v": equations.v_rate + STIMULUS}
    if with_states:
        rates |= equations.rates
    outputs = {f"rate {k}": rate for k, rate in enumerate(rates.values())}
    for k, rate in enumerate(rates.values()):
        outputs |= {f"slope {k} {m}": derivative(rate, name) for m, name in enumerate(rates)}
    return outputs


def _guarded(v: Expr, states: dict[str, Expr]) -> Expr:
    v_is_bounded = is_below(abs(v), VOLTAGE_LIMIT)
    states_are_bounded = is_below(abs(sum(states.values(), ZERO)), STATE_LIMIT)
    return select(v_is_bounded * states_are_bounded, v, math.nan)


def _advance_gate(name: str, rate: Expr, slope: Expr, implicit: bool) -> Expr:
    """For dy/dt = source + slope y, with z = step slope."""
    gate = variable(name)
    (source,) = substitute([rate], {gate: ZERO})
    z = STEP * slope
    if implicit:
        # (y + step source) / (1 - z), as two terms whose factors can be tabulated
        return gate / (1 - z) + STEP * source / (1 - z)

    # y exp(z) + step source (exp(z) - 1) / z
    decay = apply("exp", z)
    mean_decay = select(is_below(abs(z), _SERIES_BELOW), 1 + 0.5 * z, (decay - 1) / z)
    return gate * decay + STEP * source * mean_decay


def _advance_other(name: str, rate: Expr) -> Expr:
    """y + step f / (1 - step min(df/dy, 0)): implicit where the state damps itself, and else explicit."""
    slope = derivative(rate, name)
    damping = select(is_below(slope, 0), slope, 0)
    return variable(name) + STEP * rate / (1 - STEP * damping)


def _chains(rates: dict[str, Expr], gates: list[str]) -> list[list[str]]:
    """The gates in connected sets, where one feeds another if it enters the other's rate as a linear term."""
    feeds = np.zeros((len(gates), len(gates)), bool)
    for i, target in enumerate(gates):
        for j, source in enumerate(gates):
            if source in rates[target].names:
                feeds[i, j] = not derivative(rates[target], source).names & {source, target}
    count, chain_of_gate = connected_components(feeds, directed=False)
    return [[gates[k] for k in np.flatnonzero(chain_of_gate == chain)] for chain in range(count)]


def _advance_chain(rates: dict[str, Expr], chain: list[str]) -> dict[str, Expr]:
    """Backward Euler: (I - step J) change = step rate."""
    augmented = []
    for target in chain:
        row = [(ONE if source == target else ZERO) - STEP * derivative(rates[target], source) for source in chain]
        augmented.append([*row, STEP * rates[target]])
    return {name: variable(name) + change for name, change in zip(chain, _solve(augmented))}


def _solve(rows: list[list[Expr]]) -> list[Expr]:
    """Gaussian elimination on [A | b], in place. A is diagonally dominant, so it needs no pivots."""
    for k in range(len(rows)):
        pivot_row = rows[k] = [entry / rows[k][k] for entry in rows[k]]
        for row in rows[k + 1 :]:
            for j in range(k + 1, len(row)):
                row[j] = row[j] - row[k] * pivot_row[j]

    solution: list[Expr] = []
    for k, row in reversed(list(enumerate(rows))):
        known_part = sum((entry * known for entry, known in zip(row[k + 1 :], solution)), ZERO)
        solution.insert(0, row[-1] - known_part)
    return solution
