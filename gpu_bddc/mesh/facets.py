"""The facets of elements: which of them meet, and which can be seen."""

import numpy as np

from ..linalg.comm import SERIAL, Communicator
from ..linalg.indexing import scramble
from ..linalg.route import Route
from .mesh import Mesh
from .shapes import SHAPES

_TRIANGLES_OF_POLYGON = {2: [[0, 1, 1]], 3: [[0, 1, 2]], 4: [[0, 1, 2], [0, 2, 3]]}


def facet_names(mesh: Mesh) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For every facet of every element: its name, the element's number in the mesh, and its own in the element."""
    names = [np.zeros(0, np.uint64)]
    elements = [np.zeros(0, np.int32)]
    sides = [np.zeros(0, np.int8)]
    for block, numbers in zip(mesh.blocks, mesh.split(np.arange(mesh.element_count, dtype=np.int32))):
        for side, corners in enumerate(SHAPES[block.kind].facets):
            names.append(mesh.names_of(block.nodes[:, corners]))
            elements.append(numbers)
            sides.append(np.full(len(block), side, np.int8))
    return np.concatenate(names), np.concatenate(elements), np.concatenate(sides)


def equal_pairs(names: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The indices i and j (pairs,) at which two of the names (n,) are equal."""
    order = np.argsort(names)
    ordered = names[order]
    same_as_next = np.flatnonzero(ordered[1:] == ordered[:-1])
    return order[same_as_next], order[same_as_next + 1]


def is_single(names: np.ndarray) -> np.ndarray:
    """Which of the names (n,) occur once."""
    single = np.ones(len(names), bool)
    single[np.concatenate(equal_pairs(names))] = False
    return single


def outer_triangles(mesh: Mesh, comm: Communicator = SERIAL) -> np.ndarray:
    """What can be seen (triangles, 3): surface elements, and the facets of one solid only. Collective.

    A line has no area. Most facets meet their partner within their chunk, and only the rest are sent anywhere.
    """
    names = [np.zeros(0, np.uint64)]
    facets = []
    for chunk in mesh.chunks():
        if chunk.dimension == 3:
            sides = SHAPES[chunk.kind].facets
            of_corners = scramble(mesh.ids.take(chunk.nodes.T))
            of_sides = np.array([of_corners[list(corners)].sum(axis=0) for corners in sides])
            is_unmatched = is_single(of_sides.ravel()).reshape(of_sides.shape)
            names.append(of_sides[is_unmatched])
            facets += [chunk.nodes[single][:, corners] for corners, single in zip(sides, is_unmatched)]

    all_names = np.concatenate(names)
    is_outer = is_single(all_names)
    route = Route.by_hash(comm, all_names[is_outer])
    is_outer[is_outer] = route.reply(is_single(route.send(all_names[is_outer])))

    masks = np.split(is_outer, np.cumsum([len(nodes) for nodes in facets], dtype=int))
    polygons = [block.nodes for block in mesh.blocks if block.dimension < 3]
    polygons += [nodes[mask] for nodes, mask in zip(facets, masks)]
    triangles = [nodes[:, _TRIANGLES_OF_POLYGON[nodes.shape[1]]].reshape(-1, 3) for nodes in polygons]
    return np.concatenate([np.zeros((0, 3), int), *triangles])
