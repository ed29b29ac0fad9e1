"""One cell on its own: traces, and pre-pacing."""

from collections.abc import Mapping
from itertools import pairwise

import numpy as np

from ..errors import InputError, NumericalError
from ..linalg.executor import Executor
from .model import CellModel
from .population import Population

SAMPLING = 0.1  # ms
_SHORTEST_STEP = 1e-6  # ms
_LATEST_END = 1e6  # ms
_SLACK = 1e-9  # keeps a quotient that should be whole from being rounded the wrong way
_PULSE_SLACK = 1e-6  # the same for a pulse's edges, which may lie many steps on


def trace(
    executor: Executor, model: CellModel, pulse: tuple[float, float, float], end: float, step: float
) -> tuple[np.ndarray, np.ndarray]:
    """Times and v (samples,) under a pulse (start, duration, amplitude in A/F). The step is shortened to fit them."""
    start, duration, amplitude = pulse
    if not (_SHORTEST_STEP <= step < np.inf and 0 < end <= _LATEST_END and duration >= 0 and np.isfinite(pulse).all()):
        raise InputError(
            "the step must be at least 1e-6 ms, the end between 0 and 1e6 ms, and the duration not negative"
        )
    steps_per_sample = int(np.ceil(SAMPLING / step - _SLACK))
    step = SAMPLING / steps_per_sample
    samples = int(end / SAMPLING + _SLACK)
    pulse_on = int(np.ceil(start / step - _PULSE_SLACK))
    pulse_off = int(np.ceil((start + duration) / step - _PULSE_SLACK))

    cell = Population(executor, model, 1)
    v = [model.initial["v"]]
    for sample in range(samples):
        begin = sample * steps_per_sample
        finish = begin + steps_per_sample
        edges = {edge for edge in (pulse_on, pulse_off) if begin < edge < finish}
        for first, last in pairwise(sorted({begin, finish} | edges)):
            stimulus = amplitude if pulse_on <= first < pulse_off else 0.0
            _advance(cell, stimulus, step, first, last - first)
        v.append(float(executor.to_host(cell["v"])[0]))
        if not np.isfinite(v[-1]):
            _check(cell, finish * step)
    return SAMPLING * np.arange(len(v)), np.array(v)


def prepace(
    executor: Executor,
    model: CellModel,
    parameters: Mapping[str, float],
    beats: int,
    period: float,
    duration: float,
    amplitude: float,
    step: float,
) -> dict[str, float]:
    """The state just before the beat that would follow."""
    cell = Population(executor, model, 1, parameters)
    beat_steps = round(period / step)
    pulse_steps = max(1, round(duration / step))
    for beat in range(beats):
        first = beat * beat_steps
        _advance(cell, amplitude, step, first, pulse_steps)
        _advance(cell, 0.0, step, first + pulse_steps, max(beat_steps - pulse_steps, 0))
        _check(cell, (beat + 1) * period)
    return {name: float(executor.to_host(cell[name])[0]) for name in model.initial}


def _advance(cell: Population, stimulus: float, step: float, first: int, count: int) -> None:
    cell["stimulus"].fill(stimulus)
    cell.run("explicit", step, first * step, count)


def _check(cell: Population, time: float) -> None:
    if fault := cell.first_fault():
        _, name = fault
        raise NumericalError(f"{name} of a single {cell.model.name} cell became NaN by {time:g} ms; try a shorter step")
