"""XDMF as DOLFIN, DOLFINx and meshio write it, and DOLFIN's bare HDF5 files."""

import re
from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np

from ...errors import InputError
from ...linalg.indexing import scramble
from ...memory import require_memory
from ...text import read_text, sibling
from ..mesh import Block, Mesh

TOPOLOGIES = {
    "line": ("Polyline", 2, 2),
    "triangle": ("Triangle", 4, 3),
    "quad": ("Quadrilateral", 5, 4),
    "tetra": ("Tetrahedron", 6, 4),
    "pyramid": ("Pyramid", 7, 5),
    "wedge": ("Wedge", 8, 6),
    "hexahedron": ("Hexahedron", 9, 8),
    "vertex": ("Polyvertex", 1, 1),
    "line3": ("Edge_3", 34, 3),
    "triangle6": ("Triangle_6", 36, 6),
    "quad9": ("Quadrilateral_9", 35, 9),
    "tetra10": ("Tetrahedron_10", 38, 10),
    "hexahedron27": ("Hexahedron_27", 50, 27),
}
"""XDMF's name, its code in a mixed topology, and the number of nodes."""


def read(path: Path) -> Mesh:
    root = ElementTree.fromstring(re.sub(r"^\s*<\?xml[^>]*>", "", read_text(path)))
    geometry = root.find(".//Geometry/DataItem")
    if geometry is None:
        raise InputError(f"{path} has no Geometry")
    points = _data(geometry, path)
    mesh = Mesh(points.reshape(len(points), -1), [])
    for grid in root.iter("Grid"):
        topology, item = grid.find("Topology"), grid.find("Topology/DataItem")
        blocks = [] if topology is None or item is None else _blocks(topology, _data(item, path).astype(np.int64), path)
        for attribute in grid.findall("Attribute"):
            if (item := attribute.find("DataItem")) is not None:
                name, values = attribute.get("Name", "data"), _data(item, path)
                if attribute.get("Center", "Node").lower() == "node":
                    mesh.point_data.setdefault(name, values)
                elif blocks:
                    for block in blocks:
                        block.data[name] = values[block.data["number"]]
                elif mesh.blocks and len(values) == len(mesh.blocks[0]):
                    mesh.blocks[0].data.setdefault(name, values)
        for block in blocks:
            _merge(mesh, block)
    return mesh


def read_hdf5(path: Path) -> Mesh:
    """Groups with `coordinates` and `topology` are the mesh, and those with `topology` and `values` its markers."""
    if described := sibling(path, ".xdmf", ".xmf"):
        return read(described)
    with h5py.File(path) as file:
        names: list[str] = []
        file.visit(names.append)
        groups = [file[name] for name in names if isinstance(file[name], h5py.Group) and "topology" in file[name]]
        groups.sort(key=lambda group: (not {"coordinates", "geometry"} & set(group), "values" in group))
        if not groups or not (found := {"coordinates", "geometry"} & set(groups[0])):
            raise InputError(f"{path} has no group with coordinates and a topology")
        mesh = Mesh(_dataset(groups[0][found.pop()]), [])
        for group in groups:
            nodes = _dataset(group["topology"]).astype(np.int64)
            if nodes.shape[1] != groups[0]["topology"].shape[1]:
                continue  # markers of facets are no elements here
            kind = {2: "line", 3: "triangle", 4: "tetra", 8: "hexahedron"}[nodes.shape[1]]
            if "quad" in str(group["topology"].attrs.get("celltype")) or (kind, mesh.points.shape[1]) == ("tetra", 2):
                kind = "quad"
            if "coordinates" in groups[0] and kind in ("quad", "hexahedron"):  # DOLFIN's tensor-product order
                nodes = nodes[:, [0, 1, 3, 2, 4, 5, 7, 6][: nodes.shape[1]]]
            data = {group.name.split("/")[-1]: _dataset(group[key]) for key in group if key.lower() == "values"}
            _merge(mesh, Block(kind, nodes, data))
    return mesh


def _dataset(dataset: h5py.Dataset) -> np.ndarray:
    require_memory(8.0 * dataset.size, f"{dataset.file.filename}:{dataset.name}", "is the file damaged?")
    return dataset[()]


def _data(item: ElementTree.Element, path: Path) -> np.ndarray:
    text, kind = (item.text or "").strip(), item.get("Format", "XML").upper()
    if kind == "XML":
        return np.array(text.split(), float).reshape([int(n) for n in item.get("Dimensions", "-1").split()])
    name, _, location = text.rpartition(":")
    if kind != "HDF" or not (path.parent / name).is_file():
        raise InputError(f"{path} refers to {text!r}, which is missing or not HDF5")
    with h5py.File(path.parent / name) as file:
        return _dataset(file[location])


def _blocks(topology: ElementTree.Element, nodes: np.ndarray, path: Path) -> list[Block]:
    name = (topology.get("TopologyType") or topology.get("Type") or "").lower()
    for kind, (known, _, size) in TOPOLOGIES.items():
        if name == known.lower():
            return [Block(kind, nodes.reshape(-1, size), {"number": np.arange(nodes.size // size)})]
    if name != "mixed":
        raise InputError(f"{path} has elements of the unknown type {name!r}")
    by_code = {code: (kind, size) for kind, (_, code, size) in TOPOLOGIES.items()}
    found: dict[str, list[list[int]]] = {}
    words, at, number = nodes.ravel().tolist(), 0, 0
    while at < len(words):
        kind, size = by_code[words[at]]
        at += 1 + (words[at] <= 2) + size  # lines and vertices state their length
        found.setdefault(kind, []).append([number, *words[at - size : at]])
        number += 1
    return [Block(kind, np.array(rows)[:, 1:], {"number": np.array(rows)[:, 0]}) for kind, rows in found.items()]


def _merge(mesh: Mesh, block: Block) -> None:
    """A grid of markers repeats some of the elements, in its own order. Elements that it omits get 0."""
    known = next((other for other in mesh.blocks if other.kind == block.kind), None)
    block.data.pop("number", None)
    if known is None:
        mesh.blocks.append(block)
        return
    names, wanted = (scramble(b.nodes).sum(axis=1) for b in (known, block))
    order = np.argsort(names)
    at = order[np.searchsorted(names[order], wanted).clip(max=len(names) - 1)]
    if not np.array_equal(names[at], wanted):
        mesh.blocks.append(block)
        return
    for name, values in block.data.items():
        known.data[name] = np.zeros((len(known), *values.shape[1:]), values.dtype)
        known.data[name][at] = values
