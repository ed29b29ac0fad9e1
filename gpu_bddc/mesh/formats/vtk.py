"""Legacy VTK files: unstructured grids and polygonal data, with their sections in any order."""

from pathlib import Path
from urllib.parse import unquote

import numpy as np

from ...errors import InputError
from ..mesh import Mesh
from .vtk_cells import POLYDATA_CODES, Cells, blocks_of, joined, polydata
from .vtk_stream import Stream

_POLYDATA = dict(zip(("VERTICES", "LINES", "POLYGONS", "TRIANGLE_STRIPS"), POLYDATA_CODES))
_WIDTHS = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6, "GLOBAL_IDS": 1, "PEDIGREE_IDS": 1, "EDGE_FLAGS": 1}
_TEXT_TYPES = ("string", "utf8_string", "variant")


def read(path: Path) -> Mesh:
    stream = Stream(path)
    points = np.zeros((0, 3))
    cell_lists: list[Cells] = []
    type_codes: list[np.ndarray] = []
    polygonal: dict[int, Cells] = {}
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
            polygonal[_POLYDATA[keyword]] = stream.cells(int(words[1]), int(words[2]))
        elif keyword == "CELL_TYPES":
            type_codes.append(stream.values(int(words[1]), "int").astype(int))
        elif keyword in ("POINT_DATA", "CELL_DATA"):
            current_data = point_data if keyword == "POINT_DATA" else cell_data
            current_count = int(words[1])
        else:
            current_data.update(_attributes(stream, keyword, words, current_count))

    if cell_lists and not type_codes:
        raise InputError(f"{path} has no CELL_TYPES")
    cells, codes = (joined(cell_lists), np.concatenate(type_codes)) if cell_lists else polydata(polygonal)
    return Mesh(points, blocks_of(path, cells, codes, cell_data), point_data=point_data)


def _attributes(stream: Stream, keyword: str, words: list[str], count: int) -> dict[str, np.ndarray]:
    def array(name: str, rows: int, type_name: str, width: int) -> dict[str, np.ndarray]:
        if type_name.lower() in _TEXT_TYPES:
            stream.skip_texts(rows * width, on_lines=type_name.lower() == "variant")
            return {}
        return {unquote(name): stream.values(rows, type_name, width)}

    if keyword == "SCALARS":
        stream.take("LOOKUP_TABLE")
        return array(words[1], count, words[2], int(words[3]) if words[3:] else 1)
    if keyword in _WIDTHS:
        return array(words[1], count, words[2], _WIDTHS[keyword])
    if keyword == "TEXTURE_COORDINATES":
        return array(words[1], count, words[3], int(words[2]))
    if keyword == "COLOR_SCALARS":  # as which VTK saves any scalars of one byte
        return {unquote(words[1]): stream.colours(count, int(words[2]))}
    if keyword == "LOOKUP_TABLE":
        stream.colours(int(words[2]), 4)
        return {}
    if keyword != "FIELD":
        raise InputError(f"{stream.path}: {words[0][:30]!r} is not a section of a legacy VTK file")

    arrays: dict[str, np.ndarray] = {}
    for _ in range(int(words[2])):
        heading = stream.words()
        if heading != ["NULL_ARRAY"]:
            name, width, rows, type_name = heading
            arrays |= array(name, int(rows), type_name, int(width))
    return arrays
