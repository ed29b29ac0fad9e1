"""The diffusion of a step of any number of ticks, on the whole interface or on a window of it.

Each jump x obeys dx/dt = r + d, with the cell's own rate r and the diffusion rate d, where J^T m d = load - A u.
A step of k ticks, and of length h, after one of k' ticks, takes for the mean of d

    theta d(end) + (1 - theta) (the last step's mean),     theta = (k + k') / (2 k + k' - 1).

That is backward Euler for one tick, and tends to BDF2 for many. To second order in h it equals k steps of the plain
scheme, so a front keeps that scheme's speed. With the weight c = tick / (theta h), the change of the potentials solves

    (tick A + c M) change = J^T m [c (h r + (1 - theta) h last mean) + tick d(start)] + imbalance + payback.

The solve may be rough. Its residual is charge that has not arrived, which the next step pays back, so that fronts do
not lag. The *imbalance* is by how much tick (load - A u) then differs from tick J^T m d.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from gpu_bddc.ionic.expression import STEP, TIME, Expr, V, is_below, larger, select, variable
from gpu_bddc.ionic.program import Program, instructions_for
from gpu_bddc.linalg import ConvergenceLogger, Executor, LinOp
from gpu_bddc.linalg.backend import Array
from gpu_bddc.linalg.indexing import padded_length
from gpu_bddc.linalg.pencil import PencilSolver

from ..jumps import JumpOperators, Jumps

ROWS = ("v", "ionic", "mean", "rate", "trend", "slope", "last step", "load", "change", "indicator", "rise", "peaked")
"""For each jump: x; h r; the mean of d, its last value and that one's rate of change; the mean of dx/dt, and h; what
the solve is given and what it finds; and the three of `indicators`.
"""

_VOLTAGE_SCALE = 20.0  # mV, as for the tiles of tissue
_EXCITED = 50.0  # mV above the rest
_THETA = TIME  # a program takes two numbers
_NEVER = 1e30  # ms: the length of a step before the first

import os
_OF_THE_CHANGE = float(os.environ.get("OTC", 0.2))  # per mV of accuracy: the fraction of the right-hand side that a solve may leave
_NEGLIGIBLE_RATE = float(os.environ.get("NR", 4e-3))  # per ms: this times the accuracy is a diffusion rate that it may always leave
_AFTER_A_NEW_LOAD = 1e-3  # of the first of these, since an electrode's load dwarfs what the membranes add
_HISTORY = int(os.environ.get("HIST", 6))  # vectors


class Rules(NamedTuple):
    """What the whole interface and its windows have in common. `accuracy` is in mV, and the next two in v's unit."""

    tick: float
    accuracy: float
    millivolt: float
    rest: float
    projects: bool
    most_iterations: int
    log: ConvergenceLogger


def theta_of(ticks: int, last_ticks: int) -> float:
    return (ticks + last_ticks) / (2 * ticks + last_ticks - 1)


def _before_the_solve(tick: float) -> dict[str, Expr]:
    explicit = variable("ionic") + (1 - _THETA) * STEP * variable("mean")
    return {"load": tick * (explicit / (_THETA * STEP) + variable("rate"))}


def indicators(millivolt: float, rest: float) -> dict[str, Expr]:
    """After a `change`. The error indicator is |v''| + v'^2 / 20 mV. The rise is v' in an upstroke, and else 0.

    A cell that has peaked may rise again, from its notch to its dome, but that is no front.
    """
    v = V + variable("change")
    slope = variable("change") / STEP
    bend = 2 * abs(slope - variable("slope")) / (STEP + variable("last step"))
    peaked = select(is_below(v, rest + _EXCITED * millivolt), 0, select(is_below(slope, 0), 1, variable("peaked")))
    return {
        "v": v,
        "slope": slope,
        "last step": STEP,
        "indicator": bend + slope * slope / (_VOLTAGE_SCALE * millivolt),
        "rise": select(peaked, 0, larger(slope, 0)),
        "peaked": peaked,
    }


def _after_the_solve() -> dict[str, Expr]:
    mean = (variable("change") - variable("ionic")) / STEP
    rate = (mean - (1 - _THETA) * variable("mean")) / _THETA
    return {"mean": mean, "rate": rate, "trend": (rate - variable("rate")) / STEP}


@cache
def programs(executor: Executor, tick: float, millivolt: float, rest: float) -> list[Callable[..., None]]:
    """For before a solve, and for after it."""
    both = _before_the_solve(tick), _after_the_solve() | indicators(millivolt, rest)
    return [executor.kernels.compile_program(Program(instructions_for(each, [*each.values()], ROWS))) for each in both]


def clear(data: Array) -> None:
    """Rows (ROWS, n) with no memory of earlier steps."""
    data.fill(0.0)
    data[ROWS.index("last step")].fill(_NEVER)


class Diffusion:
    """`matrix` is tick A + M. `rows` are (jumps,), and `at_sites` their first entries. Collective."""

    def __init__(
        self,
        matrix: LinOp,
        jumps: Jumps,
        operators: JumpOperators,
        preconditioner_for: Callable[[float], LinOp],
        rules: Rules,
    ) -> None:
        self.space = space = matrix.space
        self._matrix = matrix
        self._operators = operators
        self._rules = rules
        self._executor = executor = space.executor
        self._kernels = executor.kernels
        self._as_graph = self._kernels.graph_cache()

        self._data = executor.zeros(len(ROWS), padded_length(jumps.size))
        self.rows = {name: row[: jumps.size] for name, row in zip(ROWS, self._data)}
        self.at_sites = {name: row[: jumps.sites] for name, row in self.rows.items()}
        self._before, self._after = programs(executor, rules.tick, rules.millivolt, rules.rest)
        self._no_table = executor.zeros(1, 0)

        self._solver = PencilSolver(space, self._pencil, self.mass, preconditioner_for, _HISTORY * rules.projects)
        self.change, self.imbalance, self._b, self._product = executor.zeros(4, space.size)
        self._jumps = executor.zeros(jumps.size)
        self._zeros = executor.zeros(jumps.sites)
        self._largest = executor.zeros(2)

        self._jumps[: jumps.sites].fill(rules.tick * _NEGLIGIBLE_RATE * rules.accuracy * rules.millivolt)
        operators.charge(self._jumps, self._b)
        self._least_target = space.norm(self._b)
        self.restart()

    def restart(self) -> None:
        """With no memory of earlier steps. The caller then sets v, and may set the `imbalance`."""
        clear(self._data)
        self.imbalance.fill(0.0)
        self._last_weight = np.inf
        self.last_ticks = 1

    def forget_solutions(self) -> None:
        self._solver.forget()

    def mass(self, x: Array, y: Array) -> None:
        self._operators.across(x, self._jumps)
        self._operators.charge(self._jumps, y)

    def _pencil(self, x: Array, y: Array, weight: float) -> None:
        """x and y are arrays that live as long as this does."""
        self._as_graph((id(x), id(y)), partial(self._matrix.apply_in_capture, x, y))
        if weight != 1:
            self._as_graph(id(x), partial(self.mass, x, self._product))
            self._kernels.axpby(weight - 1, self._product, 1.0, y)

    def step(self, ticks: int, guess: Array | None = None, has_new_load: bool = False) -> None:
        """From the row `ionic`, find the `change` of the potentials, of which a `guess` may be known."""
        rules = self._rules
        step = ticks * rules.tick
        theta = theta_of(ticks, self.last_ticks)
        weight = 1 / (theta * ticks)

        self._before(self._data, self._no_table, step, theta, 1)
        self._operators.charge(self.rows["load"], self._b)
        scale = self.space.norm(self._b) if self._last_weight < np.inf else self.space.norm(self.imbalance) + self.space.norm(self._b)
        self._kernels.axpby(1.0, self.imbalance, 1.0, self._b)
        self._kernels.axpby(-min(weight / self._last_weight, 1), self._solver.residual, 0.0, self.imbalance)
        self._kernels.axpby(-1.0, self.imbalance, 1.0, self._b)
        fraction = _OF_THE_CHANGE * rules.accuracy * (_AFTER_A_NEW_LOAD if has_new_load else 1)
        fraction *= weight ** -float(os.environ.get("PW", 0.5))
        target = max(fraction * scale, self._least_target)
        if guess is not None:
            self._pencil(guess, self.change, weight)
            self._kernels.axpby(-1.0, self.change, 1.0, self._b)

        rules.log.on_solve(self._solver.solve(self._b, self.change, weight, target, rules.most_iterations))
        if guess is not None:
            self._kernels.axpby(1.0, guess, 1.0, self.change)
        self._kernels.axpby(1.0, self._solver.residual, 1.0, self.imbalance)
        self._last_weight = weight
        self._operators.across(self.change, self.rows["change"])
        self._after(self._data, self._no_table, step, theta, 1)
        self.last_ticks = ticks

    def largest(self) -> np.ndarray:
        """Of the sites' `indicator` and `rise`, on all ranks."""
        for number, name in enumerate(("indicator", "rise")):
            self._kernels.max_distance(self.at_sites[name], self._zeros, self._largest[number:])
        return self.space.comm.max_array(self._executor.to_host(self._largest))
