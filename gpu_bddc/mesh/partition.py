"""Cutting a mesh into subdomains, and dealing the subdomains out to the ranks. Everything is collective.

A subdomain's name holds on all ranks, until `deal_out` numbers each rank's own.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from math import prod

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ..linalg.comm import SERIAL, Communicator
from ..linalg.graphs import partition_graph
from ..linalg.indexing import Groups, distinct, entry_rows, number_values, offsets, stable_order
from ..linalg.route import Route
from ..linalg.slices import Slices, reduce_by_key, without_doubles
from .bisection import bisect, ranks_of
from .borders import joined_across_ranks
from .facets import equal_pairs, facet_names
from .grids import Grid
from .mesh import Block, Mesh
from .metric import facet_sizes
from .spreading import bounding_box, count_used_nodes, moved

_SUBDOMAINS_KEPT_TOGETHER = 16  # in memory, so that they share the cache
_FEWEST_ANCESTORS = 4  # elements of a coarser mesh that make up a subdomain
_MEAN_WEIGHT = 10
_CRUMB = 0.25  # of the size that its group's subdomains should have


def metis_subdomains(
    mesh: Mesh,
    groups: np.ndarray,
    parts_for: Callable[[int, int], int],
    sigma: np.ndarray | None = None,
    comm: Communicator = SERIAL,
) -> np.ndarray:
    """Cut each of the groups (elements,) into parts_for(group, elements) parts, and split those not connected.

    The cuts are as small as can be in the metric of `sigma`, or else in space, which makes the parts round there. Each
    rank cuts its own elements of a group into its share of the parts.
    """
    graph = _element_graph(mesh, sigma)
    is_cut = np.concatenate([np.full(len(block), not _is_attached(block, mesh)) for block in mesh.blocks])
    values, group_number = np.unique(groups, return_inverse=True)
    members = Groups(np.where(is_cut, group_number, -1), len(values))
    totals = reduce_by_key(comm, values, members.sizes, np.add)
    parts = np.array([max(parts_for(value, total), 1) for value, total in zip(values, totals.tolist())], int)

    part = np.zeros(len(groups), np.int64)
    for number, own_parts in enumerate(np.rint(parts * members.sizes / totals.clip(min=1)).astype(int).tolist()):
        inside = members[number]
        part_in_group = partition_graph(graph[inside][:, inside], own_parts, weighted=True)
        part[inside] = number + len(values) * part_in_group

    graph.data[:] = part[entry_rows(graph)] == part[graph.indices]
    graph.eliminate_zeros()
    _, subdomain = connected_components(graph, directed=False)
    if comm.size > 1:
        _, firsts, sizes = np.unique(subdomain, return_index=True, return_counts=True)
        group = group_number[firsts]
        is_crumb = sizes * parts[group] < _CRUMB * totals[group]
        subdomain = joined_across_ranks(mesh, subdomain, values[group], parts[group] == 1, is_crumb, comm)
    _attach_lines(mesh, subdomain, comm)
    return subdomain


def inherited_subdomains(
    levels: list[Mesh],
    groups: np.ndarray,
    parts: np.ndarray,
    sigma: np.ndarray | None = None,
    comm: Communicator = SERIAL,
) -> np.ndarray:
    """About parts[g] subdomains of each group g of the last of a mesh's refinements. groups: (elements,).

    The coarsest level that is fine enough is cut, which is several times quicker, and gives flatter faces.
    """
    fine = levels[-1]
    fewest = _FEWEST_ANCESTORS * parts.sum()
    coarse = next((level for level in levels if comm.sum(level.element_count) >= fewest), fine)
    nodes = {block.kind: block.nodes for block in coarse.blocks}

    # An element's descendants follow one another. The first lends it its fibres, which may be the last level's alone.
    counts = [max(len(block), 1) // max(len(nodes[block.kind]), 1) for block in fine.blocks]
    firsts = [replace(block[::count], nodes=nodes[block.kind]) for block, count in zip(fine.blocks, counts)]
    descendants = np.repeat(counts, [len(block) for block in firsts])
    coarse = replace(coarse, blocks=firsts)
    groups = groups[offsets(descendants)[:-1]]
    return np.repeat(metis_subdomains(coarse, groups, lambda group, _: int(parts[group]), sigma, comm), descendants)


def nodes_in_groups(mesh: Mesh, groups: np.ndarray, comm: Communicator = SERIAL) -> np.ndarray:
    """How many nodes the elements of each group (elements,) have: (largest group + 1,)."""
    count = comm.max(int(groups.max(initial=0))) + 1
    tagged = replace(mesh, blocks=[replace(block, data={}) for block in mesh.blocks])
    tagged.set_column("group", groups)
    keys = [distinct(count * mesh.ids[chunk.nodes] + chunk.data["group"][:, None]) for chunk in tagged.chunks()]
    pairs = without_doubles(comm, distinct(np.concatenate([np.zeros(0, np.int64), *keys])))
    return comm.sum_array(np.bincount(pairs % count, minlength=count))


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


def _attach_lines(mesh: Mesh, subdomain: np.ndarray, comm: Communicator) -> None:
    """A line that ends on a surface or a solid joins a subdomain there. It changes `subdomain` (elements,)."""
    if not any(_is_attached(block, mesh) for block in mesh.blocks):
        return
    of_blocks = list(zip(mesh.blocks, mesh.split(subdomain)))
    subdomain_at_node = np.full(len(mesh.points), -1)
    for block, of_block in of_blocks:
        if not _is_attached(block, mesh):
            subdomain_at_node[block.nodes] = of_block[:, None]
    subdomain_at_node = reduce_by_key(comm, mesh.ids, subdomain_at_node, np.maximum)
    for block, of_block in of_blocks:
        if _is_attached(block, mesh):
            touched = subdomain_at_node[block.nodes].max(axis=1)
            of_block[touched >= 0] = touched[touched >= 0]


def box_subdomains(mesh: Mesh, boxes: Sequence[int], comm: Communicator = SERIAL) -> np.ndarray:
    """Each element's box (elements,), among equal boxes over the mesh's bounding box."""
    counts = np.array([*boxes, 1, 1][:3])
    low, high = bounding_box(mesh, comm)
    in_unit_cube = (mesh.centres() - low) / np.maximum(high - low, np.finfo(float).tiny)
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


def deal_out(mesh: Mesh, comm: Communicator, patch_nodes: float | None = None) -> Mesh:
    """The elements have a `subdomain`, each of which goes whole to one rank. `ranks_of` explains patches."""
    if comm.size > 1:
        names, subdomain, sums = _sums_over_subdomains(mesh)
        totals = reduce_by_key(comm, names, sums, np.add)
        patches = count_used_nodes(mesh, comm) / patch_nodes if patch_nodes else 1
        ranks = ranks_of(totals[:, 1:] / totals[:, :1], sums[:, 0], comm.size, patches, comm)
        mesh = moved(mesh, ranks[subdomain], comm)

    # Neighbours in space become neighbours in memory: the subdomains, and with them the elements.
    _, subdomain, sums = _sums_over_subdomains(mesh)
    neighbourhood = bisect(sums[:, 1:] / sums[:, :1], sums[:, 0], max(1, len(sums) // _SUBDOMAINS_KEPT_TOGETHER))
    new_number = np.argsort(np.argsort(neighbourhood, kind="stable")).astype(np.int32)
    mesh.set_column("subdomain", new_number[subdomain])
    mesh.blocks = [block[stable_order(block.data["subdomain"])] for block in mesh.blocks]
    return mesh


def _sums_over_subdomains(mesh: Mesh) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The k names on this rank; each element's place among them; and the sums (k, 4) of 1 and of the centres."""
    names, subdomain = number_values(mesh.column("subdomain"))
    sums = [np.bincount(subdomain, weights) for weights in (None, *mesh.centres().T)]
    return names, subdomain, np.stack(sums, axis=1, dtype=float)
