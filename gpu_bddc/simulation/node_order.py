"""Between the ranks' parts of a field and one array in the order of the mesh's nodes."""

from functools import cached_property
from typing import Any

import numpy as np

from ..domain.nodal_values import real_numbers
from ..errors import InputError
from ..linalg.backend import Array
from ..mesh.seams import NONE_MERGED
from ..physics.model import Body, Field


class NodeOrder:
    """The whole arrays are on every rank. A merged node shows the one that stands for it. Methods are collective."""

    def __init__(self, model: Body) -> None:
        self._model = model

    @cached_property
    def _sizes_and_merged_nodes(self) -> dict[str, tuple[int, np.ndarray]]:
        found = {}
        for grid in self._model.grids():
            own = NONE_MERGED if grid.merged_nodes is None else grid.merged_nodes
            found[grid.name] = grid.size, np.vstack(self._model.comm.allgather(own))
        return found

    def whole(self, field: Field) -> np.ndarray:
        """(the grid's points,)."""
        values = field.on_host(self._model.executor)
        return self._arranged(field.grid, field.numbers[field.owned], values[field.owned])

    def points(self, name: str) -> np.ndarray:
        """(points, 3) of the grid of that name."""
        grid = next(grid for grid in self._model.grids() if grid.name == name)
        return self._arranged(name, grid.numbers, grid.points)

    def _arranged(self, grid: str, numbers: np.ndarray, rows: np.ndarray) -> np.ndarray:
        size, merged = self._sizes_and_merged_nodes[grid]
        whole = np.full((size, *rows.shape[1:]), np.nan)
        for their_numbers, their_rows in self._model.comm.allgather((numbers, rows)):
            whole[their_numbers] = their_rows
        whole[merged[:, 0]] = whole[merged[:, 1]]
        return whole


def as_values(xp: Any, given: Any, size: int, name: str, of: str) -> Array:
    """(size,) of float64, from one number or from so many. `xp` is NumPy or CuPy."""
    values = real_numbers(given, f"the new {name!r}", xp)
    if values.shape not in ((), (size,)):
        raise InputError(f"the new {name!r} needs one number, or {size} for the {of}, and has the shape {values.shape}")
    return xp.broadcast_to(values.astype(np.float64), (size,))
