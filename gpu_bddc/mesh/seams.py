"""Nodes that lie on one another, as where the parts of a mesh were made on their own."""

from itertools import product

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ..linalg.comm import SERIAL, Communicator
from ..linalg.indexing import distinct, number_values, scramble
from ..linalg.pieces import least_names
from ..linalg.route import Route
from ..linalg.slices import Slices, reduce_by_key, without_doubles
from .mesh import Mesh
from .spreading import count_used_nodes, localised, nodes_of

NONE_MERGED = np.zeros((0, 2), np.int64)

_NEAR = 1e-3  # of the smallest element's edges: far above the rounding of a file's numbers, and far below any edge
_ODD_OFFSET = 0.314159  # of a cube, so that the nodes of a grid do not lie on the cubes' faces


def count_coincident(mesh: Mesh, comm: Communicator = SERIAL) -> int:
    """How many nodes of elements have exactly the coordinates of an earlier one. Collective."""
    places = distinct(_names(mesh.points[mesh.used_nodes()]))
    return count_used_nodes(mesh, comm) - comm.sum(len(without_doubles(comm, places)))


def _names(points: np.ndarray) -> np.ndarray:
    names = np.zeros(len(points), np.uint64)
    for coordinate in (points + 0.0).T:  # -0 becomes 0
        names = scramble(names + coordinate.view(np.uint64))
    return names


def merge_coincident(mesh_slice: Mesh, comm: Communicator = SERIAL) -> np.ndarray:
    """Let the elements of a slice of a file use only the first of any nodes that all but coincide. Collective.

    Gives the new number of each of the slice's points.
    """
    nodes = Slices(comm, comm.sum(len(mesh_slice.points)))
    used = nodes.marked(nodes_of(mesh_slice.blocks))
    part = localised(mesh_slice, comm)
    edges = (part.edge_lengths(chunk).min() for chunk in part.chunks() if chunk.dimension == part.dimension)
    shortest = -comm.max(-min(edges, default=np.inf))

    pairs = _close_pairs(nodes.numbers[used], mesh_slice.points[used], shortest, comm)
    new_node = nodes.arrange(*_first_connected(pairs, comm), fill=-1)
    new_node = np.where(new_node < 0, nodes.numbers, new_node)
    for block in mesh_slice.blocks:
        block.nodes = nodes.take(new_node, block.nodes)
    return new_node


def _close_pairs(numbers: np.ndarray, points: np.ndarray, shortest: float, comm: Communicator) -> np.ndarray:
    """A slice (pairs, 2) of them. The ranks divide space into cubes, and a node visits every cube within its reach."""
    from scipy.spatial import KDTree  # slow to load

    in_cubes = points / (shortest or 1.0) + _ODD_OFFSET
    visits = np.zeros(0, np.int64)  # pairs of a node and a rank
    for corner in product((-_NEAR, _NEAR), repeat=3):
        ranks = (_names(np.floor(in_cubes + corner)) % np.uint64(comm.size)).astype(np.int64)
        visits = distinct(np.concatenate([visits, comm.size * np.arange(len(points)) + ranks]))

    visitor, rank = np.divmod(visits, comm.size)
    route = Route(comm, rank)
    pairs = KDTree(route.send(points[visitor])).query_pairs(_NEAR * shortest, output_type="ndarray")
    return route.send(numbers[visitor])[pairs]


def _first_connected(pairs: np.ndarray, comm: Communicator) -> tuple[np.ndarray, np.ndarray]:
    """The nodes of the pairs (n, 2), and for each the least that all ranks' pairs connect it to."""
    nodes, ends = number_values(pairs)
    graph = sp.csr_array((np.ones(len(pairs), bool), tuple(ends.T)), (len(nodes), len(nodes)))
    count, piece = connected_components(graph, directed=False)

    def least_of_pieces(of_nodes: np.ndarray) -> np.ndarray:
        least = np.full(count, np.iinfo(np.int64).max)
        np.minimum.at(least, piece, of_nodes)
        return least

    def least_nearby(names: np.ndarray) -> np.ndarray:
        return least_of_pieces(reduce_by_key(comm, nodes, names[piece], np.minimum))

    return nodes, least_names(comm, least_of_pieces(nodes), least_nearby)[piece]
