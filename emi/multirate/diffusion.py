"""The diffusion of a step of any number of ticks, on the whole interface or on a window of it.

Each jump x obeys dx/dt = r + d, with the cell's own rate r and the diffusion rate d, where J^T m d = load - A u.
A step of k ticks, and of length h, takes for the mean of d

    theta d(end) + (1 - theta) (the mean over the k' ticks before),     theta = (k + k') / (2 k + k' - 1).

To second order in h that equals k steps of the plain scheme, so a front keeps that scheme's speed. A short step has
k' = 1: it is backward Euler for one tick, and tends to the trapezoidal rule. A longer one would let stiff modes ring,
so its k' is the last step, which tends to BDF2. With the weight c = tick / (theta h), the potentials change by

    (tick A + c M) change = J^T m [c h (r + (1 - theta) mean before) + tick d(start)] + imbalance + payback.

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
from gpu_bddc.linalg.linop import Projector
from gpu_bddc.linalg.pencil import Goal, Pencil, PencilSolver

from ..jumps import JumpOperators, Jumps

ROWS = (
    *("v", "ionic", "mean", "rate", "trend", "slope", "last step", "load", "change"),
    *("indicator", "rise", "smooth slope", "smooth indicator", "off the trend"),
)
"""For each jump: x; h r; the mean of d, its last value and that one's rate of change; the mean of dx/dt, and h; what
the solve is given and what it finds; four more of `indicators`; and what `Largest` says.
"""

_VOLTAGE_SCALE = 20.0  # mV, as for the tiles of tissue
_EXCITED = 50.0  # mV above the rest
_CREEPING = 8.0  # mV/ms
_THETA = TIME  # a program takes two numbers
_NEVER = 1e30  # ms: the length of a step before the first

_MOST_TRAPEZOIDAL = 8  # ticks
_HISTORY = 6  # vectors: twice as many save under 2% of the iterations

# Of the accuracy: by how much a solve's last iteration may move v.
# A long step's error lasts for milliseconds, and moves the APD.
_LAST_UPDATE_OF_A_SHORT_STEP = 0.4
_LAST_UPDATE_OF_A_LONG_STEP = 0.15
_LEAST_FACTOR = 0.6  # of CG, as on well-shaped elements
_OF_THE_CHANGE = 0.12  # per mV: where v changes less than the inverse of this in a step, those shrink with it
_FINEST = 0.05  # but to no less than this part
_NEGLIGIBLE_RATE = 4e-3  # per ms: this times the accuracy is a diffusion rate that needs no iteration
_OF_A_NEW_LOAD = 1e-5  # the residual that its solve may leave, since u_e must be right at once
_MOST_PAYBACK = 4  # times the residual, where a short step follows a long one


class Rules(NamedTuple):
    """What the whole interface and its windows have in common. `accuracy` is in mV, and the next two in v's unit."""

    tick: float
    accuracy: float
    millivolt: float
    rest: float
    memory: float  # ms: see `indicators`
    projects: bool
    most_iterations: int
    log: ConvergenceLogger


class Largest(NamedTuple):
    """Of the sites on all ranks."""

    indicator: float
    rise: float
    off_the_mean: float  # what the last solve has added to v, beyond the mean diffusion rate before it
    off_the_trend: float  # the same, beyond the rate and its trend
    slope: float


def _before_the_solve(tick: float) -> dict[str, Expr]:
    explicit = variable("ionic") + (1 - _THETA) * STEP * variable("mean")
    return {"load": tick * (explicit / (_THETA * STEP) + variable("rate"))}


def excited_above(rest: float, millivolt: float) -> float:
    return rest + _EXCITED * millivolt


def indicators(millivolt: float, rest: float, memory: float) -> dict[str, Expr]:
    """After a `change`. The error indicator is |v''| + v'^2 / 20 mV. The rise is v' in an upstroke, and else 0.

    An excited cell may creep up to its peak or its dome, but that is no front. Over a few ticks, a rough solve looks
    like a bend. So the smooth slope and its indicator forget only in `memory` ms.
    """
    v = V + variable("change")
    slope = variable("change") / STEP
    bend = 2 * abs(slope - variable("slope")) / (STEP + variable("last step"))
    least_rise = select(is_below(v, excited_above(rest, millivolt)), 0, _CREEPING * millivolt)
    turn = (slope - variable("smooth slope")) / larger(STEP, memory)
    smooth = variable("smooth slope") + STEP * turn
    return {
        "v": v,
        "smooth slope": smooth,
        "smooth indicator": abs(turn) + smooth * smooth / (_VOLTAGE_SCALE * millivolt),
        "slope": slope,
        "last step": STEP,
        "indicator": bend + slope * slope / (_VOLTAGE_SCALE * millivolt),
        "rise": select(is_below(least_rise, slope), slope, 0),
    }


def _after_the_solve(tick: float) -> dict[str, Expr]:
    """The load makes way for what is off the mean."""
    mean = (variable("change") - variable("ionic")) / STEP
    rate = (mean - (1 - _THETA) * variable("mean")) / _THETA
    return {
        "mean": mean,
        "rate": rate,
        "trend": (rate - variable("rate")) / STEP,
        "load": STEP * (mean - variable("mean")),
        "off the trend": STEP * (mean - variable("rate") - variable("trend") * (STEP + tick) / 2),
    }


@cache
def programs(
    executor: Executor, tick: float, millivolt: float, rest: float, memory: float
) -> list[Callable[..., None]]:
    """For before a solve, for after it, and for the indicators."""
    three = _before_the_solve(tick), _after_the_solve(tick), indicators(millivolt, rest, memory)
    return [executor.kernels.compile_program(Program(instructions_for(each, [*each.values()], ROWS))) for each in three]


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
        onto_range: Projector | None = None,
    ) -> None:
        self.space = space = matrix.space
        self._operators = operators
        self._rules = rules
        self._executor = executor = space.executor
        self._kernels = executor.kernels

        self._data = executor.zeros(len(ROWS), padded_length(jumps.size))
        self.rows = {name: row[: jumps.size] for name, row in zip(ROWS, self._data)}
        self.at_sites = {name: row[: jumps.sites] for name, row in self.rows.items()}
        self._before, self._after, self._indicate = programs(
            executor, rules.tick, rules.millivolt, rules.rest, rules.memory
        )
        self._no_table = executor.zeros(1, 0)

        self._pencil = Pencil(matrix, operators.mass)
        self._solver = PencilSolver(self._pencil, preconditioner_for, _HISTORY * rules.projects, onto_range)
        self.change, self.imbalance, self._b = executor.zeros(3, space.size)
        self._jumps = operators.work
        self._coasted_ionic, self._coasted_change = executor.zeros(2, jumps.size)
        self._zeros = executor.zeros(jumps.sites)
        self._largest = executor.zeros(len(Largest._fields))

        self._jumps.fill(0.0)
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
        self._fastest = 0.0  # v, when it was last looked at
        self.coasted = 0  # ticks since the last solve

    def forget_solutions(self) -> None:
        self._solver.forget()

    def theta(self, ticks: int) -> float:
        before = self.last_ticks if ticks > _MOST_TRAPEZOIDAL else 1
        return (ticks + before) / (2 * ticks + before - 1)

    def coast(self, ticks: int) -> None:
        """From the row `ionic`, without a solve: the diffusion rate keeps its mean. The next `step` makes up for it."""
        step = ticks * self._rules.tick
        rows = self.rows
        self._executor.copy(rows["ionic"], rows["change"])
        self._kernels.axpby(step, rows["mean"], 1.0, rows["change"])
        self._kernels.axpby(1.0, rows["ionic"], float(self.coasted > 0), self._coasted_ionic)
        self._kernels.axpby(1.0, rows["change"], float(self.coasted > 0), self._coasted_change)
        self._indicate(self._data, self._no_table, step, 0.0, 1)
        self.coasted += ticks

    def step(self, ticks: int, guess: Array | None = None, has_new_load: bool = False) -> None:
        """From the row `ionic`, find the `change` of the potentials since the last solve. A `guess` may be known."""
        rows = self.rows
        whole = self.coasted + ticks
        span, theta = whole * self._rules.tick, self.theta(whole)
        if self.coasted:
            self._kernels.axpby(1.0, self._coasted_ionic, 1.0, rows["ionic"])
        if whole <= _MOST_TRAPEZOIDAL and guess is None:
            self._executor.copy(rows["rate"], rows["mean"])

        self._before(self._data, self._no_table, span, theta, 1)
        self._solve(1 / (theta * whole), guess, has_new_load)
        self._operators.across(self.change, rows["change"])
        self._after(self._data, self._no_table, span, theta, 1)

        if self.coasted:
            self._kernels.axpby(-1.0, self._coasted_change, 1.0, rows["change"])
        self._indicate(self._data, self._no_table, ticks * self._rules.tick, 0.0, 1)
        self.last_ticks = whole
        self.coasted = 0

    def _solve(self, weight: float, guess: Array | None, has_new_load: bool) -> None:
        kernels, rules, solver = self._kernels, self._rules, self._solver
        self._operators.charge(self.rows["load"], self._b)

        # payback = residual c / last c; imbalance = new residual - payback
        kernels.axpby(1.0, self.imbalance, 1.0, self._b)
        kernels.axpby(-min(weight / self._last_weight, _MOST_PAYBACK), solver.residual, 0.0, self.imbalance)
        kernels.axpby(-1.0, self.imbalance, 1.0, self._b)
        if guess is not None:
            self._pencil(guess, self.change, weight)
            kernels.axpby(-1.0, self.change, 1.0, self._b)
        of_the_change = _OF_THE_CHANGE * self._fastest * rules.tick / weight / rules.millivolt
        share = _LAST_UPDATE_OF_A_SHORT_STEP if weight * _MOST_TRAPEZOIDAL >= 1 else _LAST_UPDATE_OF_A_LONG_STEP
        limit = share * rules.accuracy * rules.millivolt * min(max(of_the_change, _FINEST), 1)
        goal = Goal(self._least_target, partial(self._is_small, weight, limit), rules.most_iterations)
        if has_new_load:
            goal = Goal(max(_OF_A_NEW_LOAD * self.space.norm(self._b), goal.residual), None, goal.iterations)
        rules.log.on_solve(solver.solve(self._b, self.change, weight, goal))
        if guess is not None:
            kernels.axpby(1.0, guess, 1.0, self.change)
        kernels.axpby(1.0, solver.residual, 1.0, self.imbalance)
        self._last_weight = weight

    def _is_small(self, weight: float, limit: float, factor: float, update: Array) -> bool:
        """An iteration about halves the error, so what is left is no larger than its update.

        On thin elements CG's factor is tiny, since BDDC then has large eigenvalues. But its least is still 1, so the
        preconditioned residual itself bounds the error.
        """
        if weight == 1:  # else the product with M has just left its jumps there
            self._operators.across(update, self._jumps)
        self._kernels.max_distance(self._jumps[: len(self._zeros)], self._zeros, self._largest)
        largest = self.space.comm.max_array(self._executor.to_host(self._largest[:1]))[0]
        return bool(max(factor, _LEAST_FACTOR) * largest <= limit)

    def largest(self) -> Largest:
        for number, name in enumerate(("indicator", "rise", "load", "off the trend", "slope")):
            self._kernels.max_distance(self.at_sites[name], self._zeros, self._largest[number:])
        largest = Largest(*self.space.comm.max_array(self._executor.to_host(self._largest)).tolist())
        self._fastest = largest.slope
        return largest
