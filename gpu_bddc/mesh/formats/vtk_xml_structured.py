"""VTK's XML files of images, rectilinear grids and structured grids. Each piece fills its extent of the whole."""

from collections.abc import Callable
from math import prod
from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from ...errors import InputError
from ..mesh import Mesh
from .vtk_arrays import Arrays, XmlFile, concatenated
from .vtk_structured import (
    GHOST_ARRAY,
    cell_counts,
    image_points,
    node_counts,
    rectilinear_points,
    require_room,
    structured_mesh,
)

TYPES = ("ImageData", "RectilinearGrid", "StructuredGrid")
_DUPLICATE = 0b1  # in the ghost array: another piece owns this node or cell


class _Piece(NamedTuple):
    extent: np.ndarray
    points: np.ndarray
    point_data: Arrays
    cell_data: Arrays


def read(path: Path, files: list[XmlFile]) -> Mesh:
    pieces = [
        _piece(file, piece)
        for file in files
        for piece in file.root.iter("Piece")
        if all(node_counts(_extent(piece)))  # a rank without a part writes an empty piece
    ]
    if not pieces:
        return Mesh(np.zeros((0, 3)), [])
    return structured_mesh(path, *(pieces[0] if len(pieces) == 1 else _joined(path, pieces)))


def _extent(piece: Element) -> np.ndarray:
    return np.array(piece.attrib["Extent"].split(), np.int64).reshape(3, 2)


def _piece(file: XmlFile, piece: Element) -> _Piece:
    extent = _extent(piece)
    point_data = file.arrays(piece, "PointData", prod(node_counts(extent)))
    cell_data = file.arrays(piece, "CellData", prod(cell_counts(extent)))
    require_room(file.path, extent)
    return _Piece(extent, _points(file, piece, extent), point_data, cell_data)


def _points(file: XmlFile, piece: Element, extent: np.ndarray) -> np.ndarray:
    if file.root.get("type") == "StructuredGrid":
        return file.points(piece, prod(node_counts(extent)))
    if file.root.get("type") == "RectilinearGrid":
        axes = [file.array(item) for item in piece.findall("Coordinates/DataArray")]
        return rectilinear_points(file.path, extent, axes)

    image = file.child(file.root, "ImageData")
    origin = np.array(image.get("Origin", "0 0 0").split(), float)
    spacing = np.array(image.get("Spacing", "1 1 1").split(), float)
    direction = np.array(image.get("Direction", "1 0 0 0 1 0 0 0 1").split(), float).reshape(3, 3)
    return image_points(file.path, extent, origin, spacing, direction)


def _joined(path: Path, pieces: list[_Piece]) -> _Piece:
    """Pieces may overlap by their ghost cells, whose values give way to those of the piece that owns them."""
    extents = np.array([piece.extent for piece in pieces])
    extent = np.column_stack([extents[:, :, 0].min(axis=0), extents[:, :, 1].max(axis=0)])
    require_room(path, extent)
    starts = extents[:, :, 0] - extent[:, 0]

    def rows(counts_of: Callable[[np.ndarray], list[int]], arrays: Arrays) -> np.ndarray:
        """For each node or cell of the whole, its row among those of all pieces."""
        numbers = np.arange(prod(counts_of(extent))).reshape(counts_of(extent)[::-1])
        boxes = [tuple(map(slice, start, start + counts_of(each)))[::-1] for start, each in zip(starts, extents)]
        places = np.concatenate([numbers[box].ravel() for box in boxes])
        ghosts = arrays.get(GHOST_ARRAY, np.zeros(len(places)))
        owners_first = np.argsort(ghosts.astype(int) & _DUPLICATE, kind="stable")
        covered, firsts = np.unique(places[owners_first], return_index=True)
        if len(covered) < numbers.size:
            raise InputError(f"{path}: its pieces do not fill their extent")
        return owners_first[firsts]

    point_data = concatenated(path, [(piece.point_data, len(piece.points)) for piece in pieces])
    cell_data = concatenated(path, [(piece.cell_data, prod(cell_counts(piece.extent))) for piece in pieces])
    of_nodes = rows(node_counts, point_data)
    of_cells = rows(cell_counts, cell_data)
    return _Piece(
        extent,
        np.concatenate([piece.points for piece in pieces])[of_nodes],
        {name: values[of_nodes] for name, values in point_data.items()},
        {name: values[of_cells] for name, values in cell_data.items()},
    )
