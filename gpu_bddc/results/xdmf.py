"""The XDMF files through which ParaView opens the results."""

from collections.abc import Sequence
from copy import deepcopy
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import h5py

from ..mesh.formats.xdmf import TOPOLOGIES
from .storage import write_text

_VECTORS = ("fibre", "sheet")


def write_xdmf(path: Path, grid: str, names: Sequence[str], files: Sequence[tuple[float, str]]) -> None:
    """The datasets `names` of each (time, file) on a grid of mesh.h5."""
    with h5py.File(path.parent / "mesh.h5", locking=False) as mesh:
        shapes = {name: dataset.shape for name, dataset in mesh[grid].items()}
        kind = mesh.attrs[grid]
    is_series = len(files) > 1

    root = Element("Xdmf", Version="3.0")
    parent = SubElement(root, "Domain")
    if is_series:
        parent = SubElement(parent, "Grid", Name=grid, GridType="Collection", CollectionType="Temporal")
    for time, file in files:
        frame = SubElement(parent, "Grid", Name=grid, GridType="Uniform")
        _add_mesh(frame, grid, kind, shapes)
        tags = SubElement(frame, "Attribute", Name="tag", AttributeType="Scalar", Center="Cell")
        _add_item(tags, f"mesh.h5:/{grid}/tag", shapes["tag"], "Int", 4)
        for name in names:
            _add_field(frame, name, file, shapes["points"][0], is_vector=file == "anatomy.h5" and name in _VECTORS)
        timed = frame if is_series else _referenced_copy(frame)
        SubElement(timed, "Time", Value=f"{time:.12g}")
    _write(path, root)


def write_purkinje_xdmf(path: Path, nodes: int, segments: int) -> None:
    root = Element("Xdmf", Version="3.0")
    frame = SubElement(SubElement(root, "Domain"), "Grid", Name="purkinje", GridType="Uniform")
    lines = SubElement(frame, "Topology", TopologyType="Polyline", NumberOfElements=str(segments), NodesPerElement="2")
    _add_item(lines, "purkinje.h5:/segments", (segments, 2), "Int", 8)
    _add_item(SubElement(frame, "Geometry", GeometryType="XYZ"), "purkinje.h5:/points", (nodes, 3), "Float", 8)
    _add_field(frame, "activation", "purkinje.h5", nodes, is_vector=False)
    SubElement(_referenced_copy(frame), "Time", Value="0")
    _write(path, root)


def _write(path: Path, root: Element) -> None:
    indent(root)
    write_text(path, tostring(root, "unicode", xml_declaration=True))


def _add_field(frame: Element, name: str, file: str, nodes: int, is_vector: bool) -> None:
    field = SubElement(frame, "Attribute", Name=name, AttributeType="Vector" if is_vector else "Scalar", Center="Node")
    _add_item(field, f"{file}:/{name}", (nodes, 3) if is_vector else (nodes,), "Float", 8)


def _referenced_copy(frame: Element) -> Element:
    """Of a file's only grid, to hold its time: PyVista fails on a grid without one, and meshio on a grid with one.

    VTK follows the reference. meshio ignores it, and parses only the text of an Information, which must be XML.
    """
    copy = deepcopy(frame)
    holder = SubElement(frame, "Information", Name="copy", Value="the same grid, with its time")
    holder.text = "<none/>"
    holder.append(copy)
    frame.set("Reference", "/Xdmf/Domain/Grid/Information/Grid")
    return copy


def _add_mesh(frame: Element, grid: str, kind: str, shapes: dict[str, tuple[int, ...]]) -> None:
    name = TOPOLOGIES[kind].name if kind in TOPOLOGIES else "Mixed"
    topology = SubElement(frame, "Topology", TopologyType=name, NumberOfElements=str(shapes["tag"][0]))
    if kind in TOPOLOGIES:
        topology.set("NodesPerElement", str(shapes["topology"][1]))
    _add_item(topology, f"mesh.h5:/{grid}/topology", shapes["topology"], "Int", 8)

    geometry = SubElement(frame, "Geometry", GeometryType="XYZ")
    _add_item(geometry, f"mesh.h5:/{grid}/points", shapes["points"], "Float", 8)


def _add_item(parent: Element, dataset: str, shape: Sequence[int], kind: str, precision: int) -> None:
    dimensions = " ".join(map(str, shape))
    item = SubElement(parent, "DataItem", Dimensions=dimensions, DataType=kind, Precision=str(precision), Format="HDF")
    item.text = dataset
