"""Which triangle each pixel shows. The work grows with the pixels that are covered, and hardly with the mesh."""

from collections.abc import Callable

import numpy as np

from ..linalg.comm import SERIAL, Communicator
from ..linalg.indexing import count_within, ranges
from ..mesh.fibres import unit_vectors

_TRIANGLES_AT_ONCE = 16_384  # bounds the memory
_EDGE_ON = 1e-9  # square pixels: a triangle with less area is not drawn
_OVERLAP = 1e-9  # in barycentric coordinates, so that no pixel falls between two triangles
_TRIANGLE_BITS = 32  # of a key in the depth buffer; the depth is above them
_DEPTH_STEPS = 2**30
_BEHIND = 5  # pixels of depth, from which a place is hidden
_AMBIENT_LIGHT = 0.55  # what a surface gets that is seen edge on


class View:
    """An orthographic view of triangles (n, 3) of the points (m, 3), as large as fits into `room` (width, height).

    `covered` (height, width) marks the pixels that show a triangle, with the bottom row first. `light` and the result
    of `interpolate` have an entry for each of those. Each rank may have some of the triangles, and all get these.
    """

    def __init__(
        self,
        points: np.ndarray,
        triangles: np.ndarray,
        towards_eye: np.ndarray,
        room: tuple[int, int],
        comm: Communicator = SERIAL,
    ) -> None:
        self._comm = comm
        self._project = _projection(points, triangles, towards_eye, room, comm)
        on_screen = self._project(points)
        first = comm.offset(len(triangles))
        nearest = _nearest_triangles(on_screen, triangles, first, comm)
        self.covered = nearest >= 0
        is_ours = (nearest >= first) & (nearest < first + len(triangles))
        self._y, self._x = np.nonzero(is_ours)
        self._is_ours = is_ours[self.covered]
        shown = nearest[is_ours] - first

        is_visible = np.zeros(len(triangles), bool)
        is_visible[shown] = True
        self._triangle_of_pixel = (np.cumsum(is_visible) - 1)[shown]
        self._triangles = triangles[is_visible]

        corners = on_screen[self._triangles]
        self._barycentric = _barycentric_planes(corners)
        facing = np.abs(unit_vectors(_normals(corners))[:, 2])
        self.light = self._from_all_ranks((_AMBIENT_LIGHT + (1 - _AMBIENT_LIGHT) * facing)[self._triangle_of_pixel])
        self._depths = on_screen[:, 2]

    def pixels_of(self, places: np.ndarray) -> np.ndarray:
        """(n, 2) for places (n, 3) on the triangles, with NaN for those that others hide."""
        x, y, depth = self._project(places).T
        front = np.full(self.covered.shape, -np.inf)
        front[self.covered] = self.interpolate(self._depths)
        rows, columns = np.rint([y, x]).astype(int).clip(0, np.array(front.shape)[:, None] - 1)
        return np.where((depth > front[rows, columns] - _BEHIND)[:, None], np.column_stack([x, y]), np.nan)

    def interpolate(self, values: np.ndarray) -> np.ndarray:
        """From the points (m,) to the covered pixels. A triangle with a NaN at a corner is all NaN."""
        planes = np.einsum("tkc,tk->ct", self._barycentric, values[self._triangles])
        slope_x, slope_y, offset = planes.take(self._triangle_of_pixel, axis=1)
        return self._from_all_ranks(slope_x * self._x + slope_y * self._y + offset)

    def _from_all_ranks(self, at_our_pixels: np.ndarray) -> np.ndarray:
        values = np.zeros(len(self._is_ours))
        values[self._is_ours] = at_our_pixels
        return self._comm.sum_array(values)


def _projection(
    points: np.ndarray, triangles: np.ndarray, towards_eye: np.ndarray, room: tuple[int, int], comm: Communicator
) -> Callable[[np.ndarray], np.ndarray]:
    """To right, up and towards the eye (m, 3), in pixels from a corner of the triangles' box. z is up if it can be."""
    eye = unit_vectors(towards_eye)
    upward = [0, 0, 1] if abs(eye[2]) < 0.99 else [0, 1, 0]
    right = unit_vectors(np.cross(upward, eye))
    axes = np.stack([right, np.cross(eye, right), eye], axis=1)

    corners = (points @ axes)[triangles.ravel()]
    low = -comm.max_array(-corners.min(axis=0, initial=np.inf))
    extent = comm.max_array(corners.max(axis=0, initial=-np.inf)) - low
    pixel = (extent[:2] / np.subtract(room, 1)).max()
    return lambda places: (places @ axes - low) / pixel


def _nearest_triangles(on_screen: np.ndarray, triangles: np.ndarray, first: int, comm: Communicator) -> np.ndarray:
    """For each pixel (height, width), the number of the triangle in front, or -1. This rank's count from `first`."""
    right, top, front = comm.max_array(on_screen[triangles.ravel()].max(axis=0, initial=0))
    width = round(right) + 1
    height = round(top) + 1
    depth_unit = max(front, 1.0) / _DEPTH_STEPS

    keys = np.full(height * width, -1, np.int64)
    for start in range(0, len(triangles), _TRIANGLES_AT_ONCE):
        corners = on_screen[triangles[start : start + _TRIANGLES_AT_ONCE]]
        drawn = np.flatnonzero(np.abs(_normals(corners)[:, 2]) > _EDGE_ON)
        corners = corners[drawn]
        barycentric = _barycentric_planes(corners)
        triangle, y, first_x, lengths = _spans(corners, barycentric, width)

        # Along a span the depth is linear in x.
        slope_x, slope_y, offset = np.einsum("tkc,tk->ct", barycentric, corners[:, :, 2] / depth_unit)[:, triangle]
        x = ranges(first_x, lengths)
        depth = np.repeat(slope_x, lengths) * x + np.repeat(slope_y * y + offset, lengths)
        new_keys = depth.clip(0, _DEPTH_STEPS).astype(np.int64) << _TRIANGLE_BITS
        new_keys |= np.repeat(first + start + drawn[triangle], lengths)
        np.maximum.at(keys, np.repeat(y * width, lengths) + x, new_keys)
    keys = comm.max_array(keys)
    return np.where(keys < 0, -1, keys % 2**_TRIANGLE_BITS).reshape(height, width)


def _spans(corners: np.ndarray, barycentric: np.ndarray, width: int) -> tuple[np.ndarray, ...]:
    """For each row of pixels that each triangle crosses: the triangle, y, the first x inside it, and how many are."""
    bottom = np.ceil(corners[:, :, 1].min(axis=1) - _OVERLAP).astype(int)
    top = np.floor(corners[:, :, 1].max(axis=1) + _OVERLAP).astype(int)
    row_counts = top - bottom + 1
    triangle = np.repeat(np.arange(len(corners)), row_counts)
    y = bottom[triangle] + count_within(row_counts)

    # Inside, each coordinate slope_x x + slope_y y + offset is not negative, which bounds x on one side.
    slope_x, slope_y, offset = barycentric[triangle].T
    bounds = np.divide(-_OVERLAP - slope_y * y - offset, slope_x, out=np.zeros_like(slope_x), where=slope_x != 0)
    first_x = np.ceil(np.where(slope_x > 0, bounds, 0).max(axis=0).clip(0, width)).astype(int)
    last_x = np.floor(np.where(slope_x < 0, bounds, width).min(axis=0).clip(-1, width - 1)).astype(int)
    return triangle, y, first_x, np.maximum(last_x - first_x + 1, 0)


def _normals(corners: np.ndarray) -> np.ndarray:
    """Of triangles (n, 3, 3). Their last component is twice the signed area on the screen."""
    return np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])


def _barycentric_planes(corners: np.ndarray) -> np.ndarray:
    """For triangles (n, 3, 3), each corner's coordinate as (slope in x, slope in y, offset): (n, 3, 3)."""
    # The line through the other two corners, in homogeneous coordinates, over twice the area.
    homogeneous = corners.copy()
    homogeneous[:, :, 2] = 1
    lines = np.cross(homogeneous[:, [1, 2, 0]], homogeneous[:, [2, 0, 1]])
    return lines / _normals(corners)[:, 2, None, None]
