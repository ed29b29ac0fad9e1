"""The facets of elements: which of them meet, and which can be seen."""

import numpy as np

from ..linalg.indexing import offsets
from .mesh import Block, Mesh
from .shapes import SHAPES

_TRIANGLES_OF_POLYGON = {2: [[0, 1, 1]], 3: [[0, 1, 2]], 4: [[0, 1, 2], [0, 2, 3]]}
_BUCKETS = 1 << 22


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


def _single(names: np.ndarray) -> np.ndarray:
    """Those that occur once. It sorts the names (n,) in place."""
    names.sort()
    differs = np.concatenate([[True], names[1:] != names[:-1], [True]])
    return names[(differs[:-1] & differs[1:])[: len(names)]]


def outer_triangles(points: np.ndarray, blocks: list[Block]) -> np.ndarray:
    """What can be seen (triangles, 3): surface elements, and the facets of one solid only. A line has no area."""
    solids = Mesh(points, [block for block in blocks if block.dimension == 3])
    sides = [(block, corners) for block in solids.blocks for corners in SHAPES[block.kind].facets]
    names = np.empty(sum(len(block) for block, _ in sides), np.uint64)
    for (block, corners), start in zip(sides, offsets(np.array([len(block) for block, _ in sides], int))):
        names[start : start + len(block)] = solids.names_of(block.nodes[:, corners])
    outer_names = _single(names)
    del names

    # A table of the names' low bits rules out most facets, far sooner than a search would.
    is_candidate = np.zeros(_BUCKETS, bool)
    is_candidate[outer_names % _BUCKETS] = True
    polygons = [block.nodes for block in blocks if block.dimension < 3]
    for block, corners in sides:
        facets = block.nodes[:, corners]
        of_facets = solids.names_of(facets)
        candidates = np.flatnonzero(is_candidate[of_facets % _BUCKETS])
        polygons.append(facets[candidates[np.isin(of_facets[candidates], outer_names)]])
    triangles = [nodes[:, _TRIANGLES_OF_POLYGON[nodes.shape[1]]].reshape(-1, 3) for nodes in polygons]
    return np.concatenate([np.zeros((0, 3), int), *triangles])
