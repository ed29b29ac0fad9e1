"""TetGen's and Triangle's meshes, with Chaste's fibre files."""

from pathlib import Path

import numpy as np

from ...errors import InputError
from ...text import sibling
from ..mesh import Block, Mesh
from .carp import attach_fibre_file
from .tables import Rows

_KINDS = {2: "line", 3: "triangle", 4: "tetra", 6: "triangle6", 10: "tetra10"}
_MOST_ATTRIBUTES = 98  # after the numbers of a row that we use


def read(path: Path) -> Mesh:
    dimension, node_table = _table(path, ".node")
    size, element_table = _table(path, ".ele")
    if dimension not in (1, 2, 3) or size not in _KINDS:
        raise InputError(f"{path}: elements of {size} nodes in {dimension} dimensions are not TetGen's")
    first = node_table[0, 0] if len(node_table) else 0
    if not np.array_equal(node_table[:, 0], first + np.arange(len(node_table))):
        raise InputError(f"{path}: the nodes are not numbered one after another")
    corners = element_table[:, 1 : size + 1]
    if np.any(corners % 1):
        raise InputError(f"{path}: an element names a node by something other than a whole number")
    data = {"tag": element_table[:, size + 1]} if element_table.shape[1] > size + 1 else {}
    mesh = Mesh(node_table[:, 1 : dimension + 1], [Block(_KINDS[size], (corners - first).astype(np.int64), data)])
    if fibres := sibling(path, ".ortho", ".axi"):
        attach_fibre_file(mesh, fibres)
    return mesh


def _table(path: Path, suffix: str) -> tuple[int, np.ndarray]:
    """The width that the header gives, and the rows: each has its number, so many values, and any attributes."""
    found = sibling(path, suffix)
    if found is None:
        raise InputError(f"{path.with_suffix(suffix)} is missing")
    rows = Rows(found)
    header = rows.header()
    if len(header) < 2:
        raise rows.error(0, "expected a count and a width")
    count, width = header[:2]
    return width, rows.numbers(rows.body(count, "rows"), widths=range(1 + width, 2 + width + _MOST_ATTRIBUTES))
