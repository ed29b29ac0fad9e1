"""Mesh files. A reader gives all that a file holds, in its own unit and order."""

from collections import Counter
from pathlib import Path
from typing import Any

from ...errors import InputError
from ...linalg.comm import SERIAL, Communicator
from ...text import sibling
from ..mesh import Mesh
from ..tags import FURTHER_TAGS
from . import abaqus, carp, gmsh, library, tetgen, vtk, vtk_xml, xdmf
from .mesh_slices import checked, dealt, naming_damage

VTK_READERS = {
    **dict.fromkeys((".vtu", ".vtp", ".vti", ".vtr", ".vts"), vtk_xml.read),
    **dict.fromkeys((".pvtu", ".pvtp", ".pvti", ".pvtr", ".pvts"), vtk_xml.read),
    ".vtk": vtk.read,
}
_READERS = {
    **dict.fromkeys((".node", ".ele"), tetgen.read),
    **VTK_READERS,
    ".msh": gmsh.read,
    ".inp": abaqus.read,
}
_READERS_OF_SLICES = {
    **dict.fromkeys((".pts", ".elem", ".lon", ".bpts", ".belem", ".blon"), carp.read),
    **dict.fromkeys((".xdmf", ".xmf"), xdmf.read),
    **dict.fromkeys((".h5", ".hdf5"), xdmf.read_hdf5),
}


def read_mesh(path: str | Path, comm: Communicator = SERIAL) -> Mesh:
    """This rank's slice, as mesh_slices.py describes it. Collective."""
    with comm.together():
        path = _found(Path(path))
    suffix = path.suffix.lower()
    if suffix in _READERS_OF_SLICES:
        with naming_damage(path):
            return _READERS_OF_SLICES[suffix](path, comm)

    with comm.together(), naming_damage(path):
        whole = checked(_READERS.get(suffix, library.read)(path), path, SERIAL) if comm.is_root else None
    return dealt(whole, comm)


def _found(path: Path) -> Path:
    """A mesh of several files may be named by any of them, or by their common stem."""
    if path.is_file():
        return path
    found = sibling(path.with_name(path.name + ".x"), ".pts", ".bpts", ".node") if path.name else None
    if found is None:
        raise InputError(f"the mesh file {path} does not exist")
    return found


def describe(mesh: Mesh) -> dict[str, Any]:
    counts: Counter[str] = Counter()
    for block in mesh.blocks:
        counts[block.kind] += len(block)
    return {
        "nodes": len(mesh.points),
        "elements": dict(counts),
        "measure": mesh.measure(),
        "bounding_box": [mesh.points.min(axis=0).tolist(), mesh.points.max(axis=0).tolist()],
        "element_arrays": sorted({name for block in mesh.blocks for name in block.data} - {"number", FURTHER_TAGS}),
        "node_arrays": sorted(mesh.point_data),
        "tag_names": {group.name: group.number for group in mesh.groups},
    }
