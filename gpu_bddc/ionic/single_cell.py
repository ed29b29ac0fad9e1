"""One cell on its own: traces, and pre-pacing."""

from collections.abc import Mapping

import numpy as np

from ..errors import InputError, NumericalError
from ..linalg.executor import Executor
from .model import CellModel
from .population import Population

SAMPLING = 0.1  # ms


def trace(
    executor: Executor, model: CellModel, pulse: tuple[float, float, float], end: float, step: float
) -> tuple[np.ndarray, np.ndarray]:
    """Times and v, every 0.1 ms, under a pulse (start, duration, amplitude in A/F). The step is shortened to fit."""
    if not (1e-6 <= step < np.inf and 0 < end <= 1e6 and pulse[1] >= 0 and np.isfinite(pulse).all()):
        raise InputError(
            "the step must be at least 1e-6 ms, the end between 0 and 1e6 ms, and the duration not negative"
        )
    cell, per_sample = Population(executor, model, 1), int(np.ceil(SAMPLING / step - 1e-9))
    step, samples = SAMPLING / per_sample, int(end / SAMPLING + 1e-9)
    on, off = (int(np.ceil(time / step - 1e-6)) for time in (pulse[0], pulse[0] + pulse[1]))
    v = [model.initial["v"]]
    for begin in range(0, samples * per_sample, per_sample):
        cuts = sorted({begin, begin + per_sample} | {k for k in (on, off) if begin < k < begin + per_sample})
        for first, last in zip(cuts, cuts[1:]):
            _advance(cell, pulse[2] if on <= first < off else 0.0, step, first, last - first)
        v.append(float(executor.to_host(cell["v"])[0]))
        if not np.isfinite(v[-1]):
            _check(cell, (begin + per_sample) * step)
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
    cell, steps, pulse = (
        Population(executor, model, 1, parameters),
        round(period / step),
        max(1, round(duration / step)),
    )
    for beat in range(beats):
        _advance(cell, amplitude, step, beat * steps, pulse)
        _advance(cell, 0.0, step, beat * steps + pulse, max(steps - pulse, 0))
        _check(cell, (beat + 1) * period)
    return {name: float(executor.to_host(cell[name])[0]) for name in model.initial}


def _advance(cell: Population, stimulus: float, step: float, first: int, count: int) -> None:
    cell["stimulus"].fill(stimulus)
    cell.run("explicit", step, first * step, count)


def _check(cell: Population, time: float) -> None:
    if fault := cell.first_fault():
        raise NumericalError(
            f"{fault[1]} of a single {cell.model.name} cell became NaN by {time:g} ms; try a shorter step"
        )
