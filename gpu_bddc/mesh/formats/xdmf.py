"""XDMF as DOLFIN, DOLFINx and meshio write it, and DOLFIN's bare HDF5 files."""

from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree

import h5py
import numpy as np

from ...errors import InputError
from ...linalg.indexing import scramble
from ...memory import require_memory
from ...text import read_text, sibling, without_xml_declaration
from ..mesh import Block, Mesh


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


def read(path: Path) -> Mesh:
    root = ElementTree.fromstring(without_xml_declaration(read_text(path)))
    geometry = root.find(".//Geometry/DataItem")
    if geometry is None:
        raise InputError(f"{path} has no Geometry")
    points = _data(geometry, path)
    mesh = Mesh(points.reshape(len(points), -1), [])
    for grid in root.iter("Grid"):
        topology = grid.find("Topology")
        item = grid.find("Topology/DataItem")
        blocks = [] if topology is None or item is None else _blocks(topology, _data(item, path).astype(np.int64), path)
        for attribute in grid.findall("Attribute"):
            _add_attribute(mesh, blocks, attribute, path)
        for block in blocks:
            _merge(mesh, block)
    return mesh


def _add_attribute(mesh: Mesh, blocks: list[Block], attribute: ElementTree.Element, path: Path) -> None:
    """To the nodes, to its grid's `blocks`, or, if that has no topology of its own, to the mesh's first."""
    item = attribute.find("DataItem")
    if item is None:
        return
    name = attribute.get("Name", "data")
    values = _data(item, path)
    if attribute.get("Center", "Node").lower() == "node":
        mesh.point_data.setdefault(name, values)
    elif blocks:
        for block in blocks:
            block.data[name] = values[block.data["number"]]
    elif mesh.blocks and len(values) == len(mesh.blocks[0]):
        mesh.blocks[0].data.setdefault(name, values)


def read_hdf5(path: Path) -> Mesh:
    """Groups with `coordinates` and `topology` are the mesh, and those with `topology` and `values` its markers."""
    if described := sibling(path, ".xdmf", ".xmf"):
        return read(described)
    with h5py.File(path) as file:
        names: list[str] = []
        file.visit(names.append)
        groups = [file[name] for name in names if isinstance(file[name], h5py.Group) and "topology" in file[name]]
        groups.sort(key=lambda group: (_points_key(group) is None, "values" in group))
        if not groups or _points_key(groups[0]) is None:
            raise InputError(f"{path} has no group with coordinates and a topology")

        main = groups[0]
        mesh = Mesh(_dataset(main[_points_key(main)]), [])
        for group in groups:
            if group["topology"].shape[1] == main["topology"].shape[1]:  # markers of facets are no elements here
                _merge(mesh, _hdf5_block(group, mesh.points.shape[1], from_dolfin="coordinates" in main))
    return mesh


def _points_key(group: h5py.Group) -> str | None:
    return next((key for key in ("coordinates", "geometry") if key in group), None)


def _hdf5_block(group: h5py.Group, dimension: int, from_dolfin: bool) -> Block:
    nodes = _dataset(group["topology"]).astype(np.int64)
    kind = _SIMPLICES_AND_BRICKS[nodes.shape[1]]
    if "quad" in str(group["topology"].attrs.get("celltype")) or (kind == "tetra" and dimension == 2):
        kind = "quad"
    if from_dolfin and kind in ("quad", "hexahedron"):
        nodes = nodes[:, _FROM_TENSOR_ORDER[: nodes.shape[1]]]
    block = Block(kind, nodes)
    for key in group:
        if key.lower() == "values":
            block.data[group.name.split("/")[-1]] = _dataset(group[key])
    return block


def _dataset(dataset: h5py.Dataset) -> np.ndarray:
    require_memory(8.0 * dataset.size, f"{dataset.file.filename}:{dataset.name}", "is the file damaged?")
    return dataset[()]


def _data(item: ElementTree.Element, path: Path) -> np.ndarray:
    text = (item.text or "").strip()
    kind = item.get("Format", "XML").upper()
    if kind == "XML":
        return np.array(text.split(), float).reshape([int(n) for n in item.get("Dimensions", "-1").split()])
    name, _, location = text.rpartition(":")
    if kind != "HDF" or not (path.parent / name).is_file():
        raise InputError(f"{path} refers to {text!r}, which is missing or not HDF5")
    with h5py.File(path.parent / name) as file:
        return _dataset(file[location])


def _blocks(topology: ElementTree.Element, nodes: np.ndarray, path: Path) -> list[Block]:
    name = (topology.get("TopologyType") or topology.get("Type") or "").lower()
    for kind, known in TOPOLOGIES.items():
        if name == known.name.lower():
            table = nodes.reshape(-1, known.nodes)
            return [Block(kind, table, {"number": np.arange(len(table))})]
    if name != "mixed":
        raise InputError(f"{path} has elements of the unknown type {name!r}")
    return _mixed_blocks(nodes.ravel().tolist())


def _mixed_blocks(words: list[int]) -> list[Block]:
    """Each element is its code and its nodes. Lines and vertices state their length in between."""
    kind_of_code = {topology.code: kind for kind, topology in TOPOLOGIES.items()}
    numbered_rows: dict[str, list[list[int]]] = {}
    position = 0
    number = 0
    while position < len(words):
        kind = kind_of_code[words[position]]
        first_node = position + (2 if kind in ("line", "vertex") else 1)
        position = first_node + TOPOLOGIES[kind].nodes
        numbered_rows.setdefault(kind, []).append([number, *words[first_node:position]])
        number += 1
    tables = {kind: np.array(rows) for kind, rows in numbered_rows.items()}
    return [Block(kind, table[:, 1:], {"number": table[:, 0]}) for kind, table in tables.items()]


def _merge(mesh: Mesh, block: Block) -> None:
    """A grid of markers repeats some of the elements, in its own order. Elements that it omits get 0."""
    known = next((other for other in mesh.blocks if other.kind == block.kind), None)
    block.data.pop("number", None)
    if known is None:
        mesh.blocks.append(block)
        return

    names = scramble(known.nodes).sum(axis=1)
    wanted = scramble(block.nodes).sum(axis=1)
    order = np.argsort(names)
    matches = order[np.searchsorted(names[order], wanted).clip(max=len(names) - 1)]
    if not np.array_equal(names[matches], wanted):
        mesh.blocks.append(block)
        return
    for name, values in block.data.items():
        known.data[name] = np.zeros((len(known), *values.shape[1:]), values.dtype)
        known.data[name][matches] = values
