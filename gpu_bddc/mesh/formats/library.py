"""Gmsh, VTU and the other formats that meshio reads."""

import contextlib
import io
import re
import tempfile
from pathlib import Path

import meshio

from ...errors import InputError
from ...text import decode, read_bytes, without_xml_declaration
from ..mesh import Block, Mesh

_GMSH_SECTIONS = (b"MeshFormat", b"PhysicalNames", b"Entities", b"Nodes", b"Elements", b"NodeData", b"ElementData")


def read(path: Path) -> Mesh:
    suffix = path.suffix.lower()
    if suffix not in meshio.extension_to_filetypes:
        raise InputError(f"{path}: the suffix {suffix!r} names no known mesh format")
    with contextlib.ExitStack() as stack:
        stack.enter_context(contextlib.redirect_stdout(io.StringIO()))  # meshio prints its complaints
        stack.enter_context(contextlib.redirect_stderr(io.StringIO()))
        if suffix in (".msh", ".vtu"):
            clean = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "mesh"
            clean.write_bytes(_clean_gmsh(path) if suffix == ".msh" else _clean_xml(path))
            found = (meshio.gmsh if suffix == ".msh" else meshio.vtu).read(clean)
        else:
            found = meshio.read(path)
    arrays = {name: values for name, values in found.cell_data.items() if name != "gmsh:geometrical"}
    blocks = []
    for number, cells in enumerate(found.cells):
        blocks.append(Block(cells.type, cells.data, {name: values[number] for name, values in arrays.items()}))
    names = {name: int(value[0]) for name, value in found.field_data.items()} if suffix == ".msh" else {}
    point_data = {name: values for name, values in found.point_data.items() if not name.startswith("gmsh:")}
    return Mesh(found.points, blocks, point_data=point_data, tag_names=names)


def _clean_gmsh(path: Path) -> bytes:
    """In the plain form that meshio needs. Counts are checked, since it would allocate whatever they claim."""
    raw = read_bytes(path)
    is_binary = re.match(rb"\s*\$MeshFormat\s+[\d.]+\s+1\s", raw)
    if is_binary:
        counts = re.findall(rb"\$(?:Nodes|Elements)\n(\d+)\n", raw)
    else:
        lines = (" ".join(line.split()) for line in decode(raw, path).split("\n"))
        raw = "".join(line + "\n" for line in lines if line).encode()
        for name in _GMSH_SECTIONS:
            for mark in (b"$" + name + b"\n", b"$End" + name + b"\n"):
                raw = re.sub(re.escape(mark), mark, raw, flags=re.IGNORECASE)
        counts = [n for line in re.findall(rb"\$(?:Nodes|Elements)\n([\d ]+)\n", raw) for n in line.split()[:2]]
    if (claimed := max(map(int, counts), default=0)) > len(raw):
        raise InputError(f"{path} claims {claimed} nodes or elements in only {len(raw)} bytes")
    return raw


def _clean_xml(path: Path) -> bytes:
    raw = read_bytes(path)
    return raw if b"<AppendedData" in raw else without_xml_declaration(decode(raw, path)).encode()
