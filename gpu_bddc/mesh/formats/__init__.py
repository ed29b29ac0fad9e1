"""Mesh files. A reader gives all that a file holds, in its own unit and order."""

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...text import sibling
from ..mesh import Mesh
from ..shapes import SHAPES, linear_kind
from . import carp, library, tetgen, vtk, xdmf

_READERS = {
    **dict.fromkeys((".pts", ".elem", ".lon", ".bpts", ".belem", ".blon"), carp.read),
    **dict.fromkeys((".node", ".ele"), tetgen.read),
    **dict.fromkeys((".xdmf", ".xmf"), xdmf.read),
    **dict.fromkeys((".h5", ".hdf5"), xdmf.read_hdf5),
    ".vtk": vtk.read,
}


def read_mesh(path: str | Path) -> Mesh:
    """A mesh of several files may be named by any of them, or by their common stem."""
    path = Path(path)
    if not path.is_file():
        found = sibling(path.with_name(path.name + ".x"), ".pts", ".bpts", ".node") if path.name else None
        if found is None:
            raise InputError(f"the mesh file {path} does not exist")
        path = found
    try:
        with np.errstate(invalid="ignore", over="ignore"):
            return _checked(_READERS.get(path.suffix.lower(), library.read)(path), path)
    except InputError:
        raise
    except (Exception, SystemExit) as error:  # damage shows in as many ways as there are libraries below
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise InputError(f"{path} is damaged, or not in the format that its suffix names ({cause})") from error


def _checked(mesh: Mesh, path: Path) -> Mesh:
    mesh.blocks = [block for block in mesh.blocks if len(block)]
    if mesh.dimension == 0:
        raise InputError(f"{path} holds no lines, surface elements or solid elements")
    mesh.points = np.pad(np.asarray(mesh.points, float), ((0, 0), (0, 3 - mesh.points.shape[1])))
    if not (usable := (np.abs(mesh.points) < 1e50).all(axis=1)).all():
        raise InputError(f"{path}: the coordinates of node {usable.argmin()} are not usable numbers")
    start = 0
    for block in mesh.blocks:
        block.nodes = block.nodes.astype(np.int64)
        block.data.setdefault("number", start + np.arange(len(block)))
        start += len(block)
        kind = linear_kind(block.kind)
        if (kind and block.nodes.shape[1] < SHAPES[kind].size) or any(
            len(v) != len(block) for v in block.data.values()
        ):
            raise InputError(f"{path}: the arrays of its {block.kind} elements do not fit together")
        if (outside := (block.nodes < 0) | (block.nodes >= len(mesh.points))).any():
            element, node = block.data["number"][outside.any(axis=1)][0], block.nodes[outside][0]
            raise InputError(f"{path}: element {element} names node {node}, but there are {len(mesh.points)} nodes")
    return mesh


def describe(mesh: Mesh) -> dict[str, Any]:
    counts: Counter[str] = Counter()
    for block in mesh.blocks:
        counts[block.kind] += len(block)
    return {
        "nodes": len(mesh.points),
        "elements": dict(counts),
        "measure": mesh.measure(),
        "bounding_box": [mesh.points.min(axis=0).tolist(), mesh.points.max(axis=0).tolist()],
        "element_arrays": sorted({name for block in mesh.blocks for name in block.data} - {"number"}),
        "node_arrays": sorted(mesh.point_data),
        "tag_names": mesh.tag_names,
    }
