"""From VTK's lists of cells to blocks, for its legacy and its XML files."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...linalg.indexing import count_within, number_rows, offsets
from ..mesh import Block
from ..shapes import SHAPES

EMPTY = 0
_VERTICES = 2
_POLYLINE = 4
_STRIP = 6
_POLYGON = 7
POLYDATA_CODES = (_VERTICES, _POLYLINE, _POLYGON, _STRIP)
"""The types of polygonal data's four lists, in the order in which its cells count."""

# Linear, quadratic, Lagrange and Bezier cells all begin with their corners.
_CODES_OF_KIND = {
    "vertex": (1, _VERTICES),
    "line": (3, _POLYLINE, 21, 35, 68, 75),
    "triangle": (5, _STRIP, 22, 34, 69, 76),
    "quad": (8, 9, 23, 28, 30, 70, 77),
    "tetra": (10, 24, 71, 78),
    "hexahedron": (11, 12, 25, 29, 33, 72, 79),
    "wedge": (13, 26, 31, 32, 73, 80),
    "pyramid": (14, 27, 37, 74, 81),
}
_KINDS = {code: kind for kind, codes in _CODES_OF_KIND.items() for code in codes}
_FIRST_CURVED_CODE = 21
_REORDERED = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6]}  # pixels and voxels
_LINK_SIZES = {_VERTICES: 1, _POLYLINE: 2, _STRIP: 3}  # every so many nodes in a row of these chains are an element
_GHOST_BITS = {"vtkGhostType": 0b100001, "vtkGhostLevels": 0xFF}  # another piece's cell, or a hidden one


class Cells(NamedTuple):
    """Cell k has the nodes[starts[k] : starts[k] + sizes[k]]."""

    nodes: np.ndarray
    starts: np.ndarray
    sizes: np.ndarray


def joined(lists: list[Cells]) -> Cells:
    if len(lists) == 1:
        return lists[0]
    lists = [Cells(*np.zeros((3, 0), np.int64)), *lists]
    shifts = offsets(np.array([len(cells.nodes) for cells in lists]))
    return Cells(
        nodes=np.concatenate([cells.nodes for cells in lists]),
        starts=np.concatenate([cells.starts + shift for cells, shift in zip(lists, shifts)]),
        sizes=np.concatenate([cells.sizes for cells in lists]),
    )


def polydata(lists: dict[int, Cells]) -> tuple[Cells, np.ndarray]:
    """All cells and their type codes, from the lists by their code."""
    codes = [code for code in POLYDATA_CODES if code in lists]
    counts = [len(lists[code].sizes) for code in codes]
    return joined([lists[code] for code in codes]), np.repeat(np.array(codes, int), np.array(counts, int))


def blocks_of(path: Path, cells: Cells, codes: np.ndarray, cell_data: dict[str, np.ndarray]) -> list[Block]:
    """One for each type code (cells,) and size, in the order in which they first come."""
    count = len(cells.starts)
    if len(codes) != count or any(len(values) != count for values in cell_data.values()):
        raise InputError(f"{path} has {count} cells, but another number of types or of values for them")
    if np.any((cells.sizes < 0) | (cells.starts < 0) | (cells.starts > len(cells.nodes) - cells.sizes)):
        raise InputError(f"{path}: the offsets of its cells do not fit their list of nodes")

    is_real = codes != EMPTY
    for name, bits in _GHOST_BITS.items():
        if name in cell_data:
            is_real &= cell_data.pop(name).ravel().astype(int) & bits == 0
    if count and is_real.all() and _are_alike(cells, codes):
        nodes = cells.nodes.reshape(count, -1)
        return [Block(_kind(path, int(codes[0]), nodes.shape[1]), nodes, cell_data | {"number": np.arange(count)})]
    elements, cell_of_element = _in_links(cells, codes, is_real)

    blocks = []
    sort, firsts = number_rows(codes[cell_of_element], elements.sizes)
    for first in np.sort(firsts):
        numbers = np.flatnonzero(sort == sort[first])
        code = int(codes[cell_of_element[first]])
        size = int(elements.sizes[first])
        kind = _kind(path, code, size)
        nodes = elements.nodes[elements.starts[numbers, None] + np.array(_REORDERED.get(code, range(size)), int)]
        data = {name: values[cell_of_element[numbers]] for name, values in cell_data.items()}
        blocks.append(Block(kind, nodes, data | {"number": numbers}))
    return blocks


def _are_alike(cells: Cells, codes: np.ndarray) -> bool:
    """Whether their list is a block's table as it stands, which spares a large mesh several copies."""
    size = int(cells.sizes[0])
    is_plain = codes[0] not in (*_LINK_SIZES, *_REORDERED) and len(cells.nodes) == size * len(codes) > 0
    in_rows = (cells.sizes == size).all() and np.array_equal(cells.starts, size * np.arange(len(codes)))
    return bool(is_plain and in_rows and (codes == codes[0]).all())


def _in_links(cells: Cells, codes: np.ndarray, chosen: np.ndarray) -> tuple[Cells, np.ndarray]:
    """The chosen cells, with chains cut into their links; and the cell that each comes from."""
    sizes = cells.sizes.copy()
    for code, size in _LINK_SIZES.items():
        sizes[codes == code] = size
    links = (cells.sizes - sizes + 1).clip(min=0) * chosen
    cell = np.repeat(np.arange(len(codes)), links)
    starts = cells.starts[cell] + count_within(links)

    # A strip turns a corner by repeating a node.
    in_strips = np.flatnonzero(codes[cell] == _STRIP)
    corners = np.sort(cells.nodes[starts[in_strips, None] + np.arange(3)], axis=1)
    repeats = in_strips[~np.diff(corners, axis=1).all(axis=1)]
    cell = np.delete(cell, repeats)
    return Cells(cells.nodes, np.delete(starts, repeats), sizes[cell]), cell


def _kind(path: Path, code: int, size: int) -> str:
    if code == _POLYGON:
        return {3: "triangle", 4: "quad"}.get(size, "polygon")
    if code not in _KINDS:
        raise InputError(f"{path} has cells of VTK type {code}, which cannot be used: cut them into simplices")
    kind = _KINDS[code]
    corners = SHAPES[kind].size if kind in SHAPES else 1
    if size < corners or (size > corners and code < _FIRST_CURVED_CODE):
        raise InputError(f"{path} has a cell of VTK type {code} with {size} nodes")
    return kind if size == corners else f"{kind}{size}"
