"""Whether pulses fire a cell. What counts as an action potential is taken from one of the cell's own."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import ceil

import numpy as np

from .lone_cells import NO_CURRENT, PlainSteps, States, Trace, find_rhythm
from .population import Population
from .single_cell import Pulse

_KICKS = np.array([0, 0.2, 0.4, 0.6, 20, 30, 40, 50, 60, 70])  # of v: for one that spans about 0 to 1, and for mV
_REGENERATIVE = 1.5  # times the kick: a passive cell never rises beyond it
_RESTING = 1000  # ms, in which a cell recovers from its last beat
_LATENCY = 50  # ms from a pulse's end, within which a cell fires or not
_SAMPLING = 0.25  # ms
_FINEST_STEP = 1e-3  # ms, or the resting could take far longer than the pacing
_RECOVERED = 0.25  # of the height above the rest. A pulse that finds v higher falls into the beat before.
_EXCITED = 0.4  # of the height
_LEAST_DURATION = 0.2  # of the time that the rested cell stays excited; a pulse's own charge leaks away sooner


@dataclass(frozen=True)
class Excitation:
    """Of a cell at `rest`, which a kick makes rise by `height`. It stays excited for `duration` ms of the latency."""

    rest: float
    height: float
    duration: float

    def follows(self, cell: PlainSteps, pulse: Pulse, period: float) -> bool:
        """Whether a pulse at 0 ms fires this one cell."""
        times, v = _response(cell, pulse, min(pulse.duration + _LATENCY, period))
        rise = (v[:, 0] - self.rest) / self.height
        excited = np.diff(times)[(rise[1:] > _EXCITED) & (times[1:] > pulse.duration)].sum()
        return bool(rise[0] < _RECOVERED and excited >= _LEAST_DURATION * self.duration)


def missed_beats(cell: Population, starts: Sequence[States], pulse: Pulse, period: float, step: float) -> int:
    """Of pulses that find one cell in these states. 0 for a cell that cannot fire, or that fires by itself."""
    step = max(step, _FINEST_STEP)
    resting = PlainSteps(cell, starts[-1], step)
    resting.restart()
    resting.advance(NO_CURRENT, 0, ceil(_RESTING / step))
    rested = {name: cell[name].copy() for name in cell.model.initial}
    excitation = _excitation(cell, rested, step)
    if excitation is None:
        return 0
    missed = sum(not excitation.follows(PlainSteps(cell, states, step), pulse, period) for states in starts)
    is_pacemaker = missed and find_rhythm(PlainSteps(cell, rested, step), millivolt=excitation.height / 100)
    return 0 if is_pacemaker else missed


def _excitation(cell: Population, rested: States, step: float) -> Excitation | None:
    """After the weakest kick that the cell amplifies. The first is no kick, and shows how v drifts."""
    states = {
        **{name: cell[name] for name in cell.code.parameters if name in cell},
        **rested,
        "v": rested["v"] + _KICKS,
    }
    times, v = _response(PlainSteps(cell.sample(cell.executor, len(_KICKS), {}), states, step), NO_CURRENT, _LATENCY)
    for kick, rise in zip(_KICKS[1:], v.T[1:] - v.T[0]):
        height = float(rise.max())
        if _REGENERATIVE * kick < height < np.inf:
            return Excitation(float(v[0, 0]), height, np.diff(times)[rise[1:] > _EXCITED * height].sum())
    return None


def _response(cells: PlainSteps, pulse: Pulse, end: float) -> tuple[np.ndarray, np.ndarray]:
    """Times (samples,) and v (samples, cells)."""
    trace = Trace(cells, pulse)
    while trace.time < end:
        trace.extend(_SAMPLING)
    return trace.times, np.array(trace.samples)
