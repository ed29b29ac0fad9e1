"""Mesh files. A reader gives all that a file holds, in its own unit and order."""

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, one_line
from ...text import sibling
from ..mesh import Block, Mesh, in_three_dimensions
from ..shapes import SHAPES, linear_kind
from ..tags import FURTHER_TAGS
from . import abaqus, carp, gmsh, library, tetgen, vtk, vtk_xml, xdmf

_READERS = {
    **dict.fromkeys((".pts", ".elem", ".lon", ".bpts", ".belem", ".blon"), carp.read),
    **dict.fromkeys((".node", ".ele"), tetgen.read),
    **dict.fromkeys((".xdmf", ".xmf"), xdmf.read),
    **dict.fromkeys((".h5", ".hdf5"), xdmf.read_hdf5),
    **dict.fromkeys((".vtu", ".vtp", ".pvtu", ".pvtp"), vtk_xml.read),
    ".vtk": vtk.read,
    ".msh": gmsh.read,
    ".inp": abaqus.read,
}
_LARGEST_COORDINATE = 1e50  # beyond it, the squares of volumes would overflow


def read_mesh(path: str | Path) -> Mesh:
    """A mesh of several files may be named by any of them, or by their common stem."""
    path = Path(path)
    if not path.is_file():
        found = sibling(path.with_name(path.name + ".x"), ".pts", ".bpts", ".node") if path.name else None
        if found is None:
            raise InputError(f"the mesh file {path} does not exist")
        path = found
    try:
        with np.errstate(all="ignore"):
            return _checked(_READERS.get(path.suffix.lower(), library.read)(path), path)
    except InputError:
        raise
    except (Exception, SystemExit) as error:  # damage shows in as many ways as there are libraries below
        cause = one_line(error) or type(error).__name__
        raise InputError(f"{path} is damaged, or not in the format that its suffix names ({cause})") from error


def _checked(mesh: Mesh, path: Path) -> Mesh:
    mesh.blocks = [block for block in mesh.blocks if len(block)]
    for block in mesh.blocks:
        marks_a_surface = block.kind.startswith("polygon") and mesh.dimension == 3
        if not (linear_kind(block.kind) or block.kind == "vertex" or marks_a_surface):
            raise InputError(f"{path} has {block.kind} elements, which cannot be used: cut them into simplices")
    if mesh.dimension == 0:
        raise InputError(f"{path} holds no lines, surface elements or solid elements")
    mesh.points = in_three_dimensions(np.asarray(mesh.points, float))
    usable = (np.abs(mesh.points) < _LARGEST_COORDINATE).all(axis=1)
    if not usable.all():
        raise InputError(f"{path}: the coordinates of node {usable.argmin()} are not usable numbers")

    for block, numbers in zip(mesh.blocks, mesh.split(np.arange(mesh.element_count))):
        block.nodes = block.nodes.astype(np.int64)
        block.data.setdefault("number", numbers)
        _check_block(block, len(mesh.points), path)
    return mesh


def _check_block(block: Block, node_count: int, path: Path) -> None:
    kind = linear_kind(block.kind)
    too_few_nodes = kind is not None and block.nodes.shape[1] < SHAPES[kind].size
    if too_few_nodes or any(len(values) != len(block) for values in block.data.values()):
        raise InputError(f"{path}: the arrays of its {block.kind} elements do not fit together")

    absent = (block.nodes < 0) | (block.nodes >= node_count)
    if absent.any():
        element = block.data["number"][absent.any(axis=1)][0]
        node = block.nodes[absent][0]
        raise InputError(f"{path}: element {element} names node {node}, but there are {node_count} nodes")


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
