"""Nodes that lie on one another, as where the parts of a mesh were made on their own."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ..linalg.indexing import distinct, scramble
from .mesh import Mesh

NO_TWINS = np.zeros((0, 2), np.int64)

_NEAR = 1e-3  # of the smallest element's edges: far above the rounding of a file's numbers, and far below any edge


def count_coincident(mesh: Mesh) -> int:
    """How many nodes of elements have exactly the coordinates of an earlier one."""
    points = mesh.points[mesh.used_nodes()] + 0.0  # -0 becomes 0
    names = np.zeros(len(points), np.uint64)
    for coordinate in points.T:
        names = scramble(names + coordinate.view(np.uint64))
    return len(names) - len(distinct(names))


def merge_coincident(mesh: Mesh) -> np.ndarray:
    """Let the elements use only the first of any nodes that all but coincide. Gives each node's new one (nodes,)."""
    from scipy.spatial import KDTree  # slow to load

    used = np.flatnonzero(mesh.used_nodes())
    shortest = min(mesh.edge_lengths(chunk).min() for chunk in mesh.chunks() if chunk.dimension == mesh.dimension)
    i, j = used[KDTree(mesh.points[used]).query_pairs(_NEAR * shortest, output_type="ndarray")].T

    size = len(mesh.points)
    _, place = connected_components(sp.csr_array((np.ones(len(i), bool), (i, j)), (size, size)), directed=False)
    _, first_at_place = np.unique(place, return_index=True)
    new_node = first_at_place[place]
    for block in mesh.blocks:
        block.nodes = new_node[block.nodes]
    return new_node
