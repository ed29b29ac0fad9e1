"""From all that a mesh file holds to the elements, tags and fibres that a simulation uses."""

import logging
from itertools import combinations

import numpy as np

from ..errors import InputError
from .fibres import attach_directions
from .mesh import Block, Mesh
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
    scalars = {n: v.reshape(len(block)) for n, v in block.data.items() if v.size == len(block) and n != "number"}
    whole = [name for name, values in scalars.items() if np.all(np.abs(values) < 2**31) and not np.any(values % 1)]
    if array is not None and array not in whole:
        raise InputError(f"the {block.kind} elements have no array of whole numbers named {array!r}; they have {whole}")
    usual = [name for wanted in _TAG_ARRAYS for name in whole if name.lower() == wanted]
    chosen = [array] if array else usual or (whole if len(whole) == 1 else [])
    return scalars[chosen[0]].astype(np.int32) if chosen else np.zeros(len(block), np.int32)


def find_directions(mesh: Mesh, role: str, array: str | None) -> None:
    """Give the blocks their `fibre` or `sheet` from the named array, or from one with a usual name."""
    top = next(block for block in mesh.blocks if block.dimension == mesh.dimension)
    for data in (top.data, mesh.point_data):
        for name, values in list(data.items()):
            wanted = name == array if array else name.lower() in _DIRECTION_ARRAYS[role]
            if wanted and values.ndim == 2 and values.shape[1] in (2, 3):
                if data is mesh.point_data:
                    attach_directions(mesh, role, values, name, on_nodes=True)
                    return
                for block in (block for block in mesh.blocks if name in block.data):
                    block.data[role] = np.pad(block.data[name], ((0, 0), (0, 3 - values.shape[1])))
                return
    if array:
        raise InputError(f"the mesh has no vector array named {array!r}; it has {[*top.data, *mesh.point_data]}")


def conducting_part(mesh: Mesh, tag_array: str | None, source: str) -> Mesh:
    """The linear elements of highest dimension, and lines that are no edge of theirs. Nodes keep their numbers."""
    merged: dict[str, list[Block]] = {}
    for block in sorted(mesh.blocks, key=lambda block: -block.dimension):
        kind = linear_kind(block.kind)
        if kind is None or (block.dimension < mesh.dimension and kind != "line"):
            continue
        if kind != block.kind:
            log.warning("%s: only the corners of its %s elements are used", source, block.kind)
        data: dict[str, np.ndarray] = {name: x for name, x in block.data.items() if name in _KEPT}
        data["tag"] = find_tags(block, tag_array if block.dimension == mesh.dimension else None)
        linear = Block(kind, block.nodes[:, : SHAPES[kind].size].astype(np.int32), data)
        if block.dimension < mesh.dimension:
            linear = linear[
                _joins_something(mesh, linear, [b for same in merged.values() for b in same if b.dimension > 1])
            ]
        if len(linear):
            merged.setdefault(kind, []).append(linear)
    blocks = []
    for kind, same in merged.items():
        data = {
            name: np.concatenate([b.data[name] for b in same])
            for name in same[0].data
            if all(name in b.data for b in same)
        }
        blocks.append(Block(kind, np.concatenate([block.nodes for block in same]), data))
        for name in {"fibre", "sheet"} & set(data):
            if not np.isfinite(data[name]).all():
                raise InputError(f"{source}: some {name} directions of its {kind} elements are not numbers")
    result = Mesh(mesh.points, blocks, tag_names=mesh.tag_names)
    result.check_shapes(source)
    return result


def _joins_something(mesh: Mesh, lines: Block, others: list[Block]) -> np.ndarray:
    names, new = mesh.names_of(lines.nodes), np.ones(len(lines), bool)
    for block in others:
        for pair in combinations(range(block.nodes.shape[1]), 2):
            new &= ~np.isin(names, mesh.names_of(block.nodes[:, pair]))
    return new
