"""A strand: a piece of mesh that is long along x, for a plane front to run through.

It is cut from the case's mesh, as a tube whose elements count less and less towards its wall. A ragged wall would slow
the front; but with weights that are constant along x, a plane front is still an exact solution.
"""

from dataclasses import dataclass
from itertools import product
from math import ceil

import numpy as np

from gpu_bddc.mesh.mesh import Block, Mesh

from ..thickening.metric import geometry
from .places import Elements, Place, with_axes

LENGTH = 40  # elements, if there is room

_RADII = {2: (18.0, 7.0), 3: (4.5,)}  # elements, by dimension. A sheet has room for fewer, but they cost less.
_NARROW = 3.0  # radii: a mesh within so many is a strand as it is, with its own walls
_BIN = 4  # elements
_FEWEST_BINS = 5
_ENOUGH_BINS = 8
_EVEN = 0.15  # how far the cross-section may vary along the tube
_STRAIGHT = 1.0  # elements: how far its centre may stray. Oblique walls would tilt the front.
_MOST_SLOPE = 0.2  # of a sheet against its tangent plane, onto which it is flattened
_LEAST_FLATNESS = 0.5  # the squared cosine of an element's angle with that plane
_LEAST_WEIGHT = 0.01


@dataclass(frozen=True)
class Strand:
    mesh: Mesh
    origin: str  # for the log
    is_rough: bool = False


def axis_order(direction: int, dimension: int) -> np.ndarray:
    """Which of a place's axes lie along x, y and z in a strand of that direction."""
    return np.roll(np.arange(3), -direction) if dimension == 3 else np.array([direction, 1 - direction, 2])


def cable(spacing: float, length: float, is_rough: bool) -> Strand:
    count = max(ceil(length / spacing), LENGTH)
    points = np.outer(spacing * np.arange(count + 1), [1.0, 0, 0])
    lines = Block("line", np.arange(count, dtype=np.int32)[:, None] + np.array([0, 1], np.int32))
    origin = "a cable that only comes near to the mesh" if is_rough else "a cable"
    return Strand(with_axes(Mesh(points, [lines]), np.eye(3)), origin, is_rough)


class _Tube:
    """Through a point, along the first of three axes (3, 3). An element is about `sizes` (3,) along those."""

    def __init__(
        self, elements: Elements, centre: np.ndarray, axes: np.ndarray, sizes: np.ndarray, radius: float
    ) -> None:
        self._elements = elements
        self._radius = radius
        self._centre, self._axes, self._sizes = centre, axes, sizes
        reach = LENGTH // _BIN
        places = (elements.centres - centre) @ axes.T
        bins = np.floor(places[:, 0] / (_BIN * sizes[0]) + 0.501).astype(int) + reach
        is_in_reach = (bins >= 0) & (bins <= 2 * reach)
        self._takes_all = elements.comm.max(self._radii(places[is_in_reach]).max(initial=0)) <= _NARROW
        weights = self._weights(places)
        self._inside = np.flatnonzero((weights > 0) & is_in_reach)
        self._bins = bins[self._inside]

        volumes = (weights * elements.volumes)[self._inside]
        moments = [volumes, *(volumes * places[self._inside, k] / sizes[k] for k in range(1, elements.dimension))]
        sums = elements.comm.sum_array(
            np.array([np.bincount(self._bins, each, 2 * reach + 1) for each in moments], float)
        )
        profiles = np.vstack([sums[0], sums[1:] / sums[0].clip(min=np.finfo(float).tiny)])
        usual = np.median(profiles[:, reach - 1 : reach + 2], axis=1, keepdims=True)
        misses = np.abs(profiles - usual)
        is_even = (misses[0] < _EVEN * usual[0]) & (misses[1:] < _STRAIGHT).all(axis=0)
        runs = ((first, last) for first in range(reach + 2) for last in range(reach, first + reach + 1))
        even = [(first, last) for first, last in runs if is_even[first:last].all()]
        self._first, self._last = max(even, key=lambda run: (run[1] - run[0], -abs(sum(run) - 2 * reach)))
        self.bins = self._last - self._first

    def _radii(self, places: np.ndarray) -> np.ndarray:
        """Over the tube's own, for points (n, 3) in its axes."""
        dimension = self._elements.dimension
        return np.linalg.norm(places[:, 1:dimension] / self._sizes[1:dimension], axis=1) / self._radius

    def _weights(self, places: np.ndarray) -> np.ndarray:
        weights = np.ones(len(places)) if self._takes_all else (1 - self._radii(places) ** 2).clip(min=0) ** 2
        if self._elements.dimension == 2:
            weights *= np.abs(places[:, 2]) <= self._sizes[0] + _MOST_SLOPE * np.linalg.norm(places[:, :2], axis=1)
        return weights

    def mesh(self) -> Mesh:
        chosen = np.zeros(len(self._elements.centres), bool)
        chosen[self._inside] = (self._bins >= self._first) & (self._bins < self._last)
        mesh = self._elements.gathered(chosen)
        mesh.points = (mesh.points - self._centre) @ self._axes.T
        if self._elements.dimension == 2:
            slopes = np.concatenate([geometry(mesh.points, block)[1][:, 2, 2] for block in mesh.blocks])
            mesh = mesh.part(1 - slopes > _LEAST_FLATNESS)
            mesh.points[:, 2] = 0
        mesh.set_column("section", self._weights(mesh.centres()).clip(min=_LEAST_WEIGHT))
        return with_axes(mesh, np.eye(3))


def cut(elements: Elements, places: list[Place], sizes: np.ndarray, direction: int) -> tuple[Place, Strand] | None:
    """Along that axis of the place that has the most room. Failing that, along x, y or z, with the fibres turned.

    `sizes` (3,) are an element's along the places' axes. Collective.
    """
    order = axis_order(direction, elements.dimension)
    own = [(place, place.axes[order], sizes[order]) for place in places]
    mean_sizes = np.full(3, sizes[: elements.dimension].mean())
    turned = [(place, axes, mean_sizes) for place in places for axes in _coordinate_axes(place, elements.dimension)]

    for candidates, origin in ((own, "a piece of the mesh"), (turned, "a piece of the mesh with its fibres turned")):
        best = None
        for radius, (place, axes, their_sizes) in product(_RADII[elements.dimension], candidates):
            tube = _Tube(elements, place.centre, axes, their_sizes, radius)
            if best is None or tube.bins > best[1].bins:
                best = place, tube
            if tube.bins >= _ENOUGH_BINS:
                break
        if best and best[1].bins >= _FEWEST_BINS:
            return best[0], Strand(best[1].mesh(), origin)
    return None


def _coordinate_axes(place: Place, dimension: int) -> list[np.ndarray]:
    """Frames (3, 3) that begin with x, y or z, or with their parts within a sheet."""
    if dimension == 3:
        return [np.roll(np.eye(3), -k, axis=0) for k in range(3)]
    normal = place.axes[2]
    within = [each - (each @ normal) * normal for each in np.eye(3) if abs(each @ normal) < 0.8]
    return [np.array([unit := each / np.linalg.norm(each), np.cross(normal, unit), normal]) for each in within]
