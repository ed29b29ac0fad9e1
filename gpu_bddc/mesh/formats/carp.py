"""openCARP's meshes, as text and in binary, and its vertex lists. Each rank reads its own slice."""

from collections.abc import Hashable
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...linalg.comm import SERIAL, Communicator
from ...linalg.slices import Slices, in_slices
from ...text import read_bytes, sibling
from ..fibres import attach_directions
from ..mesh import Block, Mesh
from ..orientation import untwisted
from ..shapes import SHAPES
from .chaste_binary import binary_header, binary_rows
from .mesh_slices import checked, same_blocks
from .records import read_records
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
_WORD_BYTES = 4
_MOST_FIBRE_COLUMNS = 9


def read(path: Path, comm: Communicator) -> Mesh:
    def part(name: str) -> Path | None:
        """In the form of the file that was named, if it exists in both."""
        suffixes = [f".{name}", f".b{name}"]
        return sibling(path, *(reversed(suffixes) if _is_binary(path) else suffixes))

    points_file = part("pts")
    elements_file = part("elem")
    if points_file is None or elements_file is None:
        raise InputError(f"{path.with_suffix('.elem' if points_file else '.pts')} is missing")
    points = read_points(points_file, comm)
    blocks = (_binary_elements if _is_binary(elements_file) else _text_elements)(elements_file, comm)
    mesh = checked(Mesh(points, blocks), path, comm)
    for block in mesh.blocks:
        block.nodes = untwisted(points, block, comm)
    if fibres_file := part("lon"):
        attach_fibre_file(mesh, fibres_file, comm)
    return mesh


def attach_fibre_file(mesh: Mesh, path: Path, comm: Communicator = SERIAL) -> None:
    """Fibres, and perhaps sheets, from .lon, .blon, Chaste's .axi and .ortho, or any text of such rows."""
    table = _fibre_table(path, comm)
    width = 2 if table.shape[1] in (2, 4) else 3
    if table.shape[1] % width:
        raise InputError(f"{path} has {table.shape[1]} numbers in a row, which are no whole vectors")
    for role, start in zip(("fibre", "sheet"), range(0, table.shape[1], width)):
        attach_directions(mesh, role, table[:, start : start + width], str(path), comm=comm)


def _fibre_table(path: Path, comm: Communicator) -> np.ndarray:
    if _is_binary(path):
        file = _Binary.opened(path, 2)
        vectors, count = file.counts
        return file.floats(count, 3 * vectors, comm)
    if header := binary_header(path):
        width = 9 if path.suffix.lower() == ".ortho" else 3
        with comm.together():
            return binary_rows(path, header[0], [("<f8", width)]) if comm.is_root else np.zeros((0, width))

    rows = Rows(path, comm)
    skip = int(len(rows.first_two[0].split()) == 1)
    width = len("".join(rows.first_two[skip : skip + 1]).split())
    width = width if 2 <= width <= _MOST_FIBRE_COLUMNS else 2
    with comm.together():
        return rows.numbers(rows.after(skip), range(width, width + 1))


def read_numbers(path: Path, what: str, count: int, comm: Communicator = SERIAL) -> np.ndarray:
    """This rank's slice of a list of "nodes" or "elements", of which the mesh has `count`."""
    rows, body = _listed(path, what, comm)
    with comm.together():
        return _present(rows.integers(body, range(1, 2))[:, 0], path, what, count)


def read_vertex_values(path: Path, count: int, comm: Communicator = SERIAL) -> tuple[np.ndarray, np.ndarray]:
    """This rank's slice (n,) of the nodes, and of the values that follow them."""
    rows, body = _listed(path, "nodes", comm)
    with comm.together():
        nodes, values = rows.numbers(body, range(2, 3)).T
        is_usable = np.isfinite(values) & (nodes == np.floor(nodes))
        if not is_usable.all():
            raise rows.error(body[int(is_usable.argmin())], "expected a node and a finite number")
        return _present(nodes, path, "nodes", count).astype(np.int64), values


def _listed(path: Path, what: str, comm: Communicator) -> tuple[Rows, range]:
    rows = Rows(path, comm)
    skip = 2 if rows.first_two[-1].lower() in ("intra", "extra") else 1
    return rows, rows.body(rows.header()[0], what, skip)


def _present(numbers: np.ndarray, path: Path, what: str, count: int) -> np.ndarray:
    absent = numbers[(numbers < 0) | (numbers >= count)]
    if len(absent):
        raise InputError(f"{path} names {what[:-1]} {absent[0]:.0f}, but the mesh has {count} {what}")
    return numbers


def _is_binary(path: Path) -> bool:
    return path.suffix.lower() in (".bpts", ".belem", ".blon")


class _Binary(NamedTuple):
    """A header with some counts and then the byte order, and `size` bytes of words after it."""

    path: Path
    counts: list[int]
    byte_order: str
    size: int

    @classmethod
    def opened(cls, path: Path, counts: int) -> "_Binary":
        header = read_bytes(path, _HEADER_BYTES)
        words = header.partition(b"\0")[0].split()
        if len(header) < _HEADER_BYTES or len(words) < counts + 1 or not all(word.isdigit() for word in words):
            raise InputError(f"{path} lacks the header of openCARP's binary files")
        byte_order = ">" if int(words[counts]) else "<"
        return cls(path, [int(word) for word in words[:counts]], byte_order, path.stat().st_size - _HEADER_BYTES)

    def words(self, start: int, stop: int, kind: str = "i") -> np.ndarray:
        raw = read_bytes(self.path, _WORD_BYTES * (stop - start), _HEADER_BYTES + _WORD_BYTES * start)
        return np.frombuffer(raw, f"{self.byte_order}{kind}{_WORD_BYTES}").astype(f"{kind}{_WORD_BYTES}", copy=False)

    def floats(self, count: int, width: int, comm: Communicator) -> np.ndarray:
        """This rank's slice of the table (count, width)."""
        if self.size != _WORD_BYTES * count * width:
            held = self.size // _WORD_BYTES
            raise InputError(f"{self.path} claims {count} rows of {width} numbers but holds {held} numbers")
        own = Slices(comm, count).own
        return self.words(width * own.start, width * own.stop, "f").reshape(own.stop - own.start, width).astype(float)


def read_points(path: Path, comm: Communicator = SERIAL) -> np.ndarray:
    if _is_binary(path):
        file = _Binary.opened(path, 1)
        return file.floats(file.counts[0], 3, comm)
    rows = Rows(path, comm)
    body = rows.body(rows.header()[0], "nodes")
    with comm.together():
        points = rows.numbers(body, range(3, 4))
    return in_slices(comm, points)


def _block(kind: str, table: np.ndarray, numbers: np.ndarray) -> Block:
    """The table has a row for each element: its nodes, and perhaps its tag."""
    size = SHAPES[kind].size
    tags = table[:, size] if table.shape[1] > size else np.zeros(len(table), int)
    return Block(kind, table[:, :size], {"tag": tags, "number": numbers})


def _text_elements(path: Path, comm: Communicator) -> list[Block]:
    rows = Rows(path, comm)
    alike: dict[tuple[str, int], list[int]] = {}
    for row in rows.body(rows.header()[0], "elements"):
        words = rows.lines[row].split()
        alike.setdefault((words[0].lower(), len(words)), []).append(row)

    blocks: dict[Hashable, Block] = {}
    with comm.together():
        for (code, length), found in alike.items():
            if code not in _KINDS:
                raise rows.error(found[0], "expected one of Ln, Tr, Qd, Tt, Py, Pr and Hx")
            size = SHAPES[_KINDS[code]].size
            table = rows.integers(found, widths=range(size, size + 2), skip_word=True)
            blocks[code, length] = _block(_KINDS[code], table, rows.first - 1 + np.array(found))
    return same_blocks(blocks, comm)


def _binary_elements(path: Path, comm: Communicator) -> list[Block]:
    """Each element is its type code, its nodes and its tag."""

    def unknown(code: int) -> InputError:
        return InputError(f"{path}: type code {code} differs between openCARP's versions; use the text format")

    file = _Binary.opened(path, 1)
    lengths = {code: SHAPES[kind].size + 2 for code, kind in _BINARY_KINDS.items()}
    records = read_records(comm, file.size // _WORD_BYTES, file.words, lengths, unknown)
    if records.total != file.counts[0] or records.is_cut_off:
        raise InputError(f"{path} claims {file.counts[0]} elements but holds {records.total}")

    blocks = []
    for code, kind in _BINARY_KINDS.items():
        table, numbers = records.tables.get(code, (np.zeros((0, lengths[code]), np.int32), np.zeros(0, np.int64)))
        blocks.append(_block(kind, table[:, 1:], numbers))
    return blocks
