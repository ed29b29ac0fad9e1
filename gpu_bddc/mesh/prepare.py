"""From a slice of a mesh file to the elements, tags and fibres that a simulation uses. Everything is collective."""

import logging
from itertools import combinations
from urllib.parse import unquote

import numpy as np

from ..errors import InputError
from ..linalg.comm import SERIAL, Communicator
from ..linalg.route import Route
from ..linalg.slices import Slices, among
from .facets import is_single
from .fibres import attach_directions
from .mesh import Block, Mesh, in_three_dimensions, names_of_rows
from .shapes import SHAPES, linear_kind
from .spreading import PLACE, localised, nodes_of, places_in_order, sent
from .tags import find_tags, joined_tags, pad_further_tags, without_repeats

log = logging.getLogger("gpu_bddc")

_KEPT = ["fibre", "sheet", "number"]
LONGEST_DIRECTION = 1e30  # the products of its entries must be numbers
DIRECTION_ARRAYS = {
    "fibre": ("fibre", "fibres", "fiber", "fibers", "f0", "fiber_direction"),
    "sheet": ("sheet", "sheets", "s0", "sheet_direction"),
}


def find_directions(mesh: Mesh, role: str, array: str | None, comm: Communicator = SERIAL) -> None:
    """Give the blocks their `fibre` or `sheet` from the named array, or from one with a usual name."""

    def find_in(arrays: dict[str, np.ndarray]) -> str | None:
        for name, values in arrays.items():
            is_wanted = name in (array, unquote(array)) if array else name.lower() in DIRECTION_ARRAYS[role]
            if is_wanted and values.ndim == 2 and values.shape[1] in (2, 3):
                return name
        return None

    highest = next(block for block in mesh.blocks if block.dimension == mesh.dimension)
    if name := find_in(highest.data):
        for block in mesh.blocks:
            if name in block.data:
                block.data[role] = in_three_dimensions(block.data[name])
    elif name := find_in(mesh.point_data):
        attach_directions(mesh, role, mesh.point_data[name], name, on_nodes=True, comm=comm)
    elif array:
        raise InputError(f"the mesh has no vector array named {array!r}; it has {[*highest.data, *mesh.point_data]}")


def conducting_part(
    mesh: Mesh, tag_array: str | None, source: str, with_sheets: bool = False, comm: Communicator = SERIAL
) -> Mesh:
    """The linear elements of highest dimension, and those of a lower one that are no part of them. Each counts once.

    Nodes and elements keep their numbers. Sheets beside solids are left out, unless `with_sheets`.
    """

    def of_dimension(dimension: int, array: str | None) -> list[Block]:
        return [_linear(block, array, source, comm) for block in mesh.blocks if block.dimension == dimension]

    conducting = of_dimension(mesh.dimension, tag_array)
    for dimension in range(mesh.dimension - 1, 0, -1):
        free = [block[_is_free(mesh, block, conducting, comm)] for block in of_dimension(dimension, None)]
        if dimension == 1 or with_sheets:
            conducting += free
        elif count := comm.sum(sum(map(len, free))):
            log.warning("%s: %d sheet elements lie on no solid, and conduct only with mesh.thickness", source, count)

    by_kind: dict[str, list[Block]] = {}
    for block in conducting:
        if comm.any(len(block)):
            by_kind.setdefault(block.kind, []).append(block)
    joined = [_joined(blocks, source, comm) for blocks in by_kind.values()]
    result = localised(Mesh(mesh.points, joined, groups=mesh.groups), comm)
    with comm.together():
        result.check_shapes(source)
    return result


def _linear(block: Block, tag_array: str | None, source: str, comm: Communicator) -> Block:
    """With only the arrays that a simulation uses."""
    kind = linear_kind(block.kind)
    assert kind is not None
    if kind != block.kind:
        log.warning("%s: only the corners of its %s elements are used", source, block.kind)
    data = {name: values for name, values in block.data.items() if name in _KEPT}
    return Block(kind, block.nodes[:, : SHAPES[kind].size].astype(np.int32), data | find_tags(block, tag_array, comm))


def _is_free(mesh: Mesh, block: Block, others: list[Block], comm: Communicator) -> np.ndarray:
    """For each element, whether no other one has all of its nodes."""
    size = block.nodes.shape[1]
    nodes = Slices(comm, comm.sum(len(mesh.points)))
    is_used = nodes.marked(nodes_of([block]))
    covered = []
    for other in others:
        marks = nodes.take(is_used, other.nodes)
        is_near = marks.sum(axis=1) >= size
        near, marks = other.nodes[is_near], marks[is_near].T.copy()
        for corners in map(list, combinations(range(near.shape[1]), size)):
            covered.append(names_of_rows(near[marks[corners].all(axis=0)][:, corners]))
    return ~among(comm, names_of_rows(block.nodes), np.concatenate(covered))


def _joined(blocks: list[Block], source: str, comm: Communicator) -> Block:
    """Blocks of one kind, with the arrays that they all have."""
    kind = blocks[0].kind
    names = [name for name in _KEPT if all(name in block.data for block in blocks)]
    data = {name: np.concatenate([block.data[name] for block in blocks]) for name in names}
    for name in ("fibre", "sheet"):
        if name in data and comm.any(not (np.abs(data[name]) < LONGEST_DIRECTION).all()):
            raise InputError(f"{source}: some {name} directions of its {kind} elements are not numbers")
    if comm.size > 1:
        data[PLACE] = np.concatenate(places_in_order(blocks, comm))

    listed = Block(kind, np.concatenate([block.nodes for block in blocks]), data | joined_tags(blocks))
    pad_further_tags(listed, comm)
    block = _each_once(listed, comm)
    if repeats := comm.sum(len(listed) - len(block)):
        log.warning("%s: %d %s elements repeat others; each conducts once, with all its tags", source, repeats, kind)
    return block


def _each_once(block: Block, comm: Communicator) -> Block:
    names = names_of_rows(block.nodes)
    route = Route.by_hash(comm, names)
    if not comm.any(not is_single(route.send(names)).all()):
        return block
    block = without_repeats(sent(block, route), "tag")
    pad_further_tags(block, comm)
    return block
