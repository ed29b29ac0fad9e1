"""VTK's images, rectilinear grids and structured grids, as hexahedra, quadrilaterals or lines.

Their nodes and cells count with x fastest. An *extent* (3, 2) is the first and the last node index on each axis.
"""

from collections.abc import Sequence
from math import prod
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...memory import require_memory
from ..mesh import Mesh
from .vtk_cells import EMPTY, Cells, blocks_of

GHOST_ARRAY = "vtkGhostType"
_HIDDEN_POINT = 0b10
_CODES = {1: 3, 2: 9, 3: 12}  # VTK's line, quadrilateral and hexahedron, by their dimension
_CORNERS = np.array([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]])
_BYTES_PER_NODE = 200  # its coordinates, the nodes of one cell, and their copies


def node_counts(extent: np.ndarray) -> list[int]:
    return [max(last - first + 1, 0) for first, last in extent.tolist()]


def cell_counts(extent: np.ndarray) -> list[int]:
    """A flat axis counts as one layer."""
    return [count - (count > 1) for count in node_counts(extent)]


def require_room(path: Path, extent: np.ndarray) -> None:
    """A few bytes of a file can describe any number of voxels."""
    nodes = prod(node_counts(extent))
    require_memory(float(_BYTES_PER_NODE * nodes), f"the grid of {nodes:.3g} nodes in {path}", "is the file damaged?")


def rectilinear_points(path: Path, extent: np.ndarray, axes: Sequence[np.ndarray]) -> np.ndarray:
    """(nodes, 3), from the coordinates along each axis."""
    if (found := [len(axis) for axis in axes]) != node_counts(extent):
        raise InputError(f"{path} has {node_counts(extent)} nodes along its axes, but {found} coordinates")
    z, y, x = np.meshgrid(*axes[::-1], indexing="ij", copy=False)
    return np.stack([x, y, z], axis=-1, dtype=float).reshape(-1, 3)


def image_points(
    path: Path, extent: np.ndarray, origin: np.ndarray, spacing: np.ndarray, direction: np.ndarray
) -> np.ndarray:
    """(nodes, 3). The columns of `direction` (3, 3) are the image's axes."""
    # x = origin + direction (spacing * index)
    axes = [step * np.arange(first, last + 1) for (first, last), step in zip(extent, spacing, strict=True)]
    return origin.reshape(3) + rectilinear_points(path, extent, axes) @ direction.T


def structured_mesh(
    path: Path,
    extent: np.ndarray,
    points: np.ndarray,
    point_data: dict[str, np.ndarray],
    cell_data: dict[str, np.ndarray],
) -> Mesh:
    """Without the cells that are hidden, or that have a hidden node."""
    counts = node_counts(extent)
    if any(len(values) != prod(counts) for values in (points, *point_data.values())):
        raise InputError(f"{path} has a grid of {counts} nodes, but another number of points or of values for them")
    axes = [axis for axis, count in enumerate(counts) if count > 1]
    if not axes or not len(points):
        return Mesh(points, [], point_data=point_data)

    strides = np.array([1, counts[0], counts[0] * counts[1]])
    lowest_corners = np.arange(len(points)).reshape(counts[::-1])[tuple(map(slice, cell_counts(extent)[::-1]))]
    size = 2 ** len(axes)
    nodes = lowest_corners.reshape(-1, 1) + _CORNERS[:size, : len(axes)] @ strides[axes]

    codes = np.full(len(nodes), _CODES[len(axes)])
    if GHOST_ARRAY in point_data:
        is_hidden = point_data.pop(GHOST_ARRAY).ravel().astype(int) & _HIDDEN_POINT > 0
        codes[is_hidden[nodes].any(axis=1)] = EMPTY
    cells = Cells(nodes.ravel(), size * np.arange(len(nodes)), np.full(len(nodes), size))
    return Mesh(points, blocks_of(path, cells, codes, cell_data), point_data=point_data)
