"""Two ventricles of human size, from truncated ellipsoids, as voxels. z runs to the base, and x to the right one."""

import numpy as np
import scipy.sparse as sp

from ..linalg.indexing import number_values
from .mesh import Block, Group, Mesh
from .shapes import SHAPES, VOXEL_CORNERS

SURFACE_TAGS = {"base": 1, "epi": 2, "lv": 3, "rv": 4}
VOLUME = 150.0
"""Of the muscle, in cm^3, roughly."""

_MUSCLE = 0
_BASE_HEIGHT = 1.5  # all lengths are in cm
_LEFT_CAVITY = (2.3, 2.3, 6.3)  # semi-axes
_LEFT_WALL = (3.3, 3.3, 7.1)
_RIGHT_CENTRE = (2.0, 0.0, 0.0)
_RIGHT_THICKNESS = 0.4  # but more than a voxel's diagonal, so that it has no holes
_RIGHT_WALL = (4.4, 3.6, 5.9)
_BOX = np.array([[-3.3, -3.6, -7.1], [6.4, 3.6, _BASE_HEIGHT]])

_SMOOTHING_STEPS = 4
_MOST_SHIFT = 0.25  # of an edge along each axis, with which no voxel can turn inside out


def biventricle(edge: float) -> Mesh:
    """Hexahedra with this edge, and the quadrilaterals of their boundary, which have the SURFACE_TAGS."""
    counts = np.ceil(np.diff(_BOX, axis=0)[0] / edge).astype(int) + 2
    origin = np.array([_BOX[0, 0] - edge, -counts[1] * edge / 2, _BASE_HEIGHT - (counts[2] - 1) * edge])
    kinds = _kinds(edge, *np.ix_(*(start + edge * (np.arange(count) + 0.5) for start, count in zip(origin, counts))))
    voxels = np.argwhere(kinds == _MUSCLE)

    corners = np.stack([np.ravel_multi_index((voxels + corner).T, counts + 1) for corner in VOXEL_CORNERS], axis=1)
    used, nodes = number_values(corners)
    faces, tags = [], []
    for facet in SHAPES["hexahedron"].facets:
        outward = (2 * VOXEL_CORNERS[list(facet)].mean(axis=0) - 1).astype(int)
        beyond = kinds[*(voxels + outward).T]
        faces.append(nodes[beyond != _MUSCLE][:, facet])
        tags.append(beyond[beyond != _MUSCLE])
    quads = np.vstack(faces)

    lattice = np.column_stack(np.unravel_index(used, counts + 1)).astype(float)
    blocks = [
        Block("hexahedron", nodes, {"tag": np.ones(len(nodes), np.int32)}),
        Block("quad", quads, {"tag": np.concatenate(tags).astype(np.int32)}),
    ]
    groups = [Group(name, tag, 2) for name, tag in SURFACE_TAGS.items()]
    return Mesh(origin + edge * _smoothed(lattice, quads), blocks, groups=groups)


def _kinds(edge: float, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Muscle, or the tag of the surface that the muscle has towards this place."""

    def inside(semi_axes: tuple[float, ...], centre: tuple[float, ...] = (0, 0, 0)) -> np.ndarray:
        return np.less(
            sum(((each - middle) / axis) ** 2 for each, middle, axis in zip((x, y, z), centre, semi_axes)), 1
        )

    layers = [
        (z > _BASE_HEIGHT, SURFACE_TAGS["base"]),
        (inside(_LEFT_CAVITY), SURFACE_TAGS["lv"]),
        (inside(_LEFT_WALL), _MUSCLE),
        (
            inside(tuple(axis - max(_RIGHT_THICKNESS, 1.8 * edge) for axis in _RIGHT_WALL), _RIGHT_CENTRE),
            SURFACE_TAGS["rv"],
        ),
        (inside(_RIGHT_WALL, _RIGHT_CENTRE), _MUSCLE),
    ]
    return np.select([mask for mask, _ in layers], [np.int8(kind) for _, kind in layers], np.int8(SURFACE_TAGS["epi"]))


def _smoothed(lattice: np.ndarray, quads: np.ndarray) -> np.ndarray:
    """Takes the edge off the stairs: each node of the boundary moves towards the mean of the faces around it."""
    touched = sp.csr_array(
        (np.ones(quads.size), quads.ravel(), np.arange(0, quads.size + 1, 4)), (len(quads), len(lattice))
    )
    on_boundary = np.unique(quads)
    around = sp.csr_array(touched.T)[on_boundary]
    points = lattice.copy()
    for _ in range(_SMOOTHING_STEPS):
        means = around @ (touched @ points) / (4 * around.sum(axis=1))[:, None]
        points[on_boundary] = lattice[on_boundary] + (means - lattice[on_boundary]).clip(-_MOST_SHIFT, _MOST_SHIFT)
    return points
