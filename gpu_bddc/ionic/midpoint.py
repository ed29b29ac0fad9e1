"""The step of a tile's cells, as expressions. It is of second order, so that it can be long.

The states move from the middle of the last step to the middle of this one. So v, at the step's start, lies half way
along theirs, and they lie half way along v's. gpu_bddc.linalg.tiles has the rows.
"""

from .expression import STEP, STIMULUS, TIME, Expr, V, derivative, is_below, select, substitute, variable
from .model import Equations
from .updates import Rule, advance_buffered, advance_states, damping_of, guarded

_FASTEST_GROWTH = 1  # e-foldings in a step, beyond which the rational form of the exponential is of no use


def tile_step(equations: Equations) -> dict[str, Expr]:
    """The new states, and the line on which v then moves. Any blow-up turns its slope into NaN."""
    states, seen_by_v = _midpoint_states(equations)
    of_v = substitute([equations.v_rate, derivative(equations.v_rate, "v")], seen_by_v)
    v_rate, v_slope, *values = substitute([*of_v, *states.values()], {STEP: variable("state step")})
    states = dict(zip(states, values))

    # The mean of dv/dt over the step, as that changes with v
    mean_rate = (v_rate + STIMULUS + variable("inflow")) * _mean_decay(variable("tile step") * v_slope)
    slope = guarded(mean_rate, V, states)
    return {"slope": slope, "base": V - slope * TIME, "old slope": variable("slope"), **states}


def _midpoint_states(equations: Equations) -> tuple[dict[str, Expr], dict[Expr, Expr]]:
    """The new states, and the values that dv/dt takes for them: new gates, and ions at the middle, which is computed.

    A first step predicts them all. A state that depends on others then steps again, with those at their middle.
    """
    rates = equations.rates
    predicted = advance_states(equations, _RULE)
    middle = {variable(name): 0.5 * (variable(name) + value) for name, value in predicted.states.items()}

    states = dict(predicted.states)
    for name, slope in predicted.slopes.items():
        if rates[name].names & rates.keys() - {name}:
            # The rate with the others at their middle and this one at its start, to first order in this one.
            # The order is the same for any slope. Growth is left out, since at a switch it lasts far less than a step.
            damping = damping_of(slope)
            (rate,) = substitute([rates[name]], middle)
            rate -= damping * (middle[variable(name)] - variable(name))
            states[name] = variable(name) + _change(rate, damping)

    for ion, buffers in predicted.buffers.items():
        others = {state: value for state, value in middle.items() if state.value not in (ion, *buffers)}
        states |= advance_buffered(ion, rates, buffers, others)
    return states, middle | {state: states[state.value] for state in predicted.moved_first}


def _change(rate: Expr, slope: Expr) -> Expr:
    """Rush and Larsen's, with no exponential, and no table for each length of step."""
    return STEP * _mean_decay(STEP * slope) * rate


def _gate_step(gate: Expr, source: Expr, slope: Expr) -> Expr:
    return gate + _change(source + slope * gate, slope)


def _mean_decay(z: Expr) -> Expr:
    """(exp(z) - 1) / z, with 1 / exp(-z) cut off after the fourth power. That decays for any z < 0."""
    z = select(is_below(z, _FASTEST_GROWTH), z, _FASTEST_GROWTH)
    series = 1 - z * (1 / 2 - z * (1 / 6 - z * (1 / 24)))
    return series / (1 - z * series)


# A chain's step is of first order, so it takes only gates that feed each other both ways.
_RULE = Rule(_gate_step, _change, chains="strong")
