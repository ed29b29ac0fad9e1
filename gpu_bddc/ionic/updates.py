"""Time steps of a cell model, as expressions."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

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

_GAMMA = 1 - math.sqrt(0.5)  # which makes the SDIRK rule of second order
_SERIES_BELOW = 1e-5  # |z|; there (exp(z) - 1) / z loses more to cancellation than 1 + z / 2 leaves out


@dataclass(frozen=True)
class Rule:
    """How states take a step."""

    gate: Callable[[Expr, Expr, Expr], Expr]  # from y, source and slope to the new y, for dy/dt = source + slope y
    change: Callable[[Expr, Expr], Expr]  # of any other state, from its rate and the slope of that
    chains: Literal["weak", "strong"] = "weak"  # how the gates of a chain are connected
    is_of_second_order: bool = False  # for a chain that depends on no other state


@dataclass(frozen=True)
class Advanced:
    """The states after a step, and how they got there."""

    states: dict[str, Expr]
    moved_first: dict[Expr, Expr]  # the new values that the ions have seen, by their variables
    slopes: dict[str, Expr]  # of the states that stepped on their own
    driven_chains: list[list[str]]  # those that depend on other states
    buffers: dict[str, dict[str, Expr]]  # of each ion that has any: their new values at its old concentration


def advance_states(equations: Equations, rule: Rule) -> Advanced:
    """One step at fixed v.

    A gate's rate is linear in itself. Gates that feed one another form a Markov chain and take a joint backward Euler
    step, which keeps their sum. Concentrations come last and see the new gates, so that the currents are computed
    once. A concentration moves together with its buffers.
    """
    rates = equations.rates
    slopes = {name: derivative(rate, name) for name, rate in rates.items()}
    gates = [name for name in rates if name not in slopes[name].names and slopes[name] is not ZERO]

    new: dict[str, Expr] = {}
    chained: set[str] = set()
    driven_chains = []
    for chain in _chains(rates, gates, rule.chains):
        if len(chain) > 1:
            is_driven = any(rates[name].names & rates.keys() - set(chain) for name in chain)
            driven_chains += [chain] * is_driven
            advance_chain = second_order_chain if rule.is_of_second_order and not is_driven else _advance_chain
            new |= advance_chain(rates, chain)
            chained.update(chain)
            continue
        (gate,) = chain
        if any(_is_buffer_of(gate, other, rates) for other in gates if other != gate):
            gates.remove(gate)  # an ion, although it is linear in itself
        else:
            (source,) = substitute([rates[gate]], {variable(gate): ZERO})
            new[gate] = rule.gate(variable(gate), source, slopes[gate])

    # A state that depends on no other can move now too.
    for name, rate in rates.items():
        if name not in new and rate.names & rates.keys() <= {name}:
            new[name] = variable(name) + rule.change(rate, slopes[name])

    moved_first = {variable(name): value for name, value in new.items()}
    buffers_of = {}
    for name in [name for name in rates if name not in new]:
        if buffers := {gate: new[gate] for gate in gates if _is_buffer_of(name, gate, rates)}:
            buffers_of[name] = buffers
            new |= advance_buffered(name, rates, buffers, moved_first)
        else:
            rate, slopes[name] = substitute([rates[name], slopes[name]], moved_first)
            new[name] = variable(name) + rule.change(rate, slopes[name])

    in_company = chained.union(buffers_of, *buffers_of.values())
    on_their_own = {name: slope for name, slope in slopes.items() if name not in in_company}
    return Advanced(new, moved_first, on_their_own, driven_chains, buffers_of)


def explicit_step(equations: Equations) -> dict[str, Expr]:
    """The new states, and v moved by the stimulus and the current of the new gates. Any blow-up turns v into NaN."""
    advanced = advance_states(equations, Rule(_rush_larsen, _damped_change))
    (v_rate,) = substitute([equations.v_rate], advanced.moved_first)
    v = V + STEP * (v_rate + STIMULUS)
    return {"v": guarded(v, v, advanced.states), **advanced.states}


def delayed_step(equations: Equations) -> dict[str, Expr]:
    """`explicit_step` for a cell whose clock loses the fraction `delay` of the step, as in a thickened front."""
    outputs = explicit_step(equations)
    delay = variable("delay")
    return dict(zip(outputs, substitute(list(outputs.values()), {STEP: STEP * (1 - delay)}))) | {"delay": delay}


def backward_step(equations: Equations) -> dict[str, Expr]:
    """What the implicit schemes do to a cell on its own, with one Newton iteration for v."""
    advanced = advance_states(equations, Rule(_backward_euler, _damped_change))
    (v_rate,) = substitute([equations.v_rate], advanced.moved_first)
    v = V + _damped_change(v_rate + STIMULUS, derivative(equations.v_rate, "v"))
    return {"v": guarded(v, v, advanced.states), **advanced.states}


def implicit_states(equations: Equations) -> dict[str, Expr]:
    return advance_states(equations, Rule(_backward_euler, _damped_change)).states


def linearisation(equations: Equations, with_states: bool) -> dict[str, Expr]:
    """`rate k` and `slope k m` for the unknowns v (0) and, if wanted, the states (1, 2, ...)."""
    rates = {"v": equations.v_rate + STIMULUS}
    if with_states:
        rates |= equations.rates
    outputs = {f"rate {k}": rate for k, rate in enumerate(rates.values())}
    for k, rate in enumerate(rates.values()):
        outputs |= {f"slope {k} {m}": derivative(rate, name) for m, name in enumerate(rates)}
    return outputs


def guarded(value: Expr, v: Expr, states: dict[str, Expr]) -> Expr:
    """The value, or NaN if v or a state has blown up."""
    v_is_bounded = is_below(abs(v), VOLTAGE_LIMIT)
    states_are_bounded = is_below(abs(sum(states.values(), ZERO)), STATE_LIMIT)
    return select(v_is_bounded * states_are_bounded, value, math.nan)


def _rush_larsen(gate: Expr, source: Expr, slope: Expr) -> Expr:
    """y exp(z) + step source (exp(z) - 1) / z, with z = step slope."""
    z = STEP * slope
    decay = apply("exp", z)
    mean_decay = select(is_below(abs(z), _SERIES_BELOW), 1 + 0.5 * z, (decay - 1) / z)
    return gate * decay + STEP * source * mean_decay


def _backward_euler(gate: Expr, source: Expr, slope: Expr) -> Expr:
    """(y + step source) / (1 - z), as two terms whose factors can be tabulated."""
    z = STEP * slope
    return gate / (1 - z) + STEP * source / (1 - z)


def damping_of(slope: Expr) -> Expr:
    """min(df/dy, 0)."""
    return select(is_below(slope, 0), slope, 0)


def _damped_change(rate: Expr, slope: Expr) -> Expr:
    """step f / (1 - step min(df/dy, 0)): implicit where the state damps itself, and else explicit."""
    return STEP * rate / (1 - STEP * damping_of(slope))


def _is_buffer_of(ion: str, gate: str, rates: dict[str, Expr]) -> bool:
    """Whether the gate binds the ion: its rate depends on the ion, and is itself a term of the ion's rate."""
    return ion in rates[gate].names and _without_unit(rates[gate])[0] in walk([rates[ion]])


def _without_unit(rate: Expr) -> tuple[Expr, Expr]:
    """The rate as the file has it, and the factor that has made it one per ms."""
    if rate.operation == "mul" and rate.arguments[1].operation == "constant":
        return rate.arguments[0], rate.arguments[1]
    return rate, ONE


def advance_buffered(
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
    rate, slope, *couplings = substitute([rate, *slopes], moved_already | mean_rates)
    for coupling, mean_rate in zip(couplings, mean_rates.values()):
        slope += coupling * derivative(mean_rate, ion)
    change = _damped_change(rate, slope)

    followed = {name: moved + derivative(moved, ion) * change for name, moved in buffers.items()}
    return {ion: variable(ion) + change, **followed}


def _chains(rates: dict[str, Expr], gates: list[str], connection: str) -> list[list[str]]:
    """The gates in connected sets, where one feeds another if it enters the other's rate as a linear term."""
    feeds = np.zeros((len(gates), len(gates)), bool)
    for i, target in enumerate(gates):
        for j, source in enumerate(gates):
            if source in rates[target].names:
                feeds[i, j] = not derivative(rates[target], source).names & {source, target}
    count, chain_of_gate = connected_components(feeds, directed=connection == "strong", connection=connection)
    return [[gates[k] for k in np.flatnonzero(chain_of_gate == chain)] for chain in range(count)]


def _advance_chain(rates: dict[str, Expr], chain: list[str]) -> dict[str, Expr]:
    """Backward Euler: (I - step J) change = step rate."""
    changes = _solve_chain(rates, chain, STEP, [STEP * rates[name] for name in chain])
    return {name: variable(name) + change for name, change in zip(chain, changes)}


def second_order_chain(rates: dict[str, Expr], chain: list[str]) -> dict[str, Expr]:
    """The L-stable SDIRK rule with two stages. Both have the matrix I - gamma step J, and share its elimination."""
    first = _solve_chain(rates, chain, _GAMMA * STEP, [STEP * rates[name] for name in chain])
    second = _solve_chain(rates, chain, _GAMMA * STEP, first)
    return {name: variable(name) + _GAMMA * a + (1 - _GAMMA) * b for name, a, b in zip(chain, first, second)}


def _solve_chain(rates: dict[str, Expr], chain: list[str], step: Expr, right: list[Expr]) -> list[Expr]:
    """x, for (I - step J) x = right."""
    augmented = []
    for target, entry in zip(chain, right):
        row = [(ONE if source == target else ZERO) - step * derivative(rates[target], source) for source in chain]
        augmented.append([*row, entry])
    return _solve(augmented)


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
