"""From all that a mesh file holds to the elements, tags and fibres that a simulation uses."""

import logging
from itertools import combinations

import numpy as np

from ..errors import InputError
from .fibres import attach_directions
from .mesh import Block, Mesh, in_three_dimensions
from .shapes import SHAPES, linear_kind

log = logging.getLogger("gpu_bddc")

_TAG_ARRAYS = ("tag", "tags", "gmsh:physical", "cell_tags", "facet_tags", "elemtag", "region", "subdomains", "part-id")
_KEPT = ["fibre", "sheet", "number"]
_DIRECTION_ARRAYS = {
    "fibre": ("fibre", "fibres", "fiber", "fibers", "f0", "fiber_direction"),
    "sheet": ("sheet", "sheets", "s0", "sheet_direction"),
}


def find_tags(block: Block, array: str | None) -> np.ndarray:
    """The named array, or one with a usual name, or the only array of whole numbers. Else all tags are 0."""
    scalars = {name: values.reshape(len(block)) for name, values in block.data.items() if values.size == len(block)}
    scalars.pop("number", None)
    whole = [name for name, values in scalars.items() if np.all(np.abs(values) < 2**31) and not np.any(values % 1)]
    if array is not None and array not in whole:
        raise InputError(f"the {block.kind} elements have no array of whole numbers named {array!r}; they have {whole}")

    usual = [name for wanted in _TAG_ARRAYS for name in whole if name.lower() == wanted]
    only = whole if len(whole) == 1 else []
    chosen = [array] if array else usual or only
    return scalars[chosen[0]].astype(np.int32) if chosen else np.zeros(len(block), np.int32)


def find_directions(mesh: Mesh, role: str, array: str | None) -> None:
    """Give the blocks their `fibre` or `sheet` from the named array, or from one with a usual name."""

    def find_in(arrays: dict[str, np.ndarray]) -> str | None:
        for name, values in arrays.items():
            is_wanted = name == array if array else name.lower() in _DIRECTION_ARRAYS[role]
            if is_wanted and values.ndim == 2 and values.shape[1] in (2, 3):
                return name
        return None

    highest = next(block for block in mesh.blocks if block.dimension == mesh.dimension)
    if name := find_in(highest.data):
        for block in mesh.blocks:
            if name in block.data:
                block.data[role] = in_three_dimensions(block.data[name])
    elif name := find_in(mesh.point_data):
        attach_directions(mesh, role, mesh.point_data[name], name, on_nodes=True)
    elif array:
        raise InputError(f"the mesh has no vector array named {array!r}; it has {[*highest.data, *mesh.point_data]}")


def conducting_part(mesh: Mesh, tag_array: str | None, source: str) -> Mesh:
    """The linear elements of highest dimension, and lines that are no edge of theirs. Nodes keep their numbers."""
    conducting = [_linear(block, tag_array, source) for block in mesh.blocks if block.dimension == mesh.dimension]
    if mesh.dimension > 1:
        lines = [_linear(block, None, source) for block in mesh.blocks if block.dimension == 1]
        conducting += [block[_is_no_edge(mesh, block, conducting)] for block in lines]

    by_kind: dict[str, list[Block]] = {}
    for block in conducting:
        if len(block):
            by_kind.setdefault(block.kind, []).append(block)
    result = Mesh(mesh.points, [_joined(blocks, source) for blocks in by_kind.values()], tag_names=mesh.tag_names)
    result.check_shapes(source)
    return result


def _linear(block: Block, tag_array: str | None, source: str) -> Block:
    """With only the arrays that a simulation uses."""
    kind = linear_kind(block.kind)
    assert kind is not None
    if kind != block.kind:
        log.warning("%s: only the corners of its %s elements are used", source, block.kind)
    data = {name: values for name, values in block.data.items() if name in _KEPT}
    data["tag"] = find_tags(block, tag_array)
    return Block(kind, block.nodes[:, : SHAPES[kind].size].astype(np.int32), data)


def _is_no_edge(mesh: Mesh, lines: Block, others: list[Block]) -> np.ndarray:
    """For each line, whether no other element has both of its ends."""
    names = mesh.names_of(lines.nodes)
    is_no_edge = np.ones(len(lines), bool)
    for block in others:
        for pair in combinations(range(block.nodes.shape[1]), 2):
            is_no_edge &= ~np.isin(names, mesh.names_of(block.nodes[:, pair]))
    return is_no_edge


def _joined(blocks: list[Block], source: str) -> Block:
    """Blocks of one kind, with the arrays that they all have."""
    kind = blocks[0].kind
    names = [name for name in blocks[0].data if all(name in block.data for block in blocks)]
    data = {name: np.concatenate([block.data[name] for block in blocks]) for name in names}
    for name in ("fibre", "sheet"):
        if name in data and not np.isfinite(data[name]).all():
            raise InputError(f"{source}: some {name} directions of its {kind} elements are not numbers")
    return Block(kind, np.concatenate([block.nodes for block in blocks]), data)
