"""The current that fires a cell at its time t_a, as in Neic et al. (2017): it stands for the front's foot.

It lifts v onto rest + 50 mV exp((t - t_a) / tau), as far as a little above that, and never pulls it down. Like the
diffusion that it stands for, it moves no ion.
"""

from dataclasses import replace
from functools import cache

import numpy as np

from gpu_bddc.ionic.expression import AGE, ONE, TIME, ZERO, Expr, apply, is_below, larger, select, smaller, variable
from gpu_bddc.ionic.midpoint import ErrorControl
from gpu_bddc.ionic.program import Program, instructions_for
from gpu_bddc.linalg import Executor
from gpu_bddc.linalg.backend import Array
from gpu_bddc.linalg.fronts import CLOCK_ROWS
from gpu_bddc.linalg.tiles import SLOT_ROWS

NEVER = 1e30  # ms
BEFORE = AFTER = 5.0  # ms around t_a, at which a cell must be at rest, and must have fired

# In ms
_TAU = 0.25
_ONSET = 1.0  # before t_a, when the foot is 0.9 mV high
_HOLD = 1.0  # after t_a, for cells with a slow upstroke

# In mV above the rest
_AT_ITS_TIME = 50.0
_TOP = 55.0
_REFRACTORY = 25.0
_EXCITED = 58.0  # which it takes the cell's own currents to reach

_ROWS = (*SLOT_ROWS, *CLOCK_ROWS)
_OWN_ROWS = ("activation", "rest", "has failed", "peak")


@cache
def _program(control: ErrorControl, millivolt: float) -> Program:
    step = variable("tile step")
    rise = (variable("base") + variable("slope") * AGE - variable("rest")) / millivolt
    begins = TIME - variable("activation")
    ends = begins + step

    def between(low: float, x: Expr, high: float) -> Expr:
        return select(is_below(low, x), is_below(x, high), ZERO)

    def holds_at(moment: float, condition: Expr) -> Expr:
        return select(is_below(moment, begins), ZERO, select(is_below(moment, ends), condition, ZERO))

    foot = smaller(_AT_ITS_TIME * apply("exp", smaller(larger(ends, -_ONSET), _HOLD) / _TAU), _TOP)
    drift = select(between(-_ONSET, ends, _HOLD + control.tick), larger(foot - rise, 0) * millivolt / step, ZERO)

    # An error indicator that lets the next step end no later than the foot begins.
    room = larger(-_ONSET - ends, control.tick)
    indicator = select(is_below(ends, _HOLD), 2 * control.accuracy / (room * room), ZERO)
    peak = select(is_below(begins, 0), ZERO, larger(variable("peak"), rise))
    fails = larger(holds_at(-BEFORE, is_below(_REFRACTORY, rise)), holds_at(AFTER, is_below(peak, _EXCITED)))
    outputs = {
        "factor": ONE,
        "drift": drift,
        "state indicator": indicator,
        "has failed": larger(variable("has failed"), fails),
        "peak": peak,
    }
    program = Program(instructions_for(outputs, list(outputs.values()), [*_ROWS, *_OWN_ROWS]))
    return replace(program, slot_rows=len(_ROWS))


class Feet:
    """For the tiles whose slots have these `rests` (slots,). `has_failed` marks those that were not fit to fire."""

    def __init__(self, executor: Executor, control: ErrorControl, millivolt: float, rests: np.ndarray) -> None:
        self._data = executor.array([np.full(len(rests), NEVER), rests, *np.zeros((2, len(rests)))])
        self.activation, _, self.has_failed, _ = self._data
        self._unused = executor.zeros(1)
        self._run = executor.kernels.compile_tile_program(_program(control, millivolt))

    def __call__(self, time: float, age: float, slots: Array, due: Array) -> None:
        self._run(self._data, self._unused, self._unused, time, age, slots, due, 0)
