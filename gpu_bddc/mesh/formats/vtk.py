"""Legacy VTK files: unstructured grids and polygonal data, with their sections in any order."""

from pathlib import Path

import numpy as np

from ...errors import InputError
from ...linalg.indexing import offsets
from ..mesh import Block, Mesh
from .vtk_stream import Cells, Stream

_KINDS = {
    **{1: "vertex", 3: "line", 5: "triangle", 8: "quad", 9: "quad", 10: "tetra", 11: "hexahedron", 12: "hexahedron"},
    **{13: "wedge", 14: "pyramid", 21: "line3", 22: "triangle6", 23: "quad8", 24: "tetra10", 25: "hexahedron20"},
    **{26: "wedge15", 27: "pyramid13", 28: "quad9", 29: "hexahedron27"},
}
_REORDERED = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6]}  # pixels and voxels
_POLYDATA = {"VERTICES": {1: 1}, "LINES": {2: 3}, "POLYGONS": {3: 5, 4: 9}}  # type codes by the number of nodes
_POLYGON = 7  # the code of any other, which is refused
_MOST_NODES = 27
_WIDTHS = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "GLOBAL_IDS": 1, "PEDIGREE_IDS": 1}


def read(path: Path) -> Mesh:
    stream = Stream(path)
    points = np.zeros((0, 3))
    cell_lists: list[Cells] = []
    type_codes: list[np.ndarray] = []
    point_data: dict[str, np.ndarray] = {}
    cell_data: dict[str, np.ndarray] = {}

    # Attributes belong to the last POINT_DATA or CELL_DATA; any before those are dropped.
    current_data: dict[str, np.ndarray] = {}
    current_count = 0
    while words := stream.words():
        keyword = words[0].upper()
        if keyword == "DATASET":
            if words[1].upper() not in ("UNSTRUCTURED_GRID", "POLYDATA"):
                raise InputError(f"{path} holds {words[1]}; save it as an unstructured grid")
        elif keyword == "POINTS":
            points = stream.values(int(words[1]), words[2], 3)
        elif keyword == "CELLS":
            cell_lists.append(stream.cells(int(words[1]), int(words[2])))
        elif keyword in _POLYDATA:
            cell_lists.append(stream.cells(int(words[1]), int(words[2])))
            sizes = cell_lists[-1].sizes.tolist()
            type_codes.append(np.array([_POLYDATA[keyword].get(size, _POLYGON) for size in sizes], int))
        elif keyword == "CELL_TYPES":
            type_codes.append(stream.values(int(words[1]), "int").astype(int))
        elif keyword in ("POINT_DATA", "CELL_DATA"):
            current_data = point_data if keyword == "POINT_DATA" else cell_data
            current_count = int(words[1])
        else:
            current_data.update(_attributes(stream, keyword, words, current_count))

    if not cell_lists:
        return Mesh(points, [])
    blocks = _blocks(path, _joined(cell_lists), np.concatenate(type_codes), cell_data)
    return Mesh(points, blocks, point_data=point_data)


def _joined(lists: list[Cells]) -> Cells:
    shifts = offsets(np.array([len(cells.nodes) for cells in lists]))
    return Cells(
        nodes=np.concatenate([cells.nodes for cells in lists]),
        starts=np.concatenate([cells.starts + shift for cells, shift in zip(lists, shifts)]),
        sizes=np.concatenate([cells.sizes for cells in lists]),
    )


def _blocks(path: Path, cells: Cells, codes: np.ndarray, cell_data: dict[str, np.ndarray]) -> list[Block]:
    """One for each of the type codes (cells,)."""
    count = len(cells.starts)
    if len(codes) != count or any(len(values) != count for values in cell_data.values()):
        raise InputError(f"{path} has {count} cells, but another number of types or of values for them")

    blocks = []
    for code in np.unique(codes).tolist():
        numbers = np.flatnonzero(codes == code)
        sizes = cells.sizes[numbers]
        if code not in _KINDS or np.ptp(sizes) or not 0 < sizes[0] <= _MOST_NODES:
            raise InputError(f"{path} has cells of VTK type {code}, or of a size, that cannot be used")
        order = np.array(_REORDERED.get(code, range(sizes[0])))
        data = {name: values[numbers] for name, values in cell_data.items()}
        blocks.append(Block(_KINDS[code], cells.nodes[cells.starts[numbers, None] + order], data | {"number": numbers}))
    return blocks


def _attributes(stream: Stream, keyword: str, words: list[str], count: int) -> dict[str, np.ndarray]:
    if keyword == "SCALARS":
        stream.take("LOOKUP_TABLE")
        return {words[1]: stream.values(count, words[2], int(words[3]) if words[3:] else 1)}
    if keyword in _WIDTHS:
        return {words[1]: stream.values(count, words[2], _WIDTHS[keyword])}
    if keyword == "TEXTURE_COORDINATES":
        return {words[1]: stream.values(count, words[3], int(words[2]))}
    if keyword in ("LOOKUP_TABLE", "COLOR_SCALARS"):
        stream.values(int(words[2]) * (4 if keyword == "LOOKUP_TABLE" else count), "unsigned_char")
        return {}
    if keyword != "FIELD":
        raise InputError(f"{stream.path}: {words[0][:30]!r} is not a section of a legacy VTK file")
    arrays = {}
    for _ in range(int(words[2])):
        name, width, rows, type_name = stream.words()
        arrays[name] = stream.values(int(rows), type_name, int(width))
    return arrays
