"""Branching cables of one kind of cell, on the host: explicit cells and implicit diffusion, with a lumped mass."""

from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from .plane_wave import ARRIVAL
from .population import Population

PULSE_DURATION = 2.0  # ms
PULSE_AMPLITUDE = 60.0  # A/F
PULSE_REACH = 1.2  # ms: it covers the distance that the front travels in this time

_CALM = 1.0  # mV/ms. While no v changes faster, the steps are long.
_LONGEST_STEP = 0.17  # ms
_TRIAL_TIMES = (3.0, 7.0, 8.0)  # ms of travel: to the first timed node, to the second, and to the cable's end
_FIRST_FOOT = 0.2  # ms
_SPEED_TOLERANCE = 2e-3
_MOST_TRIALS = 12


class Cables:
    """dv/dt = stimulus - I_ion + D v'' + leak (target - v). Its clock counts ticks of `tick_length` ms.

    `lengths` (segments,) are in cm, and `leaks` (nodes,) in 1/ms. `activation` (nodes,) has each node's first.
    """

    def __init__(
        self,
        cells: Population,
        segments: np.ndarray,
        lengths: np.ndarray,
        diffusivity: float,
        leaks: np.ndarray,
        tick_length: float,
    ) -> None:
        self.cells = cells
        self.tick_length = tick_length
        self.activation = np.full(cells.size, np.nan)
        self.is_calm = False
        self._level = float(cells["v"][0]) + ARRIVAL
        self._leaks = leaks
        self._mass = node_lengths(segments, lengths, cells.size)

        rows = np.repeat(np.arange(len(segments)), 2)
        differences = sp.csr_array(
            (np.tile([1.0, -1.0], len(segments)), (rows, segments.ravel())), (len(segments), cells.size)
        )
        stiffness = differences.T @ sp.diags_array(diffusivity / lengths) @ differences

        def factors(ticks: int) -> Any:
            step = ticks * tick_length
            matrix = sp.diags_array(self._mass * (1 + step * leaks)) + step * stiffness
            return splu(sp.csc_matrix(matrix), "MMD_AT_PLUS_A", diag_pivot_thresh=0, relax=1, panel_size=1)

        self._factors = cache(factors)

    def advance(self, first: int, last: int, targets: np.ndarray, stimulus: np.ndarray | None = None) -> np.ndarray:
        """Over these ticks, with constant `targets` and `stimulus` (nodes,). Gives the mean of the v that leaked."""
        cells, v = self.cells, self.cells["v"]
        cells["stimulus"][:] = 0.0 if stimulus is None else stimulus
        inflow = self._leaks * targets
        mean = np.zeros(cells.size)
        tick = first
        while tick < last:
            room = min(last - tick, max(int(_LONGEST_STEP / self.tick_length), 1))
            ticks = 1 << room.bit_length() - 1 if self.is_calm and stimulus is None else 1
            step, time = ticks * self.tick_length, tick * self.tick_length

            # (M (1 + step leak) + step A) v = M (v* + step leak target)
            before = v.copy()
            cells.run("explicit", step, time)
            v[:] = self._factors(ticks).solve(self._mass * (v + step * inflow))
            mean += ticks * v

            self.is_calm = bool((v - before).max() < _CALM * step)
            rising = np.flatnonzero((v >= self._level) & (before < self._level) & np.isnan(self.activation))
            self.activation[rising] = time + step * (self._level - before[rising]) / (v[rising] - before[rising])
            tick += ticks
        return mean / (last - first)


def node_lengths(segments: np.ndarray, lengths: np.ndarray, nodes: int) -> np.ndarray:
    """(nodes,): half of each segment at a node. One that a cut has left alone keeps a little."""
    return np.bincount(segments.ravel(), np.repeat(lengths / 2, 2), nodes).clip(min=lengths.min() / 2)


def diffusivity_for(
    cells: Population, values: Mapping[str, float], speed: float, length: float, tick_length: float
) -> float | None:
    """With which a cable of these cells, on segments of this length, has the speed (cm/ms); or None."""
    first, second, count = (round(speed * time / length) for time in _TRIAL_TIMES)
    segments = np.column_stack([np.arange(count), np.arange(count) + 1])
    pulse = PULSE_AMPLITUDE * (length * np.arange(count + 1) <= PULSE_REACH * speed)
    pulse_ticks, all_ticks = round(PULSE_DURATION / tick_length), round(4 * _TRIAL_TIMES[-1] / tick_length)
    nothing = np.zeros(count + 1)

    diffusivity = speed**2 * _FIRST_FOOT
    for _ in range(_MOST_TRIALS):
        sample = cells.sample(cells.executor, count + 1, values)
        cable = Cables(sample, segments, np.full(count, length), diffusivity, nothing, tick_length)
        cable.advance(0, pulse_ticks, nothing, pulse)
        cable.advance(pulse_ticks, all_ticks, nothing)
        travel = cable.activation[second] - cable.activation[first]
        ratio = speed * travel / (length * (second - first)) if travel > 0 else 2.0
        if abs(ratio - 1) < _SPEED_TOLERANCE:
            return diffusivity
        diffusivity *= ratio**1.7  # a resolved front goes with the root, and one on segments a little more steeply
    return None
