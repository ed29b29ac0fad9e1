"""openCARP's meshes, as text and in binary, and its vertex lists."""

from pathlib import Path

import numpy as np

from ...errors import InputError
from ...text import read_bytes, sibling
from ..fibres import attach_directions
from ..mesh import Block, Mesh
from ..orientation import untwisted
from ..shapes import SHAPES
from .chaste_binary import binary_header, binary_rows
from .tables import Rows

_KINDS = {
    "ln": "line",
    "tr": "triangle",
    "qd": "quad",
    "tt": "tetra",
    "py": "pyramid",
    "pr": "wedge",
    "hx": "hexahedron",
}
_BINARY_KINDS = {0: "tetra", 1: "hexahedron"}  # the other codes differ between versions
_HEADER_BYTES = 1024


def read(path: Path) -> Mesh:
    def part(name: str) -> Path | None:
        """In the form of the file that was named, if it exists in both."""
        suffixes = [f".{name}", f".b{name}"]
        return sibling(path, *(reversed(suffixes) if _is_binary(path) else suffixes))

    points_file = part("pts")
    elements_file = part("elem")
    if points_file is None or elements_file is None:
        raise InputError(f"{path.with_suffix('.elem' if points_file else '.pts')} is missing")
    points = _read_points(points_file)
    blocks = _binary_elements(elements_file) if _is_binary(elements_file) else _text_elements(elements_file)
    mesh = Mesh(points, blocks)
    for block in mesh.blocks:
        block.nodes = untwisted(points, block)
    if fibres_file := part("lon"):
        attach_fibre_file(mesh, fibres_file)
    return mesh


def attach_fibre_file(mesh: Mesh, path: Path) -> None:
    """Fibres, and perhaps sheets, from .lon, .blon, Chaste's .axi and .ortho, or any text of such rows."""
    if _is_binary(path):
        (vectors, count), order, payload = _binary(path, 2)
        table = _floats(path, payload, order, count, 3 * vectors)
    elif header := binary_header(path):
        table = binary_rows(path, header[0], [("<f8", 9 if path.suffix.lower() == ".ortho" else 3)])
    else:
        rows = Rows(path)
        has_header = len(rows.lines[0].split()) == 1
        table = rows.numbers(range(int(has_header), len(rows.lines)), widths=range(2, 10))
    width = 2 if table.shape[1] in (2, 4) else 3
    if table.shape[1] % width:
        raise InputError(f"{path} has {table.shape[1]} numbers in a row, which are no whole vectors")
    for role, start in zip(("fibre", "sheet"), range(0, table.shape[1], width)):
        attach_directions(mesh, role, table[:, start : start + width], str(path))


def read_vertices(path: Path) -> np.ndarray:
    rows = Rows(path)
    skip = 2 if rows.lines[1:] and rows.lines[1].lower() in ("intra", "extra") else 1
    return rows.integers(rows.body(rows.header()[0], "nodes", skip), range(1, 2))[:, 0]


def _is_binary(path: Path) -> bool:
    return path.suffix.lower() in (".bpts", ".belem", ".blon")


def _binary(path: Path, counts: int) -> tuple[list[int], str, bytes]:
    """The header's first `counts` numbers, the byte order that its next one gives, and the rest of the file."""
    raw = read_bytes(path)
    words = raw[:_HEADER_BYTES].partition(b"\0")[0].split()
    if len(raw) < _HEADER_BYTES or len(words) < counts + 1 or not all(word.isdigit() for word in words):
        raise InputError(f"{path} lacks the header of openCARP's binary files")
    byte_order = ">" if int(words[counts]) else "<"
    return [int(word) for word in words[:counts]], byte_order, raw[_HEADER_BYTES:]


def _floats(path: Path, payload: bytes, order: str, count: int, width: int) -> np.ndarray:
    if len(payload) != 4 * count * width:
        raise InputError(f"{path} claims {count} rows of {width} numbers but holds {len(payload) // 4} numbers")
    return np.frombuffer(payload, f"{order}f4").reshape(count, width).astype(float)


def _read_points(path: Path) -> np.ndarray:
    if _is_binary(path):
        (count,), order, payload = _binary(path, 1)
        return _floats(path, payload, order, count, 3)
    rows = Rows(path)
    return rows.numbers(rows.body(rows.header()[0], "nodes"), range(3, 4))


def _block(kind: str, table: np.ndarray, numbers: np.ndarray) -> Block:
    """The table has a row for each element: its nodes, and perhaps its tag."""
    size = SHAPES[kind].size
    tags = table[:, size] if table.shape[1] > size else np.zeros(len(table), int)
    return Block(kind, table[:, :size], {"tag": tags, "number": numbers})


def _text_elements(path: Path) -> list[Block]:
    rows = Rows(path)
    alike: dict[tuple[str, int], list[int]] = {}
    for row in rows.body(rows.header()[0], "elements"):
        words = rows.lines[row].split()
        alike.setdefault((words[0].lower(), len(words)), []).append(row)
    blocks = []
    for (code, _), found in alike.items():
        if code not in _KINDS:
            raise rows.error(found[0], "expected one of Ln, Tr, Qd, Tt, Py, Pr and Hx")
        size = SHAPES[_KINDS[code]].size
        table = rows.integers(found, widths=range(size, size + 2), skip_word=True)
        blocks.append(_block(_KINDS[code], table, np.array(found) - 1))
    return blocks


def _binary_elements(path: Path) -> list[Block]:
    """Each element is its type code, its nodes and its tag."""
    (count,), order, payload = _binary(path, 1)
    words = np.frombuffer(payload, f"{order}i4", count=len(payload) // 4)

    starts = []
    position = 0
    while position < len(words):
        code = int(words[position])
        if code not in _BINARY_KINDS:
            raise InputError(f"{path}: type code {code} differs between openCARP's versions; use the text format")
        starts.append(position)
        position += SHAPES[_BINARY_KINDS[code]].size + 2
    is_cut_off = position != len(words)
    if len(starts) != count or is_cut_off:
        raise InputError(f"{path} claims {count} elements but holds {len(starts) - is_cut_off}")

    blocks = []
    for code, kind in _BINARY_KINDS.items():
        numbers = np.flatnonzero(words[starts] == code)
        if len(numbers):
            nodes_and_tag = 1 + np.arange(SHAPES[kind].size + 1)
            blocks.append(_block(kind, words[np.array(starts)[numbers, None] + nodes_and_tag], numbers))
    return blocks
