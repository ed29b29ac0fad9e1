"""TetGen's and Triangle's meshes, with Chaste's additions: fibre files, hexahedra and a binary form."""

import logging
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...linalg.comm import SERIAL
from ...text import sibling
from ..mesh import Block, Mesh
from ..orientation import untwisted
from .carp import attach_fibre_file
from .chaste_binary import binary_header, binary_rows
from .mesh_slices import checked
from .tables import Rows

log = logging.getLogger("gpu_bddc")

_SIMPLICES = {  # by the dimension of space, and the nodes of an element
    1: {2: "line", 3: "line3", 4: "line4"},
    2: {2: "line", 3: "triangle", 4: "quad", 6: "triangle6", 10: "triangle10"},
    3: {2: "line", 3: "triangle", 4: "tetra", 6: "triangle6", 8: "hexahedron", 10: "tetra10"},
}
_BRICKS = {2: "line", 4: "quad", 8: "hexahedron"}
_MOST_ATTRIBUTES = 98  # after the numbers of a row that we use


class _Table(NamedTuple):
    """Each row has its number, `width` values, and any attributes."""

    rows: np.ndarray
    width: int
    says_hex: bool = False


def read(path: Path) -> Mesh:
    nodes = _table(path, ".node", "<f8")
    elements = _table(path, ".ele", "<u4")
    kinds = _BRICKS if nodes.says_hex or elements.says_hex else _SIMPLICES.get(nodes.width, {})
    if nodes.width not in _SIMPLICES or elements.width not in kinds:
        raise InputError(f"{path}: elements of {elements.width} nodes in {nodes.width} dimensions are not TetGen's")

    first = nodes.rows[0, 0] if len(nodes.rows) else 0
    if not np.array_equal(nodes.rows[:, 0], first + np.arange(len(nodes.rows))):
        raise InputError(f"{path}: the nodes are not numbered one after another")
    corners, attributes = np.split(elements.rows[:, 1:], [elements.width], axis=1)
    if np.any(corners % 1):
        raise InputError(f"{path}: an element names a node by something other than a whole number")

    points = nodes.rows[:, 1 : nodes.width + 1]
    data = {"tag": attributes[:, 0]} if attributes.shape[1] else {}
    block = Block(kinds[elements.width], (corners - first).astype(np.int64), data)
    block.nodes = untwisted(points, block)
    mesh = checked(Mesh(points, [block]), path, SERIAL)
    if fibres := sibling(path, ".ortho", ".axi"):
        attach_fibre_file(mesh, fibres)
    if cables := sibling(path, ".cable"):
        log.warning("%s is not read, so its lines do not conduct", cables)
    return mesh


def _table(path: Path, suffix: str, binary_type: str) -> _Table:
    found = sibling(path, suffix)
    if found is None:
        raise InputError(f"{path.with_suffix(suffix)} is missing")
    if header := binary_header(found):
        return _binary_table(found, header, binary_type)

    rows = Rows(found)
    says_hex = rows.lines[0].upper().endswith((" HEX", "\tHEX"))
    rows.lines[0] = rows.lines[0][: -len("HEX")] if says_hex else rows.lines[0]
    header = rows.header()
    if len(header) < 2 or header[1] < 1:
        raise rows.error(0, "expected a count and a width")
    count, width = header[:2]
    table = rows.numbers(rows.body(count, "rows"), widths=range(1 + width, 2 + width + _MOST_ATTRIBUTES))
    return _Table(table, width, says_hex)


def _binary_table(path: Path, header: list[int], value_type: str) -> _Table:
    """The rows count from 0, and their numbers are not stored. Attributes were integers before Chaste 3.2."""
    count, width, attributes = [*header, 0, 0][:3]
    layouts = [[(value_type, width), (attribute_type, attributes)] for attribute_type in ("<f8", "<u4")]
    values = binary_rows(path, count, *layouts)
    return _Table(np.column_stack([np.arange(count), values]), width)
