"""The step of a tile's cells, as expressions. It is of second order and controls its error, so that it can be long.

The states move from the middle of the last step to the middle of this one. So v, at the step's start, lies half way
along theirs, and they lie half way along v's. gpu_bddc.linalg.tiles has the rows.

One pass of the program tries a substep of that way, which at first is all of it. The difference between a predictor
and a corrector estimates each state's error. If that is too large, the states stay, and the next pass tries less.
The estimate also becomes an error indicator, so the tile's next step is short enough to need one pass only.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..linalg.fronts import CLOCK_ROWS
from .expression import (
    AGE,
    ONE,
    STEP,
    STIMULUS,
    ZERO,
    Expr,
    V,
    derivative,
    is_below,
    larger,
    select,
    substitute,
    variable,
    with_capped_exponents,
)
from .model import Equations
from .narrowing import in_range
from .program import evaluate
from .updates import Rule, advance_buffered, advance_states, damping_of, guarded, second_order_chain

_MOST_EXPONENT = 300
_FASTEST_GROWTH = 1  # e-foldings in a step, beyond which the rational form of the exponential is of no use

_FAST = 0.1  # ms: the time constant of a gate that gets two more columns in the table
_USUAL_VOLTAGES = np.linspace(-90, 30, 25)

_OF_MAGNITUDE = 0.1  # a state's error counts against its range in a beat, plus this part of its value
_MARGIN = 4  # times the accuracy: a tile's next step is shortened by then, and a substep beyond it is taken back
_MOST_ERROR_IN_A_TICK = 0.1  # of a range. The accuracy governs only what longer steps add.
_MOST_SUBSTEPS_IN_A_TICK = 16


class ErrorControl(NamedTuple):
    """In ms, and in the unit of v. An error of a state's whole range counts as one of `whole_range` in v."""

    tick: float
    accuracy: float
    whole_range: float


_TICK, _ACCURACY, _WHOLE_RANGE = map(variable, ErrorControl._fields)

# A pass in float32 that leaves its range gives up: it only makes the indicator negative, which asks for an exact pass.
_MAY_GIVE_UP = variable("may give up")
_INDICATOR = variable("state indicator")
IN_AN_EXACT_PASS = {_MAY_GIVE_UP: ZERO, _INDICATOR: select(is_below(_INDICATOR, 0), -1 - _INDICATOR, _INDICATOR)}


def controls_of(states: Iterable[str]) -> list[str]:
    """The names of the numbers that the program is given when it runs."""
    return [*ErrorControl._fields, _MAY_GIVE_UP.value, *map(_range_of, states)]


def _range_of(state: str) -> str:
    return f"range of {state}"


def tile_step(equations: Equations, is_thickened: bool = False, is_mixed: bool = False) -> dict[str, Expr]:
    """One pass. The last finds the line on which v then moves, and any blow-up turns its slope into NaN.

    In a thickened front the cell has a clock of its own, and the rows of gpu_bddc.linalg.fronts.
    """
    delay, factor, drift = map(variable, CLOCK_ROWS) if is_thickened else (ZERO, ONE, ZERO)
    clock = 1 - delay
    states, predicted, of_v = _midpoint_states(equations)
    expressions = [_error(states, predicted), *of_v, *states.values()]
    expressions = with_capped_exponents(expressions, _MOST_EXPONENT)
    error, v_rate, v_slope, through_gates, *values = substitute(expressions, {STEP: clock * variable("substep")})
    states = dict(zip(states, values))

    # The mean of dv/dt over the step, as that changes with v
    v = variable("base") + variable("slope") * AGE
    rate = clock * (v_rate + v_slope * (v - V) + STIMULUS) + factor * variable("diffusion rate") + drift
    mean_rate = guarded(rate * _mean_decay(clock * variable("tile step") * (v_slope + through_gates)), V, states)

    is_in_range = in_range(equations.all_rates, [error, mean_rate]) if is_mixed else ONE
    is_taken, progress = _judged(error, select(is_in_range, ZERO, select(variable("time left"), _MAY_GIVE_UP, ZERO)))
    is_last = select(progress["time left"], ZERO, is_taken)
    turn = select(is_last, mean_rate - variable("slope"), ZERO)

    # The next substep has the v of its middle, on the old line.
    to_middle = (variable("tile step") + progress["substep"]) / 2 - progress["time left"]
    return {
        "v": select(progress["time left"], v + variable("slope") * to_middle, V),
        **progress,
        "slope": variable("slope") + turn,
        "base": variable("base") - turn * AGE,
        "area": variable("area") + turn * (AGE * AGE / 2),
        **{name: select(is_taken, value, variable(name)) for name, value in states.items()},
    }


def _error(states: dict[str, Expr], predicted: dict[str, Expr]) -> Expr:
    """In mV. A gate or a chain that depends on v alone has none of its own: the error of v bounds its error."""
    fractions = (
        abs(value - predicted[name]) / (variable(_range_of(name)) + _OF_MAGNITUDE * abs(variable(name)))
        for name, value in states.items()
        if value is not predicted[name]
    )
    return _WHOLE_RANGE * sum(fractions, ZERO)


def _judged(error: Expr, gives_up: Expr) -> tuple[Expr, dict[str, Expr]]:
    """Whether the substep is taken, and the rows that say how the states go on. NaN is below nothing."""
    substep = variable("substep")
    left = variable("time left")
    is_a_tick = is_below(substep, 1.25 * _TICK)
    allowed = select(is_a_tick, _MOST_ERROR_IN_A_TICK * _WHOLE_RANGE, _MARGIN * _ACCURACY)
    is_good = select(is_below(substep, _TICK / _MOST_SUBSTEPS_IN_A_TICK), 1, is_below(error, allowed))
    is_taken = select(gives_up, ZERO, select(left, is_good, ZERO))

    left = select(is_taken, select(is_below(error, math.inf), left - substep, ZERO), left)
    factor = select(is_good, select(is_below(4 * error, allowed), 2, 1), 0.25)
    next_substep = select(is_below(1.25 * factor * substep, left), factor * substep, left)  # which leaves no sliver
    indicator = select(is_taken, larger(2 * error / (substep * substep), _INDICATOR), _INDICATOR)
    return is_taken, {
        "time left": left,
        "substep": select(gives_up, substep, next_substep),
        "state indicator": select(gives_up, -1 - _INDICATOR, indicator),
    }


def _midpoint_states(equations: Equations) -> tuple[dict[str, Expr], dict[str, Expr], list[Expr]]:
    """The new states, the predicted ones, and `_v_rate` with the new gates and with the ions at their middle.

    A first step predicts them all. A state whose rate is not linear in itself alone then steps again, with the others
    at their middle. An ion with buffers takes a linearly implicit step, of first order: the set-up's trials bound that.
    """
    rates = equations.rates
    predicted = advance_states(equations, _RULE)
    middle = {variable(name): 0.5 * (variable(name) + value) for name, value in predicted.states.items()}

    def middle_without(own: Iterable[str]) -> dict[Expr, Expr]:
        return {state: value for state, value in middle.items() if state.value not in own}

    states = dict(predicted.states)
    for name, slope in predicted.slopes.items():
        if rates[name].names & rates.keys() - {name} or name in slope.names:
            # The rate with the others at their middle and this one at its start, to first order in this one.
            # The order is the same for any slope. Growth is left out, since at a switch it lasts far less than a step.
            damping = damping_of(slope)
            (rate,) = substitute([rates[name]], middle)
            rate -= damping * (middle[variable(name)] - variable(name))
            states[name] = variable(name) + _change(rate, damping)

    for chain in predicted.driven_chains:
        moved = second_order_chain(rates, chain)
        states |= dict(zip(moved, substitute(list(moved.values()), middle_without(chain))))
    for ion, buffers in predicted.buffers.items():
        states |= advance_buffered(ion, rates, buffers, middle_without([ion, *buffers]))

    seen_by_v = middle | {state: states[state.value] for state in predicted.moved_first}
    gates = {name: slope for name, slope in predicted.slopes.items() if states[name] is predicted.states[name]}
    return states, predicted.states, _v_rate(equations, seen_by_v, gates)


def _v_rate(equations: Equations, seen: dict[Expr, Expr], gates: dict[str, Expr]) -> list[Expr]:
    """dv/dt; its derivative by v; and what the fastest of the `gates` add to that. The gates come with their slopes.

    A gate that is much faster than the step ends at its steady state for v, and so half a step too early. That would be
    an error of first order, which slow fronts feel. For the time that it lags, its change is carried on; or, if it is
    fast enough to drive an upstroke, it follows the new v.
    """
    seen = dict(seen)
    responses = {}
    for name, slope in gates.items():
        gate = variable(name)
        mean_decay, lag = _mean_decay(STEP * slope), _lag(STEP * slope)
        if _is_fast(slope):
            (source,) = substitute([equations.rates[name]], {gate: ZERO})
            by_v = derivative(source, "v") + derivative(slope, "v") * seen[gate]
            responses[name] = lag * (STEP * mean_decay) * by_v
        else:
            seen[gate] += (seen[gate] - gate) * (lag * 0.5)

    rate = equations.v_rate
    v_rate, v_slope, *by_gates = substitute([rate, *(derivative(rate, name) for name in ("v", *responses))], seen)
    return [v_rate, v_slope, sum((a * b for a, b in zip(by_gates, responses.values())), ZERO)]


def _is_fast(slope: Expr) -> bool:
    return slope.names <= {"v"} and bool((evaluate([slope], _USUAL_VOLTAGES) < -1 / _FAST).any())


def _change(rate: Expr, slope: Expr) -> Expr:
    """Rush and Larsen's, with no exponential, and no table for each length of step."""
    return STEP * _mean_decay(STEP * slope) * rate


def _gate_step(gate: Expr, source: Expr, slope: Expr) -> Expr:
    return gate + _change(source + slope * gate, slope)


def _mean_decay(z: Expr) -> Expr:
    """(exp(z) - 1) / z, with 1 / exp(-z) cut off after the fourth power. That decays for any z < 0."""
    z, _, series = _series(z)
    return series / (1 - z * series)


def _lag(z: Expr) -> Expr:
    """In half steps, of a gate that decays so while its steady state moves evenly: about 2 / z - coth(z / 2)."""
    _, inner, series = _series(z)
    return 1 - 2 * inner / series


def _series(z: Expr) -> tuple[Expr, Expr, Expr]:
    """The bounded z, and the T and S of exp(-z) = 1 - z S, with S = 1 - z T."""
    z = select(is_below(z, _FASTEST_GROWTH), z, _FASTEST_GROWTH)
    inner = 1 / 2 - z * (1 / 6 - z * (1 / 24))
    return z, inner, 1 - z * inner


# A chain's step is costly, so it takes only gates that feed each other both ways.
_RULE = Rule(_gate_step, _change, chains="strong", is_of_second_order=True)
