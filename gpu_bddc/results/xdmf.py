"""The XDMF files through which ParaView opens the results."""

from collections.abc import Sequence
from pathlib import Path
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import h5py

from ..mesh.formats.xdmf import TOPOLOGIES
from .storage import write_text


def write_xdmf(path: Path, grid: str, names: Sequence[str], files: Sequence[tuple[float, str]]) -> None:
    """The datasets `names` of each (time, file) on a grid of mesh.h5."""
    with h5py.File(path.parent / "mesh.h5", locking=False) as mesh:
        group = mesh[grid]
        size, count, kind, shape = (
            len(group["points"]),
            len(group["tag"]),
            group.file.attrs[grid],
            group["topology"].shape,
        )
    root = Element("Xdmf", Version="3.0")
    parent = SubElement(root, "Domain")
    if len(files) > 1:
        parent = SubElement(parent, "Grid", Name=grid, GridType="Collection", CollectionType="Temporal")
    for time, file in files:
        frame = SubElement(parent, "Grid", Name=grid, GridType="Uniform")
        topology = SubElement(
            frame, "Topology", TopologyType=TOPOLOGIES.get(kind, ["Mixed"])[0], NumberOfElements=str(count)
        )
        if kind in TOPOLOGIES:
            topology.set("NodesPerElement", str(shape[1]))
        _item(topology, f"mesh.h5:/{grid}/topology", shape, "Int", 8)
        _item(SubElement(frame, "Geometry", GeometryType="XYZ"), f"mesh.h5:/{grid}/points", (size, 3), "Float", 8)
        if len(files) > 1:
            SubElement(frame, "Time", Value=f"{time:.12g}")
        _item(
            SubElement(frame, "Attribute", Name="tag", AttributeType="Scalar", Center="Cell"),
            f"mesh.h5:/{grid}/tag",
            (count,),
            "Int",
            4,
        )
        for name in names:
            _item(
                SubElement(frame, "Attribute", Name=name, AttributeType="Scalar", Center="Node"),
                f"{file}:/{name}",
                (size,),
                "Float",
                8,
            )
    indent(root)
    write_text(path, tostring(root, "unicode", xml_declaration=True))


def _item(parent: Element, place: str, shape: Sequence[int], kind: str, precision: int) -> None:
    dimensions = " ".join(map(str, shape))
    SubElement(
        parent, "DataItem", Dimensions=dimensions, DataType=kind, Precision=str(precision), Format="HDF"
    ).text = place
