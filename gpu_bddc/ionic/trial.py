"""Whether a time step is short enough for a cell model: one beat of a single cell, against a finer step."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import ceil

import numpy as np

from .population import LEAST_REST_IN_MILLIVOLTS, Population
from .single_cell import Pulse, advance

_TOLERATED = 0.02  # of the APD90
_FINER = 10  # times; a first-order error then shows to nine tenths
_FINEST_STEP = 5e-4  # ms, at which a beat of a large model takes about a second
_SETTLING = 30  # ms, in which v finds the rest that the parameters give it
_PULSES = (Pulse(_SETTLING, 1, 52), Pulse(_SETTLING, 1, 0.4))  # for a v in mV, and for one that spans about 0 to 1
_FIRED = 1.5  # times the rise that the pulse alone would give
_UPSTROKE = 20  # ms, within which a cell fires or not
_LONGEST_BEAT = 1500  # ms
_UPSTROKE_SAMPLING = 0.05  # ms
_LATER_SAMPLING = 1.0  # ms
_ACTION_POTENTIAL = 100  # mV
_RECOVERY = 0.9
_MOST_TRAVEL = 2  # times that at the finer step; an unstable v zigzags, and its APD may still be right

States = Mapping[str, np.ndarray]


@dataclass(frozen=True)
class _Beat:
    """Each (cells,). The APD90 is NaN where a cell did not fire, or did not recover."""

    apd: np.ndarray
    height: np.ndarray
    blew_up: np.ndarray
    travel: np.ndarray  # the sum of |change of v| through the upstroke and just after it


def try_step(cells: Population, states: States, step: float) -> str | None:
    """What is wrong with the step, if anything. The cells are on the host, have one task, and start from `states`."""
    fine_step = max(step / _FINER, _FINEST_STEP)
    if step < 2 * fine_step:
        return None
    for pulse in _PULSES:
        fine = _beat(cells, states, pulse, fine_step, least_rise=_FIRED * pulse.amplitude * pulse.duration)
        if np.isfinite(fine.apd).any():
            break
    else:
        return None

    coarse = _beat(cells, states, pulse, step, least_rise=0)
    errors = np.nan_to_num(np.abs(coarse.apd / fine.apd - 1), nan=np.inf)
    worst = int(np.where(np.isfinite(fine.apd), errors, 0).argmax())
    if errors[worst] <= _TOLERATED:
        if (np.isfinite(fine.apd) & (coarse.travel > _MOST_TRAVEL * fine.travel)).any():
            return f"a single {cells.model.name} cell oscillates at a step of {step:g} ms: shorten time.step"
        return None

    found = f"has an APD90 of {coarse.apd[worst]:.4g} ms"
    if np.isnan(coarse.apd[worst]):
        found = "blows up" if coarse.blew_up[worst] else "has no whole action potential"
    return (
        f"a single {cells.model.name} cell {found} at a step of {step:g} ms; at {fine_step:g} ms its APD90 is "
        f"{fine.apd[worst]:.4g} ms: shorten time.step"
    )


def millivolt(cells: Population, states: States, step: float) -> float:
    """What a mV is in the unit of their v: 1, or a hundredth of the action potential if v spans only about 0 to 1."""
    if np.abs(states["v"]).max() >= LEAST_REST_IN_MILLIVOLTS:
        return 1.0
    weak = _PULSES[-1]
    beat = _beat(cells, states, weak, step, least_rise=_FIRED * weak.amplitude * weak.duration)
    heights = beat.height[np.isfinite(beat.apd)]
    return float(heights.min(initial=_ACTION_POTENTIAL)) / _ACTION_POTENTIAL


def _beat(cells: Population, states: States, pulse: Pulse, step: float, least_rise: float) -> _Beat:
    (task,) = cells.programs
    cells.restart(states)
    ticks = [int(pulse.start / step)]
    advance(cells, pulse, step, 0, ticks[0], task)
    rest = cells["v"].copy()
    samples = [rest]

    def take_sample(interval: float) -> None:
        ticks.append(ticks[-1] + ceil(interval / step))
        advance(cells, pulse, step, ticks[-2], ticks[-1], task)
        samples.append(cells["v"].copy())

    while ticks[-1] * step < pulse.start + _UPSTROKE:
        take_sample(_UPSTROKE_SAMPLING)
    peak = np.max(samples, axis=0)
    travel = np.abs(np.diff(samples, axis=0)).sum(axis=0)
    fired = peak - rest > least_rise
    level = peak - _RECOVERY * (peak - rest)

    while (fired & (samples[-1] > level)).any() and ticks[-1] * step < _LONGEST_BEAT:
        take_sample(_LATER_SAMPLING)
    times = step * np.array(ticks)
    apd = [_time_above(times, v) for v in np.transpose(samples - level)]
    return _Beat(np.where(fired, apd, np.nan), height=peak - rest, blew_up=~np.isfinite(samples[-1]), travel=travel)


def _time_above(times: np.ndarray, values: np.ndarray) -> float:
    """From the first rise through 0 to the fall after it."""
    crossings = np.flatnonzero(np.diff(values > 0))[:2]
    if len(crossings) < 2:
        return np.nan
    share = values[crossings] / (values[crossings] - values[crossings + 1])
    up, down = times[crossings] + share * np.diff(times)[crossings]
    return float(down - up)
