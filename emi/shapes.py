"""The shapes of generated cells. Tag 0 is the extracellular space, and cells count from 1, with x fastest.

A shape takes the `mesh` table, and gives a Tagger. The box of one cell is m = elements_per_cell voxels wide.
"""

from collections.abc import Callable
from math import prod

import numpy as np

from gpu_bddc.case.schema import MeshTable

Tagger = Callable[[np.ndarray], np.ndarray]
"""From the indices of voxels (n, dimension) to their tags (n,)."""

MYOCYTE_ELONGATION = 2  # a myocyte's box has this many times m voxels along x, so that its ends can shift


def cell_number(index: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Of the cells with the indices (n, dimension), among counts (dimension,) along the axes."""
    return 1 + np.ravel_multi_index(tuple(index.T), tuple(counts), mode="clip", order="F")


def cross(table: MeshTable) -> Tagger:
    """A voxel belongs to the cell if at most one of its indices lies outside the middle half."""
    counts = np.array(table.cells)
    m = table.elements_per_cell

    def tags(voxel: np.ndarray) -> np.ndarray:
        off_middle = (voxel + m // 4) % m < m // 2
        return cell_number(voxel // m, counts) * (off_middle.sum(axis=1) <= 1)

    return tags


def convex(table: MeshTable) -> Tagger:
    """Boxes that touch, with half a cell of space around them."""
    counts = np.array(table.cells)
    m = table.elements_per_cell

    def tags(voxel: np.ndarray) -> np.ndarray:
        index = (voxel - m // 2) // m
        in_a_cell = ((index >= 0) & (index < counts)).all(axis=1)
        return cell_number(index, counts) * in_a_cell

    return tags


def myocytes(table: MeshTable) -> Tagger:
    """Rows of bricks along x, of random lengths and staggered. Bridges cross the clefts between rows."""
    counts = np.array(table.cells)
    m = table.elements_per_cell
    row_length = MYOCYTE_ELONGATION * m * counts[0]
    starts = _myocyte_starts(table)
    starts_end_to_end = (starts + row_length * np.arange(len(starts))[:, None]).ravel()

    def tags(voxel: np.ndarray) -> np.ndarray:
        x = voxel[:, 0]
        across = voxel[:, 1:]

        # Across a row, the first quarter is a cleft. A bridge lies in the third quarter of the other direction.
        in_cleft = across % m < m // 4
        in_third_quarter = (across % m >= m // 2) & (across % m < 3 * m // 4)
        in_bridge = (in_cleft.sum(axis=1) == 1) & (in_cleft | in_third_quarter).all(axis=1)
        in_bridge &= x % m < m // 4
        in_bridge &= (across >= m // 4).all(axis=1)  # the outermost cleft has no row beyond it

        row = cell_number(across // m, counts[1:]) - 1
        cell = np.searchsorted(starts_end_to_end, x + row_length * row, side="right")
        return cell * (~in_cleft.any(axis=1) | in_bridge)

    return tags


def with_fibroblasts(table: MeshTable, share: float) -> Tagger:
    """`myocytes`, of which a random share have a fibroblast. Its tag is its myocyte's plus the number of those.

    It fills the cleft beside its myocyte's middle, at the lower y. It is half as long as m voxels, and misses the
    bridges.
    """
    of_myocytes = myocytes(table)
    m = table.elements_per_cell
    starts = _myocyte_starts(table)
    ends = np.append(starts[:, 1:], np.full((len(starts), 1), MYOCYTE_ELONGATION * m * starts.shape[1]), axis=1)
    middle_block = ((starts + ends) // 2 // m).ravel()
    has_one = np.zeros(starts.size, bool)
    count = max(round(share * starts.size), share > 0)
    has_one[np.random.default_rng([table.seed, 1]).permutation(starts.size)[:count]] = True

    def tags(voxel: np.ndarray) -> np.ndarray:
        x, y, z = (4 * (voxel % m) // m).T
        beside = of_myocytes(voxel + [0, m // 4, 0] * (y == 0)[:, None])
        is_in_place = (y == 0) & (z == 1) & (x >= 1) & (x <= 2) & (voxel[:, 0] // m == middle_block[beside - 1])
        return np.where(is_in_place & has_one[beside - 1], starts.size + beside, of_myocytes(voxel))

    return tags


def _myocyte_starts(table: MeshTable) -> np.ndarray:
    """The voxel along x at which each cell starts: (rows, cells in a row). Neighbouring rows are half a cell apart."""
    per_row, *rows_across = table.cells or []
    row_indices = np.indices(rows_across).reshape(len(rows_across), -1, order="F")
    stagger = (row_indices.sum(axis=0)[:, None] % 2 - 0.5) / 2
    jitter = np.random.default_rng(table.seed).uniform(-0.5, 0.5, (prod(rows_across), per_row)) * table.length_spread

    starts = np.rint(MYOCYTE_ELONGATION * table.elements_per_cell * (np.arange(per_row) + stagger + jitter))
    starts[:, 0] = 0
    return starts


TAGGERS: dict[str, Callable[[MeshTable], Tagger]] = {"cross": cross, "convex": convex, "myocytes": myocytes}
