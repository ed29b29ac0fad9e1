"""The other formats that meshio reads. On a damaged file it may loop or grow for ever, so it runs in a child."""

import logging
import pickle
import re
import subprocess
import sys
from pathlib import Path

import h5py
import meshio
import numpy as np

from ...errors import InputError
from ...text import read_bytes
from ..mesh import Block, Group, Mesh
from ..tags import tags_from_pairs

log = logging.getLogger("gpu_bddc")

# What the child may use: a little, and for each byte of the file far more than a compressed or a text format needs.
_SECONDS = 1.0
_SECONDS_PER_BYTE = 1e-5
_BYTES = 300_000_000
_BYTES_PER_BYTE = 1000

_MFEM_HEADER = re.compile(rb"(?m)^\W*MFEM (\w+ )?mesh v")  # MFEM shares its suffix with Medit
_LONGEST_HEADER = 4096  # bytes

_PASSED_OVER = {  # by meshio, without a word
    **dict.fromkeys((".dat", ".tec"), (rb"(?ims)\A(?>.*?^\s*zone\b).*?^\s*zone\b", "its zones after the first")),
    ".obj": (rb"(?m)^[ \t]*l[ \t]", "its lines"),
}


def read(path: Path) -> Mesh:
    suffix = path.suffix.lower()
    if suffix not in meshio.extension_to_filetypes:
        raise InputError(f"{path}: the suffix {suffix!r} names no known mesh format")
    if suffix == ".mesh" and _MFEM_HEADER.search(read_bytes(path, _LONGEST_HEADER)):
        raise InputError(f"{path} is in MFEM's format, which is not read: save it as .vtk, with Mesh::PrintVTK")
    if lost := _what_would_be_lost(path, suffix):
        raise InputError(f"{path} cannot be read without losing {lost}: save it as .vtu or .msh")

    found = _read_in_child(path)
    blocks = []
    for number, cells in enumerate(found.cells):
        data = {name: np.asarray(values[number]) for name, values in found.cell_data.items()}
        blocks.append(Block(cells.type, np.asarray(cells.data), data))
    mesh = Mesh(found.points, blocks, point_data=found.point_data)
    if found.cell_sets and not found.cell_data:
        _add_sets_as_tags(mesh, found.cell_sets)
    return mesh


def _what_would_be_lost(path: Path, suffix: str) -> str | None:
    if suffix == ".cgns":
        with h5py.File(path) as file:
            names: list[str] = []
            file.visit(names.append)
        sections = sum(name.endswith("/ElementConnectivity") for name in names)
        return "its sections of elements after the first" if sections > 1 else None
    pattern, what = _PASSED_OVER.get(suffix, (None, None))
    return what if pattern and re.search(pattern, read_bytes(path)) else None


def _read_in_child(path: Path) -> meshio.Mesh:
    size = path.stat().st_size
    limits = _SECONDS + _SECONDS_PER_BYTE * size, _BYTES + _BYTES_PER_BYTE * size
    script = Path(__file__).with_name("library_child.py")
    child = subprocess.run([sys.executable, "-P", script, path, *map(str, limits)], capture_output=True)
    result, printed = pickle.loads(child.stdout) if child.returncode == 0 else ("reading it does not end", "")
    formats = " or ".join(meshio.extension_to_filetypes[path.suffix.lower()]).title()
    if isinstance(result, ModuleNotFoundError):
        package = (result.name or "").partition(".")[0]
        raise InputError(f"{path}: the {formats} format needs the package {package}; run `pip install {package}`")
    if isinstance(result, str):
        raise ValueError(f"as {formats}: {result.strip()}")
    if printed.strip():
        log.warning("%s: %.300s", path, " ".join(printed.split()))
    return result


def _add_sets_as_tags(mesh: Mesh, sets: dict[str, list[np.ndarray | None]]) -> None:
    """Each set has, for each block, the numbers of some elements."""
    mesh.groups = [Group(name, number) for number, name in enumerate(sets, 1)]
    for block, of_sets in zip(mesh.blocks, zip(*sets.values())):
        members = [np.asarray([] if each is None else each, np.int64) for each in of_sets]
        tags = np.repeat([group.number for group in mesh.groups], [len(each) for each in members])
        block.data |= tags_from_pairs(len(block), np.concatenate(members), tags, "tag")
