"""XDMF as DOLFIN, DOLFINx and meshio write it, and DOLFIN's bare HDF5 files. Each rank reads its own slice."""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from functools import partial
from math import prod
from pathlib import Path
from typing import NamedTuple, TypeAlias
from xml.etree import ElementTree

import h5py
import numpy as np

from ...errors import InputError
from ...linalg.comm import Communicator
from ...linalg.indexing import round_up_divide
from ...linalg.route import Route
from ...linalg.slices import Slices
from ...memory import require_memory
from ...text import read_text, sibling, without_xml_declaration
from ..mesh import Block, Mesh, names_of_rows
from .mesh_slices import checked, naming_damage, same_blocks
from .records import read_records

Table: TypeAlias = h5py.Dataset | np.ndarray


class Topology(NamedTuple):
    """A kind of element in XDMF."""

    name: str
    code: int  # in a mixed topology
    nodes: int


TOPOLOGIES = {
    "line": Topology("Polyline", 2, 2),
    "triangle": Topology("Triangle", 4, 3),
    "quad": Topology("Quadrilateral", 5, 4),
    "tetra": Topology("Tetrahedron", 6, 4),
    "pyramid": Topology("Pyramid", 7, 5),
    "wedge": Topology("Wedge", 8, 6),
    "hexahedron": Topology("Hexahedron", 9, 8),
    "vertex": Topology("Polyvertex", 1, 1),
    "line3": Topology("Edge_3", 34, 3),
    "triangle6": Topology("Triangle_6", 36, 6),
    "quad9": Topology("Quadrilateral_9", 35, 9),
    "tetra10": Topology("Tetrahedron_10", 38, 10),
    "hexahedron27": Topology("Hexahedron_27", 50, 27),
}

_SIMPLICES_AND_BRICKS = {2: "line", 3: "triangle", 4: "tetra", 8: "hexahedron"}  # by their nodes, in a bare HDF5 file
_FROM_TENSOR_ORDER = [0, 1, 3, 2, 4, 5, 7, 6]  # in which DOLFIN has the nodes of quadrilaterals and hexahedra


def read(path: Path, comm: Communicator) -> Mesh:
    root = ElementTree.fromstring(without_xml_declaration(read_text(path)))
    geometry = root.find(".//Geometry/DataItem")
    if geometry is None:
        raise InputError(f"{path} has no Geometry")
    with _opened(geometry, path) as table:
        points = _own_rows(table, path, comm)
    mesh = Mesh(points.reshape(len(points), prod(points.shape[1:])), [])

    for grid in root.iter("Grid"):
        topology = grid.find("Topology")
        item = grid.find("Topology/DataItem")
        blocks = []
        if topology is not None and item is not None:
            with _opened(item, path) as table:
                blocks = _blocks(topology, table, path, comm)
        for attribute in grid.findall("Attribute"):
            _add_attribute(mesh, blocks, attribute, path, comm)
        for block in blocks:
            _merge(mesh, block, comm)
    return checked(mesh, path, comm)


def _add_attribute(
    mesh: Mesh, blocks: list[Block], attribute: ElementTree.Element, path: Path, comm: Communicator
) -> None:
    """To the nodes, to its grid's `blocks`, or, if that has no topology of its own, to the mesh's first."""
    item = attribute.find("DataItem")
    if item is None:
        return
    name = attribute.get("Name", "data")
    with _opened(item, path) as table:
        if table.dtype.kind not in "biuf":
            return
        values = _own_rows(table, path, comm)
        rows = Slices(comm, len(table))

    if attribute.get("Center", "Node").lower() == "node":
        mesh.point_data.setdefault(name, values)
    elif blocks:
        if rows.size < (elements := comm.sum(sum(map(len, blocks)))):
            raise InputError(f"{path}: {name!r} has {rows.size} values for {elements} elements")
        for block in blocks:
            block.data[name] = rows.take(values, block.data["number"])
    elif mesh.blocks and rows.size == comm.sum(count := len(mesh.blocks[0])):
        mesh.blocks[0].data.setdefault(name, rows.take(values, comm.offset(count) + np.arange(count)))


def read_hdf5(path: Path, comm: Communicator) -> Mesh:
    """Groups with `coordinates` and `topology` are the mesh, and those with `topology` and `values` its markers."""
    if described := sibling(path, ".xdmf", ".xmf"):
        return read(described, comm)
    with h5py.File(path) as file:
        names: list[str] = []
        file.visit(names.append)
        groups = [file[name] for name in names if isinstance(file[name], h5py.Group) and "topology" in file[name]]
        groups.sort(key=lambda group: (_points_key(group) is None, "values" in group))
        if not groups or _points_key(groups[0]) is None:
            raise InputError(f"{path} has no group with coordinates and a topology")

        main = groups[0]
        mesh = Mesh(_own_rows(main[_points_key(main)], path, comm), [])
        for group in groups:
            if group["topology"].shape[1] == main["topology"].shape[1]:  # markers of facets are no elements here
                _merge(mesh, _hdf5_block(group, mesh.points.shape[1], "coordinates" in main, path, comm), comm)
    return checked(mesh, path, comm)


def _points_key(group: h5py.Group) -> str | None:
    return next((key for key in ("coordinates", "geometry") if key in group), None)


def _hdf5_block(group: h5py.Group, dimension: int, from_dolfin: bool, path: Path, comm: Communicator) -> Block:
    nodes = _own_rows(group["topology"], path, comm).astype(np.int64)
    kind = _SIMPLICES_AND_BRICKS[nodes.shape[1]]
    if "quad" in str(group["topology"].attrs.get("celltype")) or (kind == "tetra" and dimension == 2):
        kind = "quad"
    if from_dolfin and kind in ("quad", "hexahedron"):
        nodes = nodes[:, _FROM_TENSOR_ORDER[: nodes.shape[1]]]
    block = Block(kind, nodes)
    for key in group:
        if key.lower() == "values":
            if len(group[key]) != len(group["topology"]):
                raise InputError(f"{path}: the arrays of its {kind} elements do not fit together")
            block.data[group.name.split("/")[-1]] = _own_rows(group[key], path, comm)
    return block


@contextmanager
def _opened(item: ElementTree.Element, path: Path) -> Iterator[Table]:
    text = (item.text or "").strip()
    kind = item.get("Format", "XML").upper()
    if kind == "XML":
        yield np.array(text.split(), float).reshape([int(n) for n in item.get("Dimensions", "-1").split()])
        return
    name, _, location = text.rpartition(":")
    if kind != "HDF" or not (path.parent / name).is_file():
        raise InputError(f"{path} refers to {text!r}, which is missing or not HDF5")
    with h5py.File(path.parent / name) as file:
        yield file[location]


def _rows(table: Table, rows: slice, path: Path) -> np.ndarray:
    """In this machine's byte order."""
    size = (rows.stop - rows.start) * prod(table.shape[1:])
    require_memory(8.0 * size, f"an array of {path}", "is the file damaged?")
    with naming_damage(path):
        return table[rows].astype(table.dtype.newbyteorder("="), copy=False)


def _own_rows(table: Table, path: Path, comm: Communicator) -> np.ndarray:
    with comm.together():
        return _rows(table, Slices(comm, len(table)).own, path)


def _words(table: Table, path: Path, start: int, stop: int) -> np.ndarray:
    """table.ravel()[start:stop], as integers."""
    width = max(prod(table.shape[1:]), 1)
    rows = _rows(table, slice(start // width, round_up_divide(stop, width)), path)
    return rows.ravel()[start % width :][: stop - start].astype(np.int64, copy=False)


def _blocks(topology: ElementTree.Element, table: Table, path: Path, comm: Communicator) -> list[Block]:
    name = (topology.get("TopologyType") or topology.get("Type") or "").lower()
    if name == "mixed":
        return _mixed_blocks(table, path, comm)
    kind = next((kind for kind, known in TOPOLOGIES.items() if name == known.name.lower()), None)
    if kind is None:
        raise InputError(f"{path} has elements of the unknown type {name!r}")

    size = TOPOLOGIES[kind].nodes
    if table.size % size:
        raise InputError(f"{path}: {table.size} nodes are no whole number of {kind} elements")
    elements = Slices(comm, table.size // size)
    with comm.together():
        nodes = _words(table, path, size * elements.own.start, size * elements.own.stop)
    return [Block(kind, nodes.reshape(-1, size), {"number": elements.numbers})]


def _mixed_blocks(table: Table, path: Path, comm: Communicator) -> list[Block]:
    """Each element is its code and its nodes. Lines and vertices state their length in between."""

    def unknown(code: int) -> InputError:
        return InputError(f"{path} has elements of the unknown type {code}")

    kinds = {topology.code: kind for kind, topology in TOPOLOGIES.items()}
    lengths = {code: 1 + (kind in ("line", "vertex")) + TOPOLOGIES[kind].nodes for code, kind in kinds.items()}
    records = read_records(comm, table.size, partial(_words, table, path), lengths, unknown)
    if records.is_cut_off:
        raise InputError(f"{path}: its last element is cut off")

    blocks: dict[Hashable, Block] = {}
    for code, (words, numbers) in records.tables.items():
        blocks[code] = Block(kinds[code], words[:, -TOPOLOGIES[kinds[code]].nodes :], {"number": numbers})
    return same_blocks(blocks, comm)


def _merge(mesh: Mesh, block: Block, comm: Communicator) -> None:
    """A grid of markers repeats some of the elements, in its own order. Elements that it omits get 0."""
    known = next((other for other in mesh.blocks if other.kind == block.kind), None)
    block.data.pop("number", None)
    if known is None:
        mesh.blocks.append(block)
        return

    # Elements with the same nodes meet on one rank.
    names, wanted = (names_of_rows(each.nodes) for each in (known, block))
    from_known = Route.by_hash(comm, names)
    from_markers = Route.by_hash(comm, wanted)
    names = from_known.send(names)
    wanted = from_markers.send(wanted)
    if comm.any(not np.isin(wanted, names, kind="sort").all()):
        mesh.blocks.append(block)
        return

    order = np.argsort(names, kind="stable")
    matches = order[np.searchsorted(names[order], wanted)]
    for name, values in block.data.items():
        marks = np.zeros((len(names), *values.shape[1:]), values.dtype)
        marks[matches] = from_markers.send(values)
        known.data[name] = from_known.reply(marks)
