"""One cell on its own, under one pulse."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from math import ceil, floor

import numpy as np

from ..errors import InputError, NumericalError
from ..linalg.executor import Executor
from .model import CellModel
from .population import Population

SAMPLING = 0.1  # ms
MOST_STEPS = 10**10
"""Of a run, of pre-pacing and of a single cell. Even the last would take half an hour."""

_SHORTEST_STEP = 1e-6  # ms
_LATEST_END = 1e6  # ms
_SLACK = 1e-9  # keeps a quotient that should be whole from being rounded the wrong way
_PULSE_SLACK = 1e-6  # of a step, or of a shorter pulse: an edge this near to a step's is on it


@dataclass(frozen=True)
class Pulse:
    """In ms, ms and A/F."""

    start: float
    duration: float
    amplitude: float


def advance(cells: Population, pulse: Pulse, step: float, first: int, last: int, task: str = "explicit") -> None:
    """Take the steps first, ..., last - 1."""
    for begin, end, amplitude in pieces_of(pulse, step, first, last):
        cells["stimulus"].fill(amplitude)
        cells.run(task, step, begin * step, end - begin)


def pieces_of(pulse: Pulse, step: float, first: int, last: int) -> Iterator[tuple[int, int, float]]:
    """Runs of these steps, each with its stimulus. A step that the pulse covers in part gets that fraction of it."""
    on, off = (float(min(max(edge, first), last)) for edge in _edges_of(pulse, step))
    for begin, end in pairwise(sorted({first, floor(on), ceil(on), floor(off), ceil(off), last})):
        yield begin, end, pulse.amplitude * max(min(off, begin + 1) - max(on, begin), 0)


@lru_cache(maxsize=1)
def _edges_of(pulse: Pulse, step: float) -> list[float]:
    return np.concatenate(edges_in_steps(np.array([pulse.start]), pulse.duration, step)).tolist()


def edges_in_steps(starts: np.ndarray, duration: float, step: float) -> tuple[np.ndarray, np.ndarray]:
    """Where pulses (n,) go on and off, counted in steps. The counts are whole where only round-off says otherwise."""

    def snapped(exact: np.ndarray) -> np.ndarray:
        whole = np.rint(exact)
        return np.where(np.isclose(exact, whole, rtol=0, atol=slack), whole, exact)

    slack = _PULSE_SLACK * min(duration / step, 1)
    with np.errstate(over="ignore"):
        return snapped(starts / step), snapped((starts + duration) / step)


def trace(
    executor: Executor,
    model: CellModel,
    pulse: tuple[float, float, float],
    end: float,
    step: float,
    parameters: Mapping[str, float] | None = None,
    initial: Mapping[str, float] | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Times and v (samples,) under a pulse (start, duration, amplitude in A/F). The step is shortened to fit them."""
    stimulus = Pulse(*pulse)
    is_pulse = stimulus.duration >= 0 and np.isfinite(pulse).all()
    if not (_SHORTEST_STEP <= step < np.inf and 0 < end <= _LATEST_END and is_pulse):
        raise InputError(
            "the step must be at least 1e-6 ms, the end between 0 and 1e6 ms, and the duration not negative"
        )
    if end / step > MOST_STEPS:
        raise InputError(f"that is {end / step:.3g} steps, and the limit is {MOST_STEPS:.0e}")
    steps_per_sample = max(1, ceil(SAMPLING / step - _SLACK))
    step = SAMPLING / steps_per_sample
    samples = int(end / SAMPLING + _SLACK)

    cell = Population(executor, model, 1, parameters, initial)
    v = [float(executor.to_host(cell["v"])[0])]
    for sample in range(samples):
        advance(cell, stimulus, step, sample * steps_per_sample, (sample + 1) * steps_per_sample)
        v.append(float(executor.to_host(cell["v"])[0]))
        if not np.isfinite(v[-1]):
            require_bounded(cell, (sample + 1) * SAMPLING)
    return SAMPLING * np.arange(len(v)), np.array(v)


def require_bounded(cell: Population, time: float) -> None:
    if fault := cell.first_fault():
        _, name = fault
        raise NumericalError(f"{name} of a single {cell.model.name} cell became NaN by {time:g} ms; try a shorter step")
