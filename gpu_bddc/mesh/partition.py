"""Cutting a mesh into subdomains, and dealing the subdomains out to the ranks."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from math import prod

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ..linalg.comm import Communicator
from ..linalg.graphs import partition_graph
from ..linalg.indexing import Groups, distinct, entry_rows, offsets, stable_order
from ..linalg.route import Route
from ..linalg.slices import Slices
from .bisection import bisect, ranks_of
from .facets import equal_pairs, facet_names
from .grids import Grid
from .mesh import Block, Mesh
from .metric import facet_sizes

_SUBDOMAINS_KEPT_TOGETHER = 16  # in memory, so that they share the cache
_FEWEST_ANCESTORS = 4  # elements of a coarser mesh that make up a subdomain
_MEAN_WEIGHT = 10


def metis_subdomains(
    mesh: Mesh, groups: np.ndarray, parts_for: Callable[[int, int], int], sigma: np.ndarray | None = None
) -> np.ndarray:
    """Cut each of the groups (elements,) into parts_for(group, elements) parts, and split those not connected.

    The cuts are as small as can be in the metric of `sigma`, or else in space, which makes the parts round there.
    """
    graph = _element_graph(mesh, sigma)
    is_cut = np.concatenate([np.full(len(block), not _is_attached(block, mesh)) for block in mesh.blocks])
    values, group_number = np.unique(groups, return_inverse=True)
    members = Groups(np.where(is_cut, group_number, -1), len(values))

    part = np.zeros(len(groups), np.int64)
    for number, value in enumerate(values):
        inside = members[number]
        part_in_group = partition_graph(graph[inside][:, inside], parts_for(value, len(inside)), weighted=True)
        part[inside] = number + len(values) * part_in_group

    graph.data[:] = part[entry_rows(graph)] == part[graph.indices]
    graph.eliminate_zeros()
    _, subdomain = connected_components(graph, directed=False)
    _attach_lines(mesh, subdomain)
    return subdomain


def inherited_subdomains(
    levels: list[Mesh], groups: np.ndarray, parts: np.ndarray, sigma: np.ndarray | None = None
) -> np.ndarray:
    """About parts[g] subdomains of each group g of the last of a mesh's refinements. groups: (elements,).

    The coarsest level that is fine enough is cut, which is several times quicker, and gives flatter faces.
    """
    fine = levels[-1]
    coarse = next((level for level in levels if level.element_count >= _FEWEST_ANCESTORS * parts.sum()), fine)
    nodes = {block.kind: block.nodes for block in coarse.blocks}

    # An element's descendants follow one another. The first lends it its fibres, which may be the last level's alone.
    firsts = [block[:: len(block) // len(nodes[block.kind])] for block in fine.blocks]
    coarse = replace(coarse, blocks=[replace(block, nodes=nodes[block.kind]) for block in firsts])
    counts = [np.full(len(few), len(many) // len(few)) for few, many in zip(coarse.blocks, fine.blocks)]
    descendants = np.concatenate(counts)
    subdomain = metis_subdomains(coarse, groups[offsets(descendants)[:-1]], lambda group, _: int(parts[group]), sigma)
    return np.repeat(subdomain, descendants)


def nodes_in_groups(mesh: Mesh, groups: np.ndarray) -> np.ndarray:
    """How many nodes the elements of each group (elements,) have: (largest group + 1,)."""
    size = len(mesh.points)
    tagged = [replace(block, data={"group": part}) for block, part in zip(mesh.blocks, mesh.split(groups))]
    keys = [distinct(size * chunk.data["group"][:, None] + chunk.nodes) for block in tagged for chunk in block.chunks()]
    return np.bincount(distinct(np.concatenate(keys)) // size)


def _element_graph(mesh: Mesh, sigma: np.ndarray | None) -> sp.csr_array:
    """One entry for each pair of elements that share a facet: its size, as an integer."""
    names, elements, _ = facet_names(mesh)
    i, j = equal_pairs(names)
    sizes = facet_sizes(mesh, sigma)[i]
    mean = sizes.mean() if sizes.any() else 1.0
    weights = np.rint(_MEAN_WEIGHT / mean * sizes).clip(1, _MEAN_WEIGHT**3).astype(np.int32)
    return sp.csr_array((weights, (elements[i], elements[j])), (mesh.element_count,) * 2)


def _is_attached(block: Block, mesh: Mesh) -> bool:
    return block.dimension == 1 < mesh.dimension


def _attach_lines(mesh: Mesh, subdomain: np.ndarray) -> None:
    """A line that ends on a surface or a solid joins a subdomain there. It changes `subdomain` (elements,)."""
    of_blocks = list(zip(mesh.blocks, mesh.split(subdomain)))
    subdomain_at_node = np.full(len(mesh.points), -1)
    for block, of_block in of_blocks:
        if not _is_attached(block, mesh):
            subdomain_at_node[block.nodes] = of_block[:, None]
    for block, of_block in of_blocks:
        if _is_attached(block, mesh):
            touched = subdomain_at_node[block.nodes].max(axis=1)
            of_block[touched >= 0] = touched[touched >= 0]


def box_subdomains(mesh: Mesh, boxes: Sequence[int]) -> np.ndarray:
    """Each element's box (elements,), among equal boxes over the mesh's bounding box."""
    counts = np.array([*boxes, 1, 1][:3])
    points = mesh.points[mesh.used_nodes()]
    extent = np.maximum(np.ptp(points, axis=0), np.finfo(float).tiny)
    in_unit_cube = (mesh.centres() - points.min(axis=0)) / extent
    indices = (in_unit_cube * counts).astype(int)
    return np.ravel_multi_index(tuple(indices.T), tuple(counts), mode="clip")


def build_in_parts(grid: Grid, boxes: Sequence[int], comm: Communicator, patch_nodes: float | None = None) -> Mesh:
    """Each rank builds its own boxes, and nobody the whole."""
    grid.require_fit(boxes)
    numbers = Slices(comm, prod(boxes)).numbers
    corners, sizes = grid.box_extents(boxes, numbers)
    patches = prod(grid.nodes) / patch_nodes if patch_nodes else 1
    rank_of_box = ranks_of(corners + sizes / 2, sizes.prod(axis=1), comm.size, patches, comm)
    return grid.build(boxes, Route(comm, rank_of_box).send(numbers))


def deal_out(mesh: Mesh | None, comm: Communicator, patch_nodes: float | None = None) -> Mesh:
    """The root's mesh, whose elements have a `subdomain`, in parts. The root keeps the nodes of no element."""
    if mesh is None:
        return comm.deal(iter(()))
    sizes = np.bincount(mesh.column("subdomain"))
    subdomain = (np.cumsum(sizes > 0) - 1)[mesh.column("subdomain")]
    sizes = sizes[sizes > 0]
    centres = np.stack([np.bincount(subdomain, coordinate) / sizes for coordinate in mesh.centres().T], axis=1)
    patches = len(mesh.points) / patch_nodes if patch_nodes else 1
    rank_of_subdomain = ranks_of(centres, sizes, comm.size, patches)

    # Neighbours in space become neighbours in memory: the subdomains, and with them the elements.
    neighbourhood = bisect(centres, sizes, max(1, len(sizes) // _SUBDOMAINS_KEPT_TOGETHER))
    old_number = np.argsort(neighbourhood, kind="stable")
    new_number = np.argsort(old_number)
    mesh.set_column("subdomain", new_number[subdomain].astype(np.int32))
    mesh.blocks = [block[stable_order(block.data["subdomain"])] for block in mesh.blocks]
    if comm.size == 1:
        return replace(mesh, point_data={})

    rank_of_element = rank_of_subdomain[old_number][mesh.column("subdomain")]
    unused_nodes = ~mesh.used_nodes()
    parts = (mesh.part(rank_of_element == rank, unused_nodes if rank == 0 else None) for rank in range(comm.size))
    roots_part = comm.deal(parts)
    roots_part.prolongations = mesh.prolongations
    return roots_part
