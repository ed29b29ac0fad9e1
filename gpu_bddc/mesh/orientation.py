"""The order of an element's nodes: VTK's, with a positive volume."""

import numpy as np

from ..linalg.comm import SERIAL, Communicator
from ..linalg.slices import Slices
from .mesh import Block, in_three_dimensions
from .shapes import signed_measures

_MIRRORED = {
    "triangle": [0, 2, 1],
    "quad": [0, 3, 2, 1],
    "tetra": [0, 2, 1, 3],
    "pyramid": [0, 3, 2, 1, 4],
    "wedge": [0, 2, 1, 3, 5, 4],
    "hexahedron": [0, 3, 2, 1, 4, 7, 6, 5],
}
_FROM_TENSOR_ORDER = [0, 1, 3, 2, 4, 5, 7, 6]
_SAMPLE = 1000  # elements, which are enough to tell the order of all
_ROUND_OFF = 1e-9  # in a volume: another order must gain more to be taken


def right_side_out(points: np.ndarray, block: Block, is_plane: bool) -> np.ndarray:
    """The block's nodes, mirrored where a solid has a negative volume, or a sheet in the plane z = 0 faces down."""
    if block.kind == "tetra":
        sizes = _triple_products(points, block.nodes)
    elif block.dimension == 3:
        sizes = signed_measures(block.kind, points.take(block.nodes, axis=0)).sum(axis=1)
    elif block.dimension == 2 and is_plane:
        sizes = _upward_areas(points[block.nodes])
    else:
        return block.nodes
    nodes = block.nodes.copy()
    inside_out = sizes < 0
    nodes[inside_out] = nodes[inside_out][:, _MIRRORED[block.kind]]
    return nodes


def _triple_products(points: np.ndarray, nodes: np.ndarray) -> np.ndarray:
    """Six times the volumes of tetrahedra (n, 4)."""
    first, *others = (points.take(corner, axis=0) for corner in nodes.T)
    a, b, c = (corner - first for corner in others)
    return np.einsum("ex,ex->e", np.cross(a, b), c)


def _upward_areas(corners: np.ndarray) -> np.ndarray:
    """Twice those of triangles or quadrilaterals (elements, corners, 3), from their diagonals."""
    return np.cross(corners[:, 2] - corners[:, 0], corners[:, -1] - corners[:, 1])[:, 2]


def untwisted(points: np.ndarray, block: Block, comm: Communicator = SERIAL) -> np.ndarray:
    """The nodes of a format that has an order of its own. Any but VTK's twists the elements, and loses volume.

    The points and the block are a slice of a file. Collective.
    """
    size = block.nodes.shape[1]
    nodes = Slices(comm, comm.sum(len(points)))
    sample = block.nodes[: max(_SAMPLE - comm.offset(len(block)), 0)]
    if block.kind not in ("quad", "hexahedron", "wedge") or comm.any(np.any((sample < 0) | (sample >= nodes.size))):
        return block.nodes

    orders = [list(range(size))]
    if block.dimension == 3:  # with the top face turned or mirrored
        bottom = np.arange(size // 2)
        orders += [[*bottom, *(len(bottom) + np.roll(bottom[::way], turn))] for way in (1, -1) for turn in bottom]
    if block.kind != "wedge":
        orders.append(_FROM_TENSOR_ORDER[:size])

    corners = nodes.take(in_three_dimensions(points), sample)
    volumes = np.array([np.abs(signed_measures(block.kind, corners[:, order]).sum(axis=1)).sum() for order in orders])
    volumes = comm.sum_array(volumes)
    return block.nodes[:, orders[int(np.argmax(volumes >= (1 - _ROUND_OFF) * volumes.max()))]]
