"""Fibre fields and the conductivity tensors that follow from them."""

import numpy as np

from ..errors import InputError
from .grids import unit_vectors
from .mesh import Block, Mesh
from .shapes import SHAPES, linear_kind


def attach_directions(mesh: Mesh, name: str, vectors: np.ndarray, source: str, on_nodes: bool | None = None) -> None:
    """Store one direction for each element of the file, of its highest dimension, or for each node."""
    top = [block for block in mesh.blocks if block.dimension == mesh.dimension]
    vectors = np.pad(vectors, ((0, 0), (0, 3 - vectors.shape[1])))
    for blocks in () if on_nodes else (mesh.blocks, top):
        if len(vectors) == sum(map(len, blocks)):
            ends = np.cumsum([len(block) for block in blocks])
            for block, end in zip(blocks, ends):
                in_file = blocks is mesh.blocks and "number" in block.data
                block.data[name] = vectors[block.data["number"]] if in_file else vectors[end - len(block) : end]
            return
    if len(vectors) != len(mesh.points):
        counts = f"{sum(map(len, mesh.blocks))} elements and {len(mesh.points)} nodes"
        raise InputError(f"{source} has {len(vectors)} rows of fibres, but the mesh has {counts}")
    for block in mesh.blocks:
        if kind := linear_kind(block.kind):  # f and -f are one fibre: align before averaging
            around = vectors[block.nodes[:, : SHAPES[kind].size]]
            longest = around[np.arange(len(around)), np.linalg.norm(around, axis=2).argmax(axis=1)]
            block.data[name] = np.einsum(
                "ea,eax->ex", np.where(np.einsum("eax,ex->ea", around, longest) < 0, -1, 1), around
            )


def conductivity_tensors(points: np.ndarray, block: Block, sigma: np.ndarray) -> np.ndarray:
    """Tensors from conductivities (elements, 3) along the fibre, the sheet and its normal.

    With no sheet, a surface's lies in the surface, and a solid takes the mean of the last two conductivities.
    """
    fibre, sheet = unit_vectors(block.data["fibre"]), block.data.get("sheet", np.zeros((len(block), 3)))
    if block.dimension == 2 and "sheet" not in block.data:
        a, b, c = points[block.nodes[:, :3]].swapaxes(0, 1)
        sheet = np.cross(np.cross(b - a, c - a), fibre)
    sheet = unit_vectors(sheet)
    sheet = sheet - fibre * (sheet * fibre).sum(axis=1, keepdims=True)
    known = np.linalg.norm(sheet, axis=1) > 1e-6
    sheet, across = unit_vectors(sheet) * known[:, None], np.where(known, sigma[:, 2], sigma[:, 1:].mean(axis=1))
    tensors = across[:, None, None] * np.eye(3)
    for direction, along in ((fibre, sigma[:, 0]), (sheet, sigma[:, 1])):
        tensors += (along - across)[:, None, None] * direction[:, :, None] * direction[:, None, :]
    return tensors
