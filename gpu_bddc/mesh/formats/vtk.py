"""Legacy VTK files: grids of any kind and polygonal data, with their sections in any order."""

from math import prod
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from ...errors import InputError
from ..mesh import Mesh
from .vtk_cells import POLYDATA_CODES, Cells, blocks_of, joined, polydata
from .vtk_stream import Stream
from .vtk_structured import cell_counts, image_points, rectilinear_points, require_room, structured_mesh

_POLYDATA = dict(zip(("VERTICES", "LINES", "POLYGONS", "TRIANGLE_STRIPS"), POLYDATA_CODES))
_STRUCTURED = ("STRUCTURED_POINTS", "RECTILINEAR_GRID", "STRUCTURED_GRID")
_GRID_LINES = ("DIMENSIONS", "EXTENT", "ORIGIN", "SPACING", "ASPECT_RATIO")
_AXES = ("X_COORDINATES", "Y_COORDINATES", "Z_COORDINATES")
_WIDTHS = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6, "GLOBAL_IDS": 1, "PEDIGREE_IDS": 1, "EDGE_FLAGS": 1}
_TEXT_TYPES = ("string", "utf8_string", "variant")


def read(path: Path) -> Mesh:
    stream = Stream(path)
    dataset = ""
    grid: dict[str, np.ndarray] = {}  # what describes a structured dataset, by its keyword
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
            dataset = words[1].upper()
            if dataset not in ("UNSTRUCTURED_GRID", "POLYDATA", *_STRUCTURED):
                raise InputError(f"{path} holds {words[1]:.30}; save it as an unstructured grid")
        elif keyword in _GRID_LINES:
            grid[keyword] = np.array(words[1:], np.int64 if keyword in ("DIMENSIONS", "EXTENT") else float)
        elif keyword in _AXES:
            grid[keyword] = stream.values(int(words[1]), words[2])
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

    if dataset in _STRUCTURED:
        extent = _extent(path, grid, cell_data)
        points = points if dataset == "STRUCTURED_GRID" else _grid_points(path, dataset, extent, grid)
        return structured_mesh(path, extent, points, point_data, cell_data)
    if cell_lists and not type_codes:
        raise InputError(f"{path} has no CELL_TYPES")
    cells, codes = (joined(cell_lists), np.concatenate(type_codes)) if cell_lists else polydata(polygonal)
    return Mesh(points, blocks_of(path, cells, codes, cell_data), point_data=point_data)


def _extent(path: Path, grid: dict[str, np.ndarray], cell_data: dict[str, np.ndarray]) -> np.ndarray:
    if "EXTENT" in grid:
        extent = grid["EXTENT"].reshape(3, 2)
    elif "DIMENSIONS" in grid:
        extent = np.column_stack([[0, 0, 0], grid["DIMENSIONS"] - 1])
    else:
        raise InputError(f"{path} has no DIMENSIONS")
    if any(len(values) != prod(cell_counts(extent)) for values in cell_data.values()):
        raise InputError(f"{path} has a grid of {cell_counts(extent)} cells, but another number of values for them")
    require_room(path, extent)
    return extent


def _grid_points(path: Path, dataset: str, extent: np.ndarray, grid: dict[str, np.ndarray]) -> np.ndarray:
    if dataset == "RECTILINEAR_GRID":
        return rectilinear_points(path, extent, [grid.get(axis, np.zeros(0)) for axis in _AXES])
    spacing = grid.get("SPACING", grid.get("ASPECT_RATIO", np.ones(3)))
    return image_points(path, extent, grid.get("ORIGIN", np.zeros(3)), spacing, direction=np.eye(3))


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
