"""The nodes of the tagged surfaces, the .vtx files and the lists that a case names. Everything is collective."""

import numpy as np
import scipy.sparse as sp

from ..case.schema import Case
from ..errors import InputError
from ..linalg import Communicator
from ..linalg.slices import among
from ..mesh.formats import carp
from ..mesh.mesh import Block, Mesh
from ..mesh.spreading import nodes_of
from ..mesh.tags import find_tags, tagged
from .domain import NodeSets

_ROUND_OFF = 1e-9  # in the sum of a node's interpolation weights


def find_node_sets(case: Case, mesh_slice: Mesh, node_count: int, comm: Communicator) -> NodeSets:
    """From this rank's slice of all that the mesh file holds."""
    selections = [*case.stimulus, *case.ground]
    tag_lists = [*(selection.surfaces for selection in selections), case.fibres.endo, case.fibres.epi, case.fibres.base]
    tag_lists += case.heart_surfaces.values()
    sets = _surface_nodes(mesh_slice, case.mesh.surface_array, [tag for tags in tag_lists for tag in tags or []], comm)

    for selection in selections:
        if (path := selection.vertices) and getattr(selection, "vertex_values", False):
            sets[path], _ = carp.read_vertex_values(path, node_count, comm)
        elif path:
            sets[path] = carp.read_numbers(path, "nodes", node_count, comm)

    for listed in (each.nodes for each in case.selections if each.nodes is not None):
        if max(listed, default=0) >= node_count:
            raise InputError(f"a selection lists node {max(listed)}, but there are {node_count}, which count from 0")
        sets[listed] = np.array(listed[comm.rank :: comm.size], np.int64)
    return sets


def _surface_nodes(mesh_slice: Mesh, array: str | None, tags: list[int | str], comm: Communicator) -> NodeSets:
    if not tags:
        return {}
    blocks = [block for block in mesh_slice.blocks if block.dimension == mesh_slice.dimension - 1]
    with_tags = [Block(block.kind, block.nodes, find_tags(block, array, comm)) for block in blocks]
    surfaces = Mesh(mesh_slice.points, with_tags, mesh_slice.ids, groups=mesh_slice.groups)

    sets: NodeSets = {}
    for tag in tags:
        masks = surfaces.split(tagged(surfaces, [tag], "a boundary of the mesh"))
        sets[tag] = nodes_of([block[mask] for block, mask in zip(with_tags, masks)])
        if not comm.any(len(sets[tag])):
            known = comm.union(surfaces.column("tag")).tolist() if with_tags else []
            raise InputError(f"the mesh has no surface with the tag {tag!r}; its surface tags are {known[:30]}")
    return sets


def refined_node_sets(
    sets: NodeSets, coarse: Mesh, fine: Mesh, interpolation: sp.csr_array, comm: Communicator
) -> NodeSets:
    """A new node is in a set if all of its parents are."""
    weights = {key: interpolation @ among(comm, coarse.ids, nodes) for key, nodes in sets.items()}
    return {key: fine.ids[weight > 1 - _ROUND_OFF] for key, weight in weights.items()}
