"""Elements that travel between ranks. All ranks have the same blocks with the same arrays. Everything is collective.

A rank's part of a mesh has the nodes of its elements. Each node of no element is kept by one rank.
"""

from dataclasses import replace

import numpy as np

from ..linalg.comm import Communicator
from ..linalg.indexing import distinct, number_values, stable_order
from ..linalg.route import Route
from ..linalg.slices import Slices, without_doubles
from .bisection import bisect
from .mesh import Block, Mesh

PLACE = "place"
"""On several ranks, the array with the order that a block's elements would have on one. Each rank's ascend."""


def places_in_order(blocks: list[Block], comm: Communicator) -> list[np.ndarray]:
    """For each block, its elements' places among all: block after block, and within one, rank after rank."""
    places = []
    earlier = 0
    for block in blocks:
        places.append(earlier + comm.offset(len(block)) + np.arange(len(block)))
        earlier += comm.sum(len(block))
    return places


def nodes_of(blocks: list[Block]) -> np.ndarray:
    """Distinct and ascending."""
    of_chunks = (distinct(chunk.nodes) for block in blocks for chunk in block.chunks())
    return distinct(np.concatenate([np.zeros(0, np.int64), *of_chunks]))


def localised(mesh_slice: Mesh, comm: Communicator) -> Mesh:
    """From a slice of a file, which formats/mesh_slices.py describes, to the part with the same elements."""
    if comm.size == 1:
        return Mesh(mesh_slice.points, mesh_slice.blocks, groups=mesh_slice.groups)
    nodes = Slices(comm, comm.sum(len(mesh_slice.points)))
    used = nodes_of(mesh_slice.blocks)
    ids = distinct(np.concatenate([used, nodes.numbers[~nodes.marked(used)]]))
    return Mesh(nodes.take(mesh_slice.points, ids), _in_terms_of(ids, mesh_slice.blocks), ids, groups=mesh_slice.groups)


def _in_terms_of(ids: np.ndarray, blocks: list[Block]) -> list[Block]:
    return [replace(block, nodes=np.searchsorted(ids, block.nodes).astype(np.int32)) for block in blocks]


def sent(block: Block, route: Route) -> Block:
    """The elements that arrive. Their nodes must be the whole mesh's numbers."""
    data = {name: route.send(values) for name, values in sorted(block.data.items())}
    arrived = Block(block.kind, route.send(block.nodes), data)
    return arrived[stable_order(data[PLACE])] if PLACE in data else arrived


def moved(mesh: Mesh, destination: np.ndarray, comm: Communicator) -> Mesh:
    """After each element has gone to the rank `destination` (elements,)."""
    size = max(len(mesh.points), 1)
    blocks = []
    wanted = [comm.rank * size + np.flatnonzero(~mesh.used_nodes())]  # pairs of a rank and a node
    for block, ranks in zip(mesh.blocks, mesh.split(destination.astype(np.int64))):
        blocks.append(sent(replace(block, nodes=mesh.ids[block.nodes]), Route(comm, ranks)))
        wanted.append(distinct(size * ranks[:, None] + block.nodes))

    rank, node = np.divmod(distinct(np.concatenate(wanted)), size)
    route = Route(comm, rank)
    ids, places = number_values(route.send(mesh.ids[node]))
    points = np.empty((len(ids), 3))
    points[places] = route.send(mesh.points[node])
    return Mesh(points, _in_terms_of(ids, blocks), ids, groups=mesh.groups)


def spread(mesh: Mesh, pieces: int, comm: Communicator) -> Mesh:
    """Cut by position into so many pieces of equal size, which the ranks share out in their order."""
    if comm.size == 1:
        return mesh
    piece = bisect(mesh.centres(), np.ones(mesh.element_count), pieces, comm)
    return moved(mesh, piece * comm.size // pieces, comm)


def count_used_nodes(mesh: Mesh, comm: Communicator) -> int:
    return comm.sum(len(without_doubles(comm, mesh.ids[mesh.used_nodes()])))


def bounding_box(mesh: Mesh, comm: Communicator) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest coordinates (3,) of the elements."""
    return bounds_of(mesh.points[mesh.used_nodes()], comm)


def bounds_of(points: np.ndarray, comm: Communicator) -> tuple[np.ndarray, np.ndarray]:
    """The same of all ranks' points (n, 3), or values (n,)."""
    minus_low, high = comm.max_array(
        np.array([-points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf)])
    )
    return -minus_low, high
