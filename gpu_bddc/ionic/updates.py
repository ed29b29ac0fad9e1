"""Time steps of a cell model, as expressions."""

import math

import numpy as np
from scipy.sparse.csgraph import connected_components

from .expression import ONE, STEP, STIMULUS, ZERO, Expr, V, apply, derivative, substitute, variable
from .model import Equations

VOLTAGE_LIMIT = 2000.0
"""In mV. Beyond it the integration has blown up."""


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
            new[chain[0]] = _advance_gate(chain[0], rates[chain[0]], slopes[chain[0]], implicit)
    new |= {n: _advance_other(n, rates[n]) for n in rates if n not in new and rates[n].names & rates.keys() <= {n}}
    later = [name for name in rates if name not in new]
    stepped = [equations.v_rate, *(_advance_other(name, rates[name]) for name in later)]
    v_rate, *others = substitute(stepped, {variable(name): value for name, value in new.items()})
    return new | dict(zip(later, others)), v_rate


def explicit_step(equations: Equations) -> dict[str, Expr]:
    """The new states, and v moved by the ionic current and the stimulus. Any blow-up turns v into NaN."""
    states, v_rate = advance_states(equations, implicit=False)
    return {"v": _guarded(V + STEP * (v_rate + STIMULUS), states), **states}


def implicit_states(equations: Equations) -> dict[str, Expr]:
    return advance_states(equations, implicit=True)[0]


def linearisation(equations: Equations, with_states: bool) -> dict[str, Expr]:
    """`rate k` and `slope k l` for the unknowns v (0) and, if wanted, the states (1, 2, ...)."""
    unknowns = {"v": equations.v_rate + STIMULUS, **(equations.rates if with_states else {})}
    outputs = {f"rate {k}": rate for k, rate in enumerate(unknowns.values())}
    for k, rate in enumerate(unknowns.values()):
        outputs |= {f"slope {k} {m}": derivative(rate, name) for m, name in enumerate(unknowns)}
    return outputs


def _guarded(v: Expr, states: dict[str, Expr]) -> Expr:
    states_finite = apply("less", apply("fabs", sum(states.values(), ZERO)), 1e100)
    return apply("select", apply("less", apply("fabs", v), VOLTAGE_LIMIT) * states_finite, v, math.nan)


def _advance_gate(name: str, rate: Expr, slope: Expr, implicit: bool) -> Expr:
    gate, z = variable(name), STEP * slope
    (source,) = substitute([rate], {gate: ZERO})
    if implicit:
        return gate / (1 - z) + STEP * source / (1 - z)
    decay = apply("exp", z)
    return gate * decay + STEP * source * apply(
        "select", apply("less", apply("fabs", z), 1e-5), 1 + 0.5 * z, (decay - 1) / z
    )


def _advance_other(name: str, rate: Expr) -> Expr:
    slope = derivative(rate, name)
    return variable(name) + STEP * rate / (1 - STEP * apply("select", apply("less", slope, 0), slope, 0))


def _chains(rates: dict[str, Expr], gates: list[str]) -> list[list[str]]:
    feeds = np.zeros((len(gates), len(gates)), bool)
    for i, target in enumerate(gates):
        for j, source in enumerate(gates):
            if source in rates[target].names:
                feeds[i, j] = not derivative(rates[target], source).names & {source, target}
    count, chain = connected_components(feeds, directed=False)
    return [[gate for gate, c in zip(gates, chain) if c == number] for number in range(count)]


def _advance_chain(rates: dict[str, Expr], chain: list[str]) -> dict[str, Expr]:
    """Solve (I - step J) change = step rate by elimination. The matrix is diagonally dominant, so needs no pivots."""
    rows = [
        [*((ONE if a == b else ZERO) - STEP * derivative(rates[a], b) for b in chain), STEP * rates[a]] for a in chain
    ]
    for k in range(len(chain)):
        rows[k] = [entry / rows[k][k] for entry in rows[k]]
        for row in rows[k + 1 :]:
            row[k + 1 :] = [entry - row[k] * above for entry, above in zip(row[k + 1 :], rows[k][k + 1 :])]
    changes: list[Expr] = []
    for k, row in reversed(list(enumerate(rows))):
        changes.insert(0, row[-1] - sum((entry * change for entry, change in zip(row[k + 1 :], changes)), ZERO))
    return {name: variable(name) + change for name, change in zip(chain, changes)}
