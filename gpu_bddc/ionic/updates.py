"""Time steps of a cell model, as expressions."""

import math

import numpy as np
from scipy.sparse.csgraph import connected_components

from .expression import (
    ONE,
    STEP,
    STIMULUS,
    ZERO,
    Expr,
    V,
    apply,
    derivative,
    is_below,
    select,
    substitute,
    variable,
    walk,
)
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
    computed once; dv/dt therefore has their old values. A concentration moves together with its buffers.
    """
    rates = equations.rates
    slopes = {name: derivative(rate, name) for name, rate in rates.items()}
    gates = [name for name in rates if name not in slopes[name].names and slopes[name] is not ZERO]

    new: dict[str, Expr] = {}
    for chain in _chains(rates, gates):
        if len(chain) > 1:
            new |= _advance_chain(rates, chain)
            continue
        (gate,) = chain
        if any(_is_buffer_of(gate, other, rates) for other in gates if other != gate):
            gates.remove(gate)  # an ion, although it is linear in itself
        else:
            new[gate] = _advance_gate(gate, rates[gate], slopes[gate], implicit)

    # A state that depends on no other can move now too.
    for name, rate in rates.items():
        if name not in new and rate.names & rates.keys() <= {name}:
            new[name] = _advance_other(name, rate)

    remaining = [name for name in rates if name not in new]
    moved_already = {variable(name): value for name, value in new.items()}
    (v_rate,) = substitute([equations.v_rate], moved_already)
    for name in remaining:
        buffers = {gate: new[gate] for gate in gates if _is_buffer_of(name, gate, rates)}
        if buffers:
            new |= _advance_buffered(name, rates, buffers, moved_already)
        else:
            (new[name],) = substitute([_advance_other(name, rates[name])], moved_already)
    return new, v_rate


def explicit_step(equations: Equations) -> dict[str, Expr]:
    """The new states, and v moved by the ionic current and the stimulus. Any blow-up turns v into NaN."""
    states, v_rate = advance_states(equations, implicit=False)
    return {"v": _guarded(V + STEP * (v_rate + STIMULUS), states), **states}


def backward_step(equations: Equations) -> dict[str, Expr]:
    """What the implicit schemes do to a cell on its own, with one Newton iteration for v."""
    states, v_rate = advance_states(equations, implicit=True)
    change = _damped_change(v_rate + STIMULUS, derivative(equations.v_rate, "v"))
    return {"v": _guarded(V + change, states), **states}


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
    return variable(name) + _damped_change(rate, derivative(rate, name))


def _damped_change(rate: Expr, slope: Expr) -> Expr:
    damping = select(is_below(slope, 0), slope, 0)
    return STEP * rate / (1 - STEP * damping)


def _is_buffer_of(ion: str, gate: str, rates: dict[str, Expr]) -> bool:
    """Whether the gate binds the ion: its rate depends on the ion, and is itself a term of the ion's rate."""
    return ion in rates[gate].names and _without_unit(rates[gate])[0] in walk([rates[ion]])


def _without_unit(rate: Expr) -> tuple[Expr, Expr]:
    """The rate as the file has it, and the factor that has made it one per ms."""
    if rate.operation == "mul" and rate.arguments[1].operation == "constant":
        return rate.arguments[0], rate.arguments[1]
    return rate, ONE


def _advance_buffered(
    ion: str, rates: dict[str, Expr], buffers: dict[str, Expr], moved_already: dict[Expr, Expr]
) -> dict[str, Expr]:
    """One linearly implicit step of an ion and its buffers, in which the ion loses exactly what they gain.

    `buffers` has their new values b(c) at the ion's old concentration c. They end at b(c) + b'(c) change.
    """
    # A name stands for each buffer's mean rate, so that it is not taken apart with the other gates.
    mean_rates = {}
    stand_ins = {}
    for name, moved in buffers.items():
        term, factor = _without_unit(rates[name])
        stand_ins[term] = variable(f"mean rate of {name}")
        mean_rates[stand_ins[term]] = (moved - variable(name)) / (STEP * factor)
    (rate,) = substitute([rates[ion]], stand_ins)

    slopes = [derivative(rate, name) for name in (ion, *(stand_in.value for stand_in in mean_rates))]
    rate, slope, *shares = substitute([rate, *slopes], moved_already | mean_rates)
    for share, mean_rate in zip(shares, mean_rates.values()):
        slope += share * derivative(mean_rate, ion)
    change = _damped_change(rate, slope)

    followed = {name: moved + derivative(moved, ion) * change for name, moved in buffers.items()}
    return {ion: variable(ion) + change, **followed}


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
