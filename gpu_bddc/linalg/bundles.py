"""Cutting dense blocks into panels, and sorting those into bundles. kernels/layout.py describes the memory."""

from dataclasses import dataclass

import numpy as np

from .indexing import count_within, round_up_divide

LANES = 16  # panels in a bundle
BYTES_PER_PLACE = 24  # that stream in the time of one row's gather or scatter
_SHORTEST_CUT = 16  # rows


@dataclass(frozen=True)
class Panels:
    """Parts of blocks. All arrays have one shape. An empty lane of a bundle has a height and a width of 0."""

    block: np.ndarray
    top: np.ndarray
    left: np.ndarray
    height: np.ndarray
    width: np.ndarray


@dataclass(frozen=True)
class Bundles:
    """`panels` has arrays (bundles, LANES). A bundle's height is even, and a triangle's width is given as 0."""

    panels: Panels
    heights: np.ndarray
    widths: np.ndarray

    @property
    def entries(self) -> np.ndarray:
        """That each bundle stores, with its padding."""
        return LANES * self.heights * np.where(self.widths, self.widths, self.heights // 2 + 1)

    def traffic(self, itemsize: int) -> int:
        """What a product costs, in bytes."""
        return int(itemsize * self.entries.sum() + BYTES_PER_PLACE * LANES * (self.heights + self.widths).sum())


def bundle(
    heights: np.ndarray, widths: np.ndarray, contents: np.ndarray, symmetric: bool, itemsize: int, longest: int
) -> Bundles:
    """For blocks of these sizes (blocks,). Those with equal `contents` (blocks,) become neighbours.

    No panel has a side over `longest`. A few large blocks are cut finer, so that they fill the lanes.
    """
    best = _sorted(_cut(heights, widths, symmetric, longest), contents, symmetric)
    longest = min(longest, int(max(heights.max(initial=0), widths.max(initial=0))))
    while (longest := round_up_divide(longest, 2)) >= _SHORTEST_CUT:
        finer = _sorted(_cut(heights, widths, symmetric, longest), contents, symmetric)
        if finer.traffic(itemsize) >= best.traffic(itemsize):
            break
        best = finer
    return best


def _cut(heights: np.ndarray, widths: np.ndarray, symmetric: bool, longest: int) -> Panels:
    """Into equal parts. Of a symmetric block, only those on and below the diagonal."""
    down = -(-heights // longest)
    across = -(-widths // longest)
    block = np.repeat(np.arange(len(heights)), down * across)
    i, j = np.divmod(count_within(down * across), across[block])
    if symmetric:
        block, i, j = block[j <= i], i[j <= i], j[j <= i]

    def spans(part: np.ndarray, parts: np.ndarray, length: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        start = part * length // parts
        return start, (part + 1) * length // parts - start

    top, height = spans(i, down[block], heights[block])
    left, width = spans(j, across[block], widths[block])
    return Panels(block, top, left, height, width)


def _sorted(panels: Panels, contents: np.ndarray, symmetric: bool) -> Bundles:
    is_triangle = symmetric & (panels.top == panels.left)
    triangles = in_lanes(panels, contents, np.flatnonzero(is_triangle))
    rectangles = in_lanes(panels, contents, np.flatnonzero(~is_triangle))
    table = np.vstack([triangles, rectangles])

    # An empty lane takes the place of the first, with no rows.
    is_filled = table >= 0
    table = np.where(is_filled, table, table[:, :1])
    height = is_filled * panels.height[table]
    width = is_filled * panels.width[table]
    placed = Panels(panels.block[table], panels.top[table], panels.left[table], height, width)

    tallest = height.max(axis=1)
    widest = width.max(axis=1)
    widest[: len(triangles)] = 0
    return Bundles(placed, tallest + tallest % 2, widest)


def in_lanes(panels: Panels, contents: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """The chosen panels as (bundles, LANES), filled up with -1. They go into classes by width, and there by height."""
    bundles = round_up_divide(len(chosen), LANES)
    sameness = panels.left[chosen], panels.top[chosen], contents[panels.block[chosen]]
    chosen = chosen[np.lexsort((*sameness, -panels.height[chosen], -panels.width[chosen]))]

    panels_per_class = LANES * max(1, round(bundles**0.5))
    width_class = np.arange(len(chosen)) // panels_per_class
    table = np.full(bundles * LANES, -1)
    table[: len(chosen)] = chosen[np.lexsort((-panels.height[chosen], width_class))]
    return table.reshape(bundles, LANES)


def places(bundles: Bundles, row_starts: np.ndarray, column_starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each bundle's rows and then its columns, their numbers in a list in which each block's begin at these starts.

    Gives those numbers (places, LANES), and which are real. The padding repeats a real one, which is in the cache.
    """
    panels = bundles.panels
    lengths = np.column_stack([bundles.heights, bundles.widths]).ravel()

    def for_each_place(of_rows: np.ndarray, of_columns: np.ndarray) -> np.ndarray:
        return np.repeat(np.stack([of_rows, of_columns], axis=1).reshape(-1, LANES).astype(np.int32), lengths, axis=0)

    within = count_within(lengths).astype(np.int32)[:, None]
    size = for_each_place(panels.height, panels.width)
    first = for_each_place(row_starts[panels.block] + panels.top, column_starts[panels.block] + panels.left)
    return first + np.minimum(within, np.maximum(size - 1, 0)), within < size
