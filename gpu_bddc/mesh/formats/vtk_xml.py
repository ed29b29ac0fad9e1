"""VTK's XML files: unstructured grids and polygonal data, in one piece or several, which may be files of their own."""

from pathlib import Path
from typing import NamedTuple
from xml.etree.ElementTree import Element

import numpy as np

from ...errors import InputError
from ...linalg.indexing import number_rows, offsets
from ..mesh import Mesh
from . import vtk_xml_structured
from .vtk_arrays import Arrays, XmlFile, concatenated
from .vtk_cells import POLYDATA_CODES, Cells, blocks_of, joined, polydata

_POLYDATA = dict(zip(("Verts", "Lines", "Polys", "Strips"), POLYDATA_CODES))
_WHOLE = ("UnstructuredGrid", "PolyData")
_PARALLEL = tuple(f"P{name}" for name in (*_WHOLE, *vtk_xml_structured.TYPES))


class _Piece(NamedTuple):
    points: np.ndarray
    cells: Cells
    codes: np.ndarray
    point_data: Arrays
    cell_data: Arrays


def read(path: Path) -> Mesh:
    file = XmlFile(path)
    if file.root.get("type") in _PARALLEL:
        files = [XmlFile(path.parent / piece.attrib["Source"]) for piece in file.root.iter("Piece")]
    else:
        files = [file]
    if all(each.root.get("type") in vtk_xml_structured.TYPES for each in files):
        return vtk_xml_structured.read(path, files)

    pieces = []
    for each in files:
        if each.root.get("type") not in _WHOLE:
            raise InputError(f"{each.path} holds {each.root.get('type')!s:.30}; save it as an unstructured grid")
        pieces += [_piece(each, piece) for piece in each.root.iter("Piece") if int(piece.attrib["NumberOfPoints"])]
    if not pieces:
        return Mesh(np.zeros((0, 3)), [])

    whole = pieces[0] if len(pieces) == 1 else _joined(path, pieces)
    whole.point_data.pop("vtkGhostType", None)
    return Mesh(whole.points, blocks_of(path, whole.cells, whole.codes, whole.cell_data), point_data=whole.point_data)


def _piece(file: XmlFile, piece: Element) -> _Piece:
    point_count = int(piece.attrib["NumberOfPoints"])
    points = file.points(piece, point_count)

    if count := int(piece.get("NumberOfCells", 0)):
        cells = _cells(file, piece, "Cells", count)
        codes = file.array(file.child(piece, "Cells/DataArray[@Name='types']"), count).astype(int)
    else:
        counts = {name: int(piece.get(f"NumberOf{name}", 0)) for name in _POLYDATA}
        lists = {_POLYDATA[name]: _cells(file, piece, name, count) for name, count in counts.items() if count}
        cells, codes = polydata(lists)

    point_data = file.arrays(piece, "PointData", point_count)
    return _Piece(points, cells, codes, point_data, file.arrays(piece, "CellData", len(codes)))


def _cells(file: XmlFile, piece: Element, name: str, count: int) -> Cells:
    nodes = file.array(file.child(piece, f"{name}/DataArray[@Name='connectivity']")).ravel()
    ends = file.array(file.child(piece, f"{name}/DataArray[@Name='offsets']"), count).astype(np.int64)
    starts = np.concatenate([[0], ends[:-1]])
    if ends[-1] != len(nodes):
        raise InputError(f"{file.path}: its {name} have {len(nodes)} nodes, and their offsets end at {ends[-1]}")
    return Cells(nodes.astype(np.int64, copy=False), starts, ends - starts)


def _joined(path: Path, pieces: list[_Piece]) -> _Piece:
    """Each piece has its own copy of the points at which they meet. Those within one piece stay apart."""
    sizes = np.array([len(piece.points) for piece in pieces])
    points = np.concatenate([piece.points for piece in pieces])
    place, first_at_place = number_rows(*points.T)
    earliest = first_at_place[place]
    piece_of_point = np.repeat(np.arange(len(pieces)), sizes)
    kept = piece_of_point[earliest] == piece_of_point
    new_number = (np.cumsum(kept) - 1)[np.where(kept, np.arange(len(points)), earliest)]

    lists = []
    for piece, start in zip(pieces, offsets(sizes)):
        if np.any((piece.cells.nodes < 0) | (piece.cells.nodes >= len(piece.points))):
            raise InputError(f"{path}: a cell names a point that its piece does not have")
        lists.append(piece.cells._replace(nodes=new_number[start + piece.cells.nodes]))

    point_data = concatenated(path, [(piece.point_data, len(piece.points)) for piece in pieces])
    cell_data = concatenated(path, [(piece.cell_data, len(piece.codes)) for piece in pieces if len(piece.codes)])
    codes = np.concatenate([piece.codes for piece in pieces])
    of_kept_points = {name: values[kept] for name, values in point_data.items()}
    return _Piece(points[kept], joined(lists), codes, of_kept_points, cell_data)
