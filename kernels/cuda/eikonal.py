"""Launchers of the eikonal kernels."""

from collections.abc import Callable
from typing import Any

import cupy
import numpy as np

from ..layout import FACES, Array
from .launch import Kernel

_ROUNDS = 16  # in a graph, between two looks of the host
_PACE = 0.4  # strides in a round, which moves a front by one element at most


class EikonalKernels:
    def __init__(self, kernel: Callable[[str, str], Kernel], as_graph: Any, stars: Any, front: Any) -> None:
        self._measure, self._aim, self._update, self._pass_on = (
            kernel("eikonal", name).on_threads for name in ("measure_faces", "aim_faces", "update_nodes", "pass_on")
        )
        self._as_graph = as_graph
        self._stars = stars
        self._front = front
        self._clock = cupy.zeros(4)

    def measure_faces(self, points: Array, metrics: Array) -> None:
        self._measure(FACES * len(points), FACES * len(points), *self._stars[:4], points, metrics)

    def aim_faces(self, points: Array, metrics: Array, sources: Array) -> None:
        stars, lanes = self._stars, FACES * len(points)
        self._aim(lanes, lanes, *stars[:3], stars.bends, stars.origins, points, metrics, len(sources), sources)

    def march(self, pace: Any, until: float) -> float:
        due = self._front.due
        while (first := float(due.min()) if len(due) else np.inf) < until:
            step = min(_PACE * pace.stride, (until - first) / _ROUNDS)
            self._clock.set(np.array([pace.is_factored, pace.tolerance, first + pace.stride, step]))
            self._as_graph("rounds", self._rounds)
        return first

    def _rounds(self) -> None:
        stars, count = self._stars, len(self._front.due)
        faces = stars.starts, stars.corners, stars.gram, stars.bends, stars.origins
        for number in range(_ROUNDS):
            self._update(count, count, *faces, *self._front, self._clock, number)
            self._pass_on(count, count, stars.neighbour_starts, stars.neighbours, *self._front, self._clock, number)
