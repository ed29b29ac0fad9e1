"""A part of a block operator: the panels that touch some unknowns, copied into bundles of their own."""

import numpy as np

from .backend import Array, BlockBatch
from .bundles import LANES, Panels, in_lanes
from .executor import Executor
from .indexing import count_within, offsets


def part_of(executor: Executor, batch: BlockBatch, new_row: np.ndarray, size: int) -> BlockBatch:
    """Row k becomes new_row[k] of `size`, or is dropped where that is -1. So do the columns of a symmetric batch."""
    is_renumbered = _is_row(batch) | batch.symmetric
    touches = (new_row.take(batch.index, mode="clip") >= 0) & (batch.scale != 0) & is_renumbered[:, None]
    touches = np.logical_or.reduceat(touches, batch.place_starts[:-1]) if len(touches) else touches
    bundle, lane, is_filled = _regrouped(batch, *np.nonzero(touches))

    old_heights, old_widths = batch.heights[bundle], batch.widths[bundle]
    heights, widths = old_heights.max(axis=1), old_widths.max(axis=1)
    data, starts = _copied(executor, batch.data, batch.starts[bundle] + lane, old_widths, heights, widths)

    # A place beyond its panel repeats the last one, with a scale of 0.
    of_place = np.repeat(np.arange(len(heights)), heights + widths)
    within = count_within(heights + widths)[:, None]
    is_column = within >= heights[of_place, None]
    within = within - is_column * heights[of_place, None]
    length = np.where(is_column, old_widths[of_place], old_heights[of_place])
    place = batch.place_starts[bundle[of_place]] + is_column * old_heights[of_place] + np.minimum(within, length - 1)
    index, scale = (each.take(LANES * place + lane[of_place]) for each in (batch.index, batch.scale))
    index = np.where(is_column & (not batch.symmetric), index, new_row.take(index, mode="clip"))
    is_real = is_filled[of_place] & (index >= 0) & (within < length)

    shape = size, size if batch.symmetric else batch.shape[1]
    places = offsets(heights + widths), index.clip(min=0), scale * is_real
    return BlockBatch(shape, batch.symmetric, data, starts, heights, *places)


def _copied(
    executor: Executor, old: Array, firsts: np.ndarray, old_widths: np.ndarray, heights: np.ndarray, widths: np.ndarray
) -> tuple[Array, np.ndarray]:
    """The new bundles' data and their starts, from each panel's first entry and its width, both (bundles, LANES).

    A small triangle's strips are the first ones of a larger one. The padding is whatever follows.
    """
    xp = executor.xp
    entries = heights * np.where(widths, widths, heights // 2 + 1)
    starts = offsets(LANES * entries)
    data = xp.empty(int(starts[-1]), old.dtype)
    steps = executor.array(LANES * np.arange(entries.max(initial=0))[:, None], np.int64)
    on_device = (executor.array(each, np.int64) for each in (firsts, old_widths))
    for start, count, height, width, first, old_width in zip(starts, entries, heights, widths, *on_device):
        strips = first + 2 * old_width * steps[: height // 2 if width else 1]
        positions = strips[:, None, :] + steps[None, : 2 * width if width else count]
        data[start : start + LANES * count] = old.take(xp.minimum(positions, len(old) - 1).ravel())
    return data, starts[:-1]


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
    """For these panels (n,): the old bundle, the old lane, and which are real, each as (new bundles, LANES)."""
    heights, widths = batch.heights[bundle], batch.widths[bundle]
    zeros = np.zeros(len(bundle), int)
    panels = Panels(zeros, zeros, zeros, heights, widths)
    kinds = widths == 0, widths > 0
    table = np.vstack([in_lanes(panels, np.zeros(1), np.flatnonzero(each)) for each in kinds])
    chosen = np.where(table >= 0, table, table[:, :1])
    return [bundle[chosen], lane[chosen], table >= 0]
