"""Recursive coordinate bisection of items that are spread over the ranks. None moves: histograms find the cuts."""

import numpy as np

from ..linalg.comm import SERIAL, Communicator
from ..linalg.indexing import scramble

_BIN_BITS = 4
_PASSES = 7  # each narrows a cut down to one bin
_TILT = 2.0**-9  # of a cut towards the next axis, so that it can pass through a plane of a grid's items
_MOST_PATCHES = 16  # of a rank. More balance a front little better, and each brings its own neighbours.


def bisect(centres: np.ndarray, weights: np.ndarray, parts: int, comm: Communicator = SERIAL) -> np.ndarray:
    """The part (n,) of each of the centres (n, dimension). The parts have equal sums of the weights (n,).

    Equal centres stay together. Collective.
    """
    return _cut(centres, weights, np.zeros(len(centres), np.int64), np.array([parts]), comm, shuffle=False)


def patches_per_rank(patches: float, ranks: int) -> int:
    """If the mesh may be cut into so many."""
    return int(np.clip(patches / ranks, 1, _MOST_PATCHES)) if ranks > 1 else 1


def ranks_of(
    centres: np.ndarray, weights: np.ndarray, ranks: int, patches: float = 1, comm: Communicator = SERIAL
) -> np.ndarray:
    """The rank (n,) of each item, if the mesh may be cut into so many patches. Collective.

    Each rank gets one patch of every neighbourhood, so a front that crosses the mesh meets them all alike.
    """
    neighbourhoods = patches_per_rank(min(patches, comm.sum(len(centres))), ranks)
    neighbourhood = bisect(centres, weights, neighbourhoods, comm)
    return _cut(centres, weights, neighbourhood, np.full(neighbourhoods, ranks), comm, neighbourhoods > 1) % ranks


def _cut(
    centres: np.ndarray, weights: np.ndarray, group: np.ndarray, parts: np.ndarray, comm: Communicator, shuffle: bool
) -> np.ndarray:
    """Cut each group g into parts[g] parts, which are numbered group after group.

    With `shuffle`, a lot says which side of a cut gets the lower numbers, or else a plane front would meet the same
    rank in every neighbourhood. Ranks with near numbers still get near patches, which the coarse levels rely on.
    """
    coordinates = np.array(centres.T, float, order="C")
    while parts.max() > 1:
        lots = scramble(len(parts) + np.arange(len(parts)))
        keys = _keys(coordinates, group, is_reversed=shuffle & (lots % 2 == 1), comm=comm)
        lower_parts = parts // 2
        is_upper = keys >= _first_upper_keys(keys, weights, group, lower_parts / parts, comm)[group]

        halves = np.stack([lower_parts, parts - lower_parts], axis=1).ravel()
        group = (np.cumsum(halves > 0) - 1)[2 * group + (is_upper | (parts == 1)[group])]
        parts = halves[halves > 0]
    return group


def _keys(coordinates: np.ndarray, group: np.ndarray, is_reversed: np.ndarray, comm: Communicator) -> np.ndarray:
    """Whole numbers (n,) that order each group's items along the longest side of its box."""
    bounds = np.full((2, len(coordinates), len(is_reversed)), -np.inf)
    for axis, coordinate in enumerate(coordinates):
        np.maximum.at(bounds[0, axis], group, -coordinate)
        np.maximum.at(bounds[1, axis], group, coordinate)
    minus_low, high = np.nan_to_num(comm.max_array(bounds), neginf=0.0)

    # In float32, sides that differ by round-off tie.
    sides = high + minus_low
    place_by_length = np.argsort(np.argsort(-sides.astype(np.float32), axis=0, kind="stable"), axis=0)
    slopes = _TILT**place_by_length / np.where(sides > 0, sides, 1) / (1 + 2 * _TILT)
    along = sum((x + shift[group]) * slope[group] for x, shift, slope in zip(coordinates, minus_low, slopes))

    largest = 2 ** (_BIN_BITS * _PASSES) - 1
    keys = np.multiply(along, largest).astype(np.int64)
    return np.where(is_reversed[group], largest - keys, keys)


def _first_upper_keys(
    keys: np.ndarray, weights: np.ndarray, group: np.ndarray, lower_fraction: np.ndarray, comm: Communicator
) -> np.ndarray:
    """For each group, the key below which the items have as nearly as can be that fraction of its weight."""
    groups = np.arange(len(lower_fraction))
    bins = 1 << _BIN_BITS
    cut = np.zeros(len(groups), np.int64)
    first_shift = _BIN_BITS * (_PASSES - 1)
    for shift in range(first_shift, -1, -_BIN_BITS):
        digits = (keys >> shift) % bins
        counted = np.bincount(bins * group + digits, weights, bins * len(groups)).astype(np.float32)
        histogram = comm.sum_array(counted).reshape(-1, bins).astype(float)
        up_to = histogram.cumsum(axis=1)
        if shift == first_shift:
            missing = lower_fraction * up_to[:, -1]  # the weight that the lower side still needs

        chosen = (up_to[:, :-1] <= missing[:, None]).sum(axis=1)
        in_bin = histogram[groups, chosen]
        missing = missing - (up_to[groups, chosen] - in_bin)
        cut += chosen << shift

        undecided = np.flatnonzero(digits == chosen[group])
        keys, weights, group = keys[undecided], weights[undecided], group[undecided]
    return cut + (2 * missing >= in_bin)
