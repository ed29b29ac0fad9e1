"""Cutting a mesh into subdomains, and dealing the subdomains out to the ranks."""

from collections.abc import Callable, Sequence
from math import prod

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ..linalg.comm import Communicator
from ..linalg.graphs import partition_graph
from ..linalg.indexing import Groups, entry_rows, offsets
from .grids import Grid
from .mesh import Block, Mesh
from .shapes import SHAPES


def facet_names(mesh: Mesh) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For every facet of every element: its name, the element's number in the mesh, and its own in the element."""
    found = [(np.zeros(0, np.uint64), np.zeros(0, np.int32), np.zeros(0, np.int8))]
    for block, start in zip(mesh.blocks, offsets(np.array([len(block) for block in mesh.blocks], int))):
        elements = np.arange(start, start + len(block), dtype=np.int32)
        for side, facet in enumerate(SHAPES[block.kind].facets):
            found.append((mesh.names_of(block.nodes[:, facet]), elements, np.full(len(block), side, np.int8)))
    names, elements, sides = map(np.concatenate, zip(*found))
    return names, elements, sides


def equal_pairs(names: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The places of equal names, in pairs."""
    order = np.argsort(names)
    ordered = names[order]
    same = np.flatnonzero(ordered[1:] == ordered[:-1])
    return order[same], order[same + 1]


def outer_triangles(points: np.ndarray, blocks: list[Block]) -> np.ndarray:
    """What can be seen: surface elements, and the facets of one solid only. A line is a triangle without area."""
    solids = Mesh(points, [block for block in blocks if block.dimension == 3])
    names, _, _ = facet_names(solids)
    hidden, start = np.zeros(len(names), bool), 0
    hidden[np.concatenate(equal_pairs(names))] = True
    polygons = [block.nodes for block in blocks if block.dimension < 3]
    for block in solids.blocks:
        for facet in SHAPES[block.kind].facets:
            polygons.append(block.nodes[~hidden[start : start + len(block)]][:, facet])
            start += len(block)
    fans = {2: [[0, 1, 1]], 3: [[0, 1, 2]], 4: [[0, 1, 2], [0, 2, 3]]}
    return np.concatenate([np.zeros((0, 3), int), *(p[:, fans[p.shape[1]]].reshape(-1, 3) for p in polygons)])


def metis_subdomains(mesh: Mesh, groups: np.ndarray, parts_for: Callable[[int, int], int]) -> np.ndarray:
    """Cut each group of elements into parts_for(group, elements) parts, and split those that are not connected."""
    names, elements, _ = facet_names(mesh)
    i, j = (elements[side] for side in equal_pairs(names))
    graph = sp.csr_array((np.ones(len(i), np.int8), (i, j)), (len(groups),) * 2)
    main = np.concatenate([np.full(len(block), block.dimension == mesh.dimension) for block in mesh.blocks])
    values, number = np.unique(groups, return_inverse=True)
    members, part = Groups(np.where(main, number, -1), len(values)), np.zeros(len(groups), np.int64)
    for k, value in enumerate(values):
        inside = members[k]
        part[inside] = k + len(values) * partition_graph(graph[inside][:, inside], parts_for(value, len(inside)))
    graph.data[:] = part[entry_rows(graph)] == part[graph.indices]
    graph.eliminate_zeros()
    subdomain = connected_components(graph, directed=False)[1]
    at_node = np.full(len(mesh.points), -1)  # a line that ends on a surface joins a subdomain there
    for block, own in sorted(zip(mesh.blocks, mesh.split(subdomain)), key=lambda pair: -pair[0].dimension):
        if block.dimension == mesh.dimension:
            at_node[block.nodes] = own[:, None]
        else:
            touched = at_node[block.nodes].max(axis=1)
            own[touched >= 0] = touched[touched >= 0]
    return subdomain


def box_subdomains(mesh: Mesh, boxes: Sequence[int]) -> np.ndarray:
    """Equal boxes over the mesh's bounding box."""
    counts, points = np.array([*boxes, 1, 1][:3]), mesh.points[mesh.used_nodes()]
    unit = (mesh.centres() - points.min(axis=0)) / np.maximum(np.ptp(points, axis=0), 1e-300)
    return np.ravel_multi_index(tuple((unit * counts).astype(int).T), tuple(counts), mode="clip")


def bisect(centres: np.ndarray, weights: np.ndarray, parts: int) -> np.ndarray:
    """Recursive coordinate bisection into parts of equal weight."""
    part = np.zeros(len(centres), np.int64)
    if parts > 1 and len(centres) > 1:
        lower, order = parts // 2, np.argsort(centres[:, np.ptp(centres, axis=0).argmax()], kind="stable")
        middle = np.cumsum(weights[order]) - weights[order] / 2
        left, right = np.split(order, [np.searchsorted(middle, weights.sum() * lower / parts, side="right")])
        part[left] = bisect(centres[left], weights[left], lower)
        part[right] = lower + bisect(centres[right], weights[right], parts - lower)
    return part


def build_in_parts(grid: Grid, boxes: Sequence[int], comm: Communicator) -> Mesh:
    """Each rank builds its own boxes, and nobody the whole."""
    index = np.unravel_index(np.arange(prod(boxes)), boxes, order="F")
    cuts = grid.cuts(boxes)
    centres = np.stack([(cut[:-1] + cut[1:])[i] for cut, i in zip(cuts, index)], axis=1)
    weights = np.prod([np.diff(cut)[i] for cut, i in zip(cuts, index)], axis=0)
    return grid.build(boxes, np.flatnonzero(bisect(centres, weights, comm.size) == comm.rank))


def deal_out(mesh: Mesh | None, comm: Communicator) -> Mesh:
    """The root's mesh, whose elements have a `subdomain`, in parts. The root keeps the nodes of no element."""
    if mesh is None:
        return comm.deal(iter(()))
    _, subdomain, sizes = np.unique(mesh.column("subdomain"), return_inverse=True, return_counts=True)
    centres = np.stack([np.bincount(subdomain, x) / sizes for x in mesh.centres().T], axis=1)
    rank = bisect(centres, sizes, comm.size)[subdomain]
    in_space = np.argsort(np.argsort(bisect(centres, sizes, max(1, len(sizes) // 16)), kind="stable"))
    mesh.set_column("subdomain", in_space[subdomain].astype(np.int32))  # neighbours in space are near in memory
    part = comm.deal(mesh.part(rank == r, ~mesh.used_nodes() if r == 0 else None) for r in range(comm.size))
    part.prolongations = mesh.prolongations
    return part
