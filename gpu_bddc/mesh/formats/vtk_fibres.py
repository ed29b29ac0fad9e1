"""Fibres in a VTK file of their own: vectors at its points, or at the centres of its cells."""

from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

import numpy as np

from ...errors import InputError
from ..mesh import Mesh, in_three_dimensions
from ..prepare import DIRECTION_ARRAYS, LONGEST_DIRECTION
from . import VTK_READERS
from .mesh_slices import naming_damage


class Samples(NamedTuple):
    positions: np.ndarray  # (n, 3), in the file's own unit
    directions: np.ndarray  # (n, 1 or 2, 3): the fibre, and perhaps the sheet


def is_vtk(path: Path) -> bool:
    return path.suffix.lower() in VTK_READERS


def read_samples(path: Path, fibre_array: str | None, sheet_array: str | None) -> Samples:
    """From the named arrays, or those with a usual name. The file's only vectors are fibres under any name."""
    with naming_damage(path):
        mesh = VTK_READERS[path.suffix.lower()](path)
        mesh.points = in_three_dimensions(np.asarray(mesh.points, float))
        mesh.blocks = [block for block in mesh.blocks if block.dimension == mesh.dimension]
        on_cells = _vectors(_cell_arrays(mesh))
        on_points = _vectors(mesh.point_data)
        names = list(dict.fromkeys([*on_cells, *on_points]))

        sheet = _chosen(names, "sheet", sheet_array, path)
        others = [name for name in names if name != sheet and name.lower() != "normals"]
        fibre = _chosen(names, "fibre", fibre_array, path) or (others[0] if len(others) == 1 else None)
        if fibre is None:
            hint = "name the fibres' as fibres.array" if names else "fibres need one with 2 or 3 components"
            raise InputError(f"{path} has the vector arrays {names[:30]}: {hint}")

        positions, arrays = (mesh.centres(), on_cells) if fibre in on_cells else (mesh.points, on_points)
        if sheet is not None and sheet not in arrays:
            raise InputError(f"{path} has only one of {fibre!r} and {sheet!r} on its points, and the other on cells")
        directions = np.stack([in_three_dimensions(arrays[name]) for name in (fibre, sheet) if name], 1, dtype=float)

    if len(directions) != len(positions):
        raise InputError(f"{path} has {len(directions)} fibres for {len(positions)} points")
    if not ((np.abs(positions) < LONGEST_DIRECTION).all() and (np.abs(directions) < LONGEST_DIRECTION).all()):
        raise InputError(f"{path}: some of its points or directions are not numbers")
    return Samples(positions, directions)


def _cell_arrays(mesh: Mesh) -> dict[str, np.ndarray]:
    return {name: mesh.column(name) for name in mesh.blocks[0].data} if mesh.blocks else {}


def _vectors(arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name: values for name, values in arrays.items() if values.shape[1:] in ((2,), (3,)) and len(values)}


def _chosen(names: list[str], role: str, array: str | None, path: Path) -> str | None:
    if array is None:
        return next((name for name in names if name.lower() in DIRECTION_ARRAYS[role]), None)
    for name in (array, unquote(array)):
        if name in names:
            return name
    raise InputError(f"{path} has no vector array named {array!r}; it has {names[:30]}")
