"""Even samples of points that are spread over the ranks. They are small, so that every rank can have them whole."""

import numpy as np

from ..linalg import Communicator


def thinned(comm: Communicator, rows: np.ndarray, spacing: float, shift: np.ndarray | float = 0.0) -> np.ndarray:
    """Of all ranks' rows (n, 3 or more), which begin with a point: the one nearest to the centre of each cube.

    The cubes have edges of `spacing`, and are moved by `shift` edges. The result does not depend on the ranks.
    """

    def thin(rows: np.ndarray) -> np.ndarray:
        cubes, within = np.divmod(rows[:, :3] / spacing + shift, 1)
        order = np.lexsort([*within.T, ((within - 0.5) ** 2).sum(axis=1), *cubes.T])
        is_first = np.diff(cubes[order], axis=0, prepend=np.full((1, 3), np.inf)).any(axis=1)
        return rows[order[is_first]]

    return comm.combine(thin(rows), lambda lower, higher: thin(np.vstack([lower, higher])))


def point_text(point: np.ndarray) -> str:
    return f"({', '.join(f'{x:.3g}' for x in point)}) cm"
