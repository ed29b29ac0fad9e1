"""The shape of one pulse, as a staircase on the clock's ticks that has the same charge."""

import re
from math import ceil
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..case.stimulus import Shape, Stimulus
from ..case.units import LARGEST
from ..errors import InputError
from ..text import read_text

_RESOLUTION = 1e-3  # of the peak: a stair is longer than a tick only while the pulse changes by less
_FALL = 5  # time constants, in which the trailing edge comes down to 0.7%
_KNOTS = -np.log(np.linspace(1, 1e-3, 1000) ** 4)  # in time constants: straight lines then err by 2e-6


class Staircase(NamedTuple):
    """It has levels[k] from times[k] to times[k + 1], which count from the start of the pulse."""

    times: np.ndarray
    levels: np.ndarray


def staircase(stimulus: Stimulus, step: float, longest: float) -> Staircase:
    """As far as `longest` ms, at least."""
    if stimulus.shape is None:
        return Staircase(np.array([0.0, stimulus.duration]), np.ones(1))
    times, values = _polygon(stimulus.shape, stimulus.duration)
    first, last = times[0], min(times[-1], max(longest, times[0]) + 2 * step)

    # A stair ends wherever the total variation has grown by the resolution.
    variation = np.append(0, np.abs(np.diff(values)).cumsum()) / (_RESOLUTION * np.abs(values).max() or 1.0)
    if variation[-1] < (last - first) / step:
        ticks = np.interp(np.arange(1, variation[-1]), variation, times) // step
        ticks = np.union1d(ticks, ticks + 1)
    else:
        ticks = np.arange(first // step, ceil(last / step))
    inner = step * ticks
    edges = np.concatenate([[first], inner[(inner > first + 1e-6 * step) & (inner < last - 1e-6 * step)], [last]])
    return Staircase(edges, np.diff(_integral(times, values, edges)) / np.diff(edges))


def _integral(times: np.ndarray, values: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Of a polygon, from its start to each of the ends."""
    at_corners = np.append(0, (np.diff(times) * (values[:-1] + values[1:]) / 2).cumsum())
    side = (np.searchsorted(times, ends, "right") - 1).clip(max=len(times) - 2)
    span = ends - times[side]
    width = np.diff(times)[side]
    rise = np.diff(values)[side] * np.divide(span, width, out=np.zeros(len(ends)), where=width > 0)
    return at_corners[side] + span * (values[side] + rise / 2)


def _polygon(shape: Shape, duration: float) -> tuple[np.ndarray, np.ndarray]:
    """The times (n,) and the values (n,) of its corners. Two at one time make a jump."""
    if shape.points is None and shape.file is None:
        return _exponentials(shape, duration)

    times, values = (_read_points(shape.file) if shape.file else np.array(shape.points)).T
    source = shape.file or "a stimulus's shape.points"
    if len(times) < 2 or times[0] < 0 or (np.diff(times) < 0).any() or times[-1] == times[0]:
        raise InputError(f"{source} needs two or more times, in ascending order and from 0 ms on")
    if times[0] >= duration:
        raise InputError(f"{source} begins at {times[0]:g} ms, after the pulse's end: its times count from `start`")
    if times[-1] <= duration:
        return times, values
    kept = np.searchsorted(times, duration)
    last = np.interp(duration, times[kept - 1 : kept + 1], values[kept - 1 : kept + 1])
    return np.append(times[:kept], duration), np.append(values[:kept], last)


def _exponentials(shape: Shape, duration: float) -> tuple[np.ndarray, np.ndarray]:
    """(1 - exp(-t / rise)) exp(-t / decay), until the trailing edge lets that fall as exp(-t / fall)."""
    turn = max(duration - _FALL * shape.fall, duration / 2)
    knots = [_KNOTS * shape.rise, _KNOTS * (shape.decay or 0), turn + _KNOTS * shape.fall]
    times = np.unique(np.append(knots, duration).clip(max=duration))
    before = np.minimum(times, turn) if shape.fall else times

    values = -np.expm1(-before / shape.rise) if shape.rise else np.ones(len(times))
    if shape.decay:
        values *= np.exp(-before / shape.decay)
    if shape.fall:
        values *= np.exp((before - times) / shape.fall)
    return times, values


def _read_points(path: Path) -> np.ndarray:
    """(n, 2). The first row may have names, or the count of the others, as in openCARP's .trc files."""
    lines = {number: line.partition("#")[0].strip() for number, line in enumerate(read_text(path).split("\n"), 1)}
    rows = {number: line.replace('"', " ").replace(",", " ").split() for number, line in lines.items() if line}
    heading = next(iter(rows.values()), [])
    has_count = len(heading) == 1 and heading[0].isdecimal()
    has_names = bool(heading) and not re.match(r"[-+]?\.?\d", heading[0])

    points = []
    for number, words in list(rows.items())[has_count or has_names :]:
        if len(words) != 2 or not all(map(_is_number, words)):
            expected = "expected a time and a value, with decimal points and a comma or blanks between them"
            raise InputError(f"{path}, line {number}: {expected}, but it reads {lines[number][:60]!r}")
        points.append([float(word) for word in words])
    if has_count and int(heading[0]) != len(points):
        raise InputError(f"{path} claims {heading[0]} rows but holds {len(points)}")
    return np.reshape(points, (-1, 2))


def _is_number(word: str) -> bool:
    try:
        return abs(float(word)) < LARGEST
    except ValueError:
        return False
