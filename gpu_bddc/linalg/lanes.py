"""A part of a block operator: the panels that touch some unknowns, copied into bundles of their own."""

import numpy as np

from .backend import BlockBatch
from .bundles import LANES
from .executor import Executor
from .indexing import count_within, offsets, round_up_divide


def part_of(executor: Executor, batch: BlockBatch, new_row: np.ndarray, size: int) -> BlockBatch:
    """Row k becomes new_row[k] of `size`, or is dropped where that is -1. So do the columns of a symmetric batch."""
    is_renumbered = _is_row(batch) | batch.symmetric
    touches = (new_row.take(batch.index, mode="clip") >= 0) & (batch.scale != 0) & is_renumbered[:, None]
    touches = np.logical_or.reduceat(touches, batch.place_starts[:-1]) if len(touches) else touches
    bundle, lane, is_filled = _regrouped(batch, *np.nonzero(touches))

    # A shorter panel's strips are the first ones of a taller panel's. What follows them gets a scale of 0.
    heights, widths = batch.heights[bundle[:, 0]], batch.widths[bundle[:, 0]]
    entries = heights * np.where(widths, widths, heights // 2 + 1)
    starts = offsets(LANES * entries)
    data = executor.xp.empty(int(starts[-1]), batch.data.dtype)
    steps = executor.array(LANES * np.arange(entries.max(initial=0))[:, None], np.int64)
    for first, count, sources in zip(starts, entries, executor.array(batch.starts[bundle] + lane, np.int64)):
        positions = executor.xp.minimum(sources + steps[:count], len(batch.data) - 1)
        data[first : first + LANES * count] = batch.data.take(positions.ravel())

    of_place = np.repeat(np.arange(len(heights)), heights + widths)
    within, new_height = count_within(heights + widths)[:, None], heights[of_place, None]
    old_height = batch.heights[bundle[of_place]]
    old_within = np.where(within < new_height, np.minimum(within, old_height - 1), within - new_height + old_height)
    old = LANES * (batch.place_starts[bundle[of_place]] + old_within) + lane[of_place]
    index = batch.index.take(old)
    index = np.where(is_renumbered[old[:, :1] // LANES], new_row.take(index, mode="clip"), index)
    is_real = is_filled[of_place] & (index >= 0) & ((within < old_height) | (within >= new_height))

    shape = size, size if batch.symmetric else batch.shape[1]
    places = offsets(heights + widths), index.clip(min=0), batch.scale.take(old) * is_real
    return BlockBatch(shape, batch.symmetric, data, starts[:-1], heights, *places)


def columns_of(batch: BlockBatch) -> np.ndarray:
    """A mask (columns,) of those that a batch without symmetry uses."""
    is_column = ~_is_row(batch)
    is_used = np.zeros(batch.shape[1], bool)
    is_used[batch.index[is_column][batch.scale[is_column] != 0]] = True
    return is_used


def _is_row(batch: BlockBatch) -> np.ndarray:
    """(places,)."""
    lengths = np.diff(batch.place_starts)
    return count_within(lengths) < np.repeat(batch.heights, lengths)


def _regrouped(batch: BlockBatch, bundle: np.ndarray, lane: np.ndarray) -> list[np.ndarray]:
    """Panels (n,) of one width share a new bundle, the tallest first: the old bundle, the old lane, and which are real.

    All three are (bundles, LANES).
    """
    widths = batch.widths[bundle]
    order = np.lexsort((-batch.heights[bundle], widths))
    counts = np.unique(widths, return_counts=True)[1]
    padded = np.array([LANES * round_up_divide(count, LANES) for count in counts], int)
    within, count = count_within(padded), np.repeat(counts, padded)
    chosen = order[np.repeat(offsets(counts)[:-1], padded) + np.minimum(within, count - 1)]
    return [each.reshape(-1, LANES) for each in (bundle[chosen], lane[chosen], within < count)]
