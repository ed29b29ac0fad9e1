"""The nodes of the tagged surfaces and of the .vtx files that a case names."""

import numpy as np

from ..case.schema import Case
from ..errors import InputError
from ..mesh.formats import carp
from ..mesh.mesh import Block, Mesh
from ..mesh.tags import find_tags, tagged
from .domain import NodeSets

_ROUND_OFF = 1e-9  # in the sum of a node's interpolation weights


def find_node_sets(case: Case, whole: Mesh, node_count: int) -> NodeSets:
    """`whole` is all that the mesh file holds."""
    selections = [*case.stimulus, *case.ground]
    tag_lists = [*(selection.surfaces for selection in selections), case.fibres.endo, case.fibres.epi, case.fibres.base]
    sets = _surface_nodes(whole, case.mesh.surface_array, [tag for tags in tag_lists for tag in tags or []])

    for path in (selection.vertices for selection in selections if selection.vertices):
        nodes = sets[path] = carp.read_vertices(path)
        absent = nodes[(nodes < 0) | (nodes >= node_count)]
        if len(absent):
            raise InputError(f"{path} names node {absent[0]}, but the mesh has {node_count} nodes")
    return sets


def _surface_nodes(whole: Mesh, array: str | None, tags: list[int | str]) -> NodeSets:
    if not tags:
        return {}
    blocks = [block for block in whole.blocks if block.dimension == whole.dimension - 1]
    with_tags = [Block(block.kind, block.nodes, find_tags(block, array)) for block in blocks]
    surfaces = Mesh(whole.points, with_tags, whole.ids, groups=whole.groups)

    sets: NodeSets = {}
    for tag in tags:
        masks = surfaces.split(tagged(surfaces, [tag], "a boundary of the mesh"))
        nodes = [block.nodes[mask].ravel() for block, mask in zip(with_tags, masks)]
        if not any(map(len, nodes)):
            known = sorted({int(known) for block in with_tags for known in np.unique(block.data["tag"])})
            raise InputError(f"the mesh has no surface with the tag {tag!r}; its surface tags are {known[:30]}")
        sets[tag] = np.unique(np.concatenate(nodes))
    return sets


def refined_node_sets(sets: NodeSets, coarse: Mesh, fine: Mesh) -> NodeSets:
    """A new node is in a set if all of its parents are."""
    interpolation = fine.prolongations()[0]
    shares = {key: interpolation @ np.isin(coarse.ids, nodes) for key, nodes in sets.items()}
    return {key: np.flatnonzero(share > 1 - _ROUND_OFF) for key, share in shares.items()}
