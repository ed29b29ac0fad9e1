"""Legacy VTK files: unstructured grids and polygonal data, with their sections in any order."""

import re
from pathlib import Path

import numpy as np

from ...errors import InputError
from ...linalg.indexing import offsets
from ...text import decode, read_bytes
from ..mesh import Block, Mesh

_KINDS = {
    **{1: "vertex", 3: "line", 5: "triangle", 8: "quad", 9: "quad", 10: "tetra", 11: "hexahedron", 12: "hexahedron"},
    **{13: "wedge", 14: "pyramid", 21: "line3", 22: "triangle6", 23: "quad8", 24: "tetra10", 25: "hexahedron20"},
    **{26: "wedge15", 27: "pyramid13", 28: "quad9", 29: "hexahedron27"},
}
_REORDERED = {8: [0, 1, 3, 2], 11: [0, 1, 3, 2, 4, 5, 7, 6]}  # pixels and voxels
_TYPES = {
    **{"float": "f4", "double": "f8", "char": "i1", "short": "i2", "int": "i4", "long": "i8", "vtkidtype": "i4"},
    **{"signed_char": "i1", "unsigned_char": "u1", "unsigned_short": "u2", "unsigned_int": "u4", "unsigned_long": "u8"},
    **{f"vtktype{sign}int{bits}": f"{sign or 'i'}{bits // 8}" for sign in ("", "u") for bits in (8, 16, 32, 64)},
}
_POLYDATA = {"VERTICES": {1: 1}, "LINES": {2: 3}, "POLYGONS": {3: 5, 4: 9}}
_WIDTHS = {"VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "GLOBAL_IDS": 1, "PEDIGREE_IDS": 1}
_LINE = re.compile(rb"\s*([^\n]*)\n?")


class _Stream:
    def __init__(self, path: Path) -> None:
        self.path, self.raw = path, read_bytes(path)
        self.binary = re.match(rb"(.*\n){2}\s*binary\s", self.raw[:1000], re.IGNORECASE) is not None
        if not self.binary:
            self.raw = decode(self.raw, path).encode()
        header = re.match(rb"(?is).{0,300}?vtk.{0,600}?\n\s*(ascii|binary)\s*?\n", self.raw)
        if header is None:
            raise InputError(f"{path} lacks the header of a legacy VTK file")
        self.at = header.end()

    def words(self) -> list[str]:
        line = _LINE.match(self.raw, self.at)
        assert line is not None
        self.at = line.end()
        return line[1].decode("latin-1").split()

    def take(self, keyword: str) -> list[str] | None:
        start, words = self.at, self.words()
        if words and words[0].upper() == keyword:
            return words
        self.at = start
        return None

    def values(self, count: int, type_name: str, width: int = 1) -> np.ndarray:
        dtype, size = np.dtype(">" + _TYPES[type_name.lower()]), count * width
        if not 0 <= size * (dtype.itemsize if self.binary else 1) <= len(self.raw) - self.at:
            raise InputError(f"{self.path} claims {size} values where only {len(self.raw) - self.at} bytes remain")
        if self.binary:
            values = np.frombuffer(self.raw, dtype, size, self.at).astype(dtype.newbyteorder("="))
            self.at += values.nbytes
        else:
            words = self.raw[self.at :].split(None, size)
            self.at = len(self.raw) - (len(words[size]) if len(words) > size else 0)
            values = np.array(words[:size], float)
        if self.take("METADATA"):  # it runs to the next blank line
            end = re.compile(rb"\n\s*\n|$").search(self.raw, self.at - 1)
            self.at = end.end() if end else len(self.raw)
        return values.reshape(count, width) if width > 1 else values.reshape(count)

    def cells(self, count: int, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The node list, and where each cell starts in it and how long it is."""
        if words := self.take("OFFSETS"):
            starts = self.values(count, words[1]).astype(np.int64)
            return self.values(size, self.words()[1]).astype(np.int64), starts[:-1], np.diff(starts)
        nodes, found, at = self.values(size, "int").astype(np.int64), [], 0
        while at < size and nodes[at] > 0:
            found.append(at)
            at += int(nodes[at]) + 1
        if len(found) != count or at != size:
            raise InputError(f"{self.path} claims {count} cells, and its list of cells does not agree")
        return nodes, np.array(found, int) + 1, nodes[found]


def read(path: Path) -> Mesh:
    stream = _Stream(path)
    points, cells, types = np.zeros((0, 3)), [], []
    point_data: dict[str, np.ndarray] = {}
    cell_data: dict[str, np.ndarray] = {}
    data: dict[str, np.ndarray] = {}
    count = 0
    while words := stream.words():
        keyword = words[0].upper()
        if keyword == "DATASET":
            if words[1].upper() not in ("UNSTRUCTURED_GRID", "POLYDATA"):
                raise InputError(f"{path} holds {words[1]}; save it as an unstructured grid")
        elif keyword == "POINTS":
            points = stream.values(int(words[1]), words[2], 3)
        elif keyword == "CELLS" or keyword in _POLYDATA:
            cells.append(stream.cells(int(words[1]), int(words[2])))
            if keyword != "CELLS":
                types.append(np.array([_POLYDATA[keyword].get(size, 7) for size in cells[-1][2].tolist()], int))
        elif keyword == "CELL_TYPES":
            types.append(stream.values(int(words[1]), "int").astype(int))
        elif keyword in ("POINT_DATA", "CELL_DATA"):
            data, count = point_data if keyword == "POINT_DATA" else cell_data, int(words[1])
        else:
            data.update(_attributes(stream, keyword, words, count))
    if not cells:
        return Mesh(points, [])
    shifts = offsets(np.array([len(nodes) for nodes, _, _ in cells]))
    nodes, starts, sizes = map(np.concatenate, zip(*((n, s + shift, k) for (n, s, k), shift in zip(cells, shifts))))
    codes, blocks = np.concatenate(types), []
    if len(codes) != len(starts) or any(len(values) != len(starts) for values in cell_data.values()):
        raise InputError(f"{path} has {len(starts)} cells, but another number of types or of values for them")
    for code in np.unique(codes).tolist():
        which = np.flatnonzero(codes == code)
        if code not in _KINDS or np.ptp(sizes[which]) or not 0 < sizes[which[0]] <= 27:
            raise InputError(f"{path} has cells of VTK type {code}, or of a size, that cannot be used")
        table = nodes[starts[which, None] + np.array(_REORDERED.get(code, range(sizes[which[0]])))]
        blocks.append(Block(_KINDS[code], table, {**{n: v[which] for n, v in cell_data.items()}, "number": which}))
    return Mesh(points, blocks, point_data=point_data)


def _attributes(stream: _Stream, keyword: str, words: list[str], count: int) -> dict[str, np.ndarray]:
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
