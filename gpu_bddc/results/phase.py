"""Phases, phase singularities and dominant frequencies, from the frames of v.

The phase is the angle of the point (v(t + delay), v(t)) about (v*, v*), as in Gray, Pertsov and Jalife (1998). v* is
the activation threshold. A singularity is where both equal v*: there a front meets a wave's back.
"""

import logging
import weakref
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from scipy import fft
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree, distance

from ..errors import InputError
from ..mesh.fibres import unit_vectors

if TYPE_CHECKING:
    from .reader import Results

log = logging.getLogger("gpu_bddc")

SINGULARITY_COLUMNS = ("path", "time_ms", "x_cm", "y_cm", "z_cm", "axis_x", "axis_y", "axis_z")

_LEAST_DELAY = 2.0  # ms, in which a front leaves an element
_MOST_SPACING = 10.0  # ms between two frames
_CANCELLING = 2.0  # edges, within which two opposite singularities are the mesh's noise
_FASTEST_TIP = 0.1  # cm/ms
_LONGEST_GAP = 2  # frames in which a path is not seen
_BAND = (0.5, 50.0)  # Hz
_FEWEST_FRAMES = 8
_FEWEST_CYCLES = 2
_PADDING = 4
_VALUES_AT_ONCE = 1 << 24


class Phases:
    """A frame has a phase if another follows it by the delay. That is in ms, and by default the next from 2 ms on."""

    def __init__(self, results: "Results", delay: float | None = None) -> None:
        self._results = weakref.proxy(results)  # which keeps this
        times = results.times
        if "v" not in results.fields or len(times) < 2:
            raise InputError(
                f"phases need frames of v, and {results.folder} has none: set output.every to 5 ms or less"
            )
        if delay is not None and not 0 < delay < np.inf:
            raise InputError("the delay must be a time above 0, in ms")
        self.spacing = spacing = float(np.median(np.diff(times)))
        if spacing > _MOST_SPACING:
            log.warning("the frames are %g ms apart, which blurs phases: set output.every to 5 ms or less", spacing)
        self.lag = max(round(delay / spacing), 1) if delay else int(np.ceil(_LEAST_DELAY / spacing - 1e-6))
        self.frames = range(len(times) - self.lag)
        if not self.frames:
            raise InputError(f"the frames span {np.ptp(times):g} ms, which is less than the delay")

        # Where v never passes the level, as in a scar, there is no phase. Its border would seem full of singularities.
        lowest = highest = results.field("v", 0)
        for frame in range(1, len(times)):
            v = results.field("v", frame)
            lowest, highest = np.minimum(lowest, v), np.maximum(highest, v)
        middle = (np.nanmin(lowest) + np.nanmax(highest)) / 2
        self.level: float = results.summary.get("activation_threshold_mV", middle)
        self._has_phase = (lowest < self.level) & (highest > self.level)

    def _embedded(self, frame: int) -> tuple[np.ndarray, np.ndarray]:
        now, later = (self._results.field("v", each) - self.level for each in (frame, frame + self.lag))
        return np.where(self._has_phase, later, np.nan), np.where(self._has_phase, now, np.nan)

    def time_of(self, frame: int) -> float:
        return float(self._results.times[[frame, frame + self.lag]].mean())

    def of(self, frame: int) -> np.ndarray:
        """(points,) in (-pi, pi]. It grows through a beat, and is -pi/2 as a front comes and pi/2 on its back."""
        if not -len(self.frames) <= frame < len(self.frames):
            raise InputError(f"frame {frame} has no phase: only the first {len(self.frames)} have one after the delay")
        later, now = self._embedded(self.frames[frame])
        return np.angle((later + 1j * now) * np.exp(-0.25j * np.pi))

    def singularities(self) -> dict[str, np.ndarray]:
        """SINGULARITY_COLUMNS, on the visible surface. The wave turns about the axis by the right-hand rule."""
        points, triangles = self._results.points(), self._results.triangles()
        triangles = triangles[(triangles[:, 1] != triangles[:, 2]) & self._has_phase[triangles].all(axis=1)]
        edge = np.linalg.norm(points[triangles[:, 0]] - points[triangles[:, 1]], axis=1).sum() / max(len(triangles), 1)
        found = (
            _uncancelled(_zeros(points, triangles, *self._embedded(frame)), _CANCELLING * edge) for frame in self.frames
        )
        reach = 2 * _CANCELLING * edge + _FASTEST_TIP * self.spacing
        rows = [
            np.column_stack([paths, np.full(len(paths), self.time_of(frame)), zeros])
            for frame, (paths, zeros) in zip(self.frames, _tracked(found, reach))
        ]
        table = np.vstack(rows)
        columns = dict(zip(SINGULARITY_COLUMNS, table[np.argsort(table[:, 0], kind="stable")].T))
        return columns | {"path": columns["path"].astype(int)}


def _zeros(points: np.ndarray, triangles: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The places and the axes (n, 6) of the common zeros of two fields (points,), which are linear on each triangle."""
    for field in (a, b):
        is_above = (field > 0)[triangles]
        triangles = triangles[is_above.any(axis=1) & ~is_above.all(axis=1)]

    # The zero's barycentric coordinates are orthogonal to both fields' values at the corners.
    weights = np.cross(a[triangles], b[triangles])
    totals = weights.sum(axis=1, keepdims=True)
    is_inside = (weights * totals >= 0).all(axis=1) & (totals[:, 0] != 0)
    corners, weights, totals = points[triangles[is_inside]], weights[is_inside], totals[is_inside]
    normals = unit_vectors(np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]))
    return np.hstack([np.einsum("nk,nkx->nx", weights / totals, corners), -np.sign(totals) * normals])


def _uncancelled(zeros: np.ndarray, reach: float) -> np.ndarray:
    """Close ones that turn opposite ways go in pairs, the closest first. One that lies on an edge counts once."""
    zeros = zeros[np.unique(zeros[:, :3].round(9), axis=0, return_index=True)[1]]
    pairs = KDTree(zeros[:, :3]).query_pairs(reach, output_type="ndarray")
    first, second = zeros[pairs[:, 0]], zeros[pairs[:, 1]]
    gaps, are_opposed = np.linalg.norm((first - second)[:, :3], axis=1), (first * second)[:, 3:].sum(axis=1) < 0
    is_left = np.ones(len(zeros), bool)
    for pair in pairs[are_opposed][np.argsort(gaps[are_opposed])]:
        if is_left[pair].all():
            is_left[pair] = False
    return zeros[is_left]


def _tracked(frames: Iterator[np.ndarray], reach: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Each frame's zeros with the numbers of their paths. They are matched to the last ones that turn the same way."""
    last, paths, gaps = np.zeros((0, 6)), np.zeros(0, int), np.zeros(0, int)
    begun = 0
    for zeros in frames:
        costs = distance.cdist(last[:, :3], zeros[:, :3]) / (reach * (1 + gaps[:, None]))
        costs[(costs > 1) | (last[:, 3:] @ zeros[:, 3:].T < -0.5)] = 2
        old, new = linear_sum_assignment(costs)
        old, new = (each[costs[old, new] <= 1] for each in (old, new))
        numbers = np.full(len(zeros), -1)
        numbers[new] = paths[old]
        fresh = len(zeros) - len(new)
        numbers[numbers < 0] = begun + np.arange(fresh)
        begun += fresh
        yield numbers, zeros

        waits = gaps < _LONGEST_GAP
        waits[old] = False
        last, paths = np.vstack([zeros, last[waits]]), np.concatenate([numbers, paths[waits]])
        gaps = np.concatenate([np.zeros(len(zeros), int), gaps[waits] + 1])


def dominant_frequency(results: "Results", phases: Phases, start: float | None, end: float | None) -> np.ndarray:
    """(points,) in Hz: the highest peak of v's spectrum under a Hann window. NaN with fewer than two upstrokes."""
    times = results.times
    frames = np.flatnonzero(
        (times >= (-np.inf if start is None else start)) & (times <= (np.inf if end is None else end))
    )
    if len(frames) > 1 and times[frames[-1]] - times[frames[-2]] < phases.spacing / 2:  # one that closes a run
        frames = frames[:-1]
    if len(frames) < _FEWEST_FRAMES:
        raise InputError(f"a dominant frequency needs {_FEWEST_FRAMES} frames, and that time has {len(frames)}")
    size = fft.next_fast_len(_PADDING * len(frames), real=True)
    frequencies = fft.rfftfreq(size, np.ptp(times[frames]) / (len(frames) - 1) / 1000)
    band = np.flatnonzero((frequencies >= _BAND[0]) & (frequencies <= _BAND[1]))
    band = band[(band > 0) & (band < len(frequencies) - 1)]
    if not len(band):
        raise InputError("those frames are too far apart, or too close together, for a frequency from 0.5 to 50 Hz")

    found = np.full(len(results.points()), np.nan)
    window = np.hanning(len(frames))[:, None]
    for first in range(0, len(found), count := max(_VALUES_AT_ONCE // size, 1)):
        nodes = slice(first, first + count)
        v = np.array([results.part_of_field("v", frame, nodes) for frame in frames.tolist()])
        power = np.abs(fft.rfft(window * (v - (window * v).sum(axis=0) / window.sum()), size, axis=0))
        peak = band[power[band].argmax(axis=0)]

        # The vertex of the parabola through the peak and its neighbours
        below, at, above = np.take_along_axis(power, peak + np.array([[-1], [0], [1]]), axis=0)
        bend = 2 * at - below - above
        shift = np.divide(above - below, 2 * bend, out=np.zeros(len(peak)), where=bend > 0).clip(-1, 1)
        upstrokes = (np.diff((v > phases.level).astype(np.int8), axis=0) > 0).sum(axis=0)
        found[nodes] = np.where(upstrokes >= _FEWEST_CYCLES, (peak + shift) * frequencies[1], np.nan)
    return found
