"""Which sites make a tile."""

import numpy as np

from gpu_bddc.ionic.membrane import Membrane
from gpu_bddc.linalg.indexing import Groups, count_within, number_rows, offsets, ranges, scramble, stable_order
from gpu_bddc.linalg.space import Space
from gpu_bddc.linalg.tiles import TILE

_BITS = 20  # of a coordinate
_SITES_AT_ONCE = 32_768  # so that their sorts stay in the cache


class Tiling:
    """A tile's sites have one population and the same ranks, so all ranks that hold a tile make it alike. Collective.

    The last tile of such a group is filled up with repeats of its last site.

    site_of_slot   (slots,) int32
    slot_of_site   (sites,) int32
    first_tiles    (populations + 1,)   population p has the tiles first_tiles[p]:first_tiles[p + 1]
    sites, tiles, slots                 their spaces
    """

    def __init__(self, membrane: Membrane) -> None:
        sites = self.sites = membrane.space
        population = np.zeros(sites.size, np.int64)
        for number, members in enumerate(membrane.sites):
            population[members] = number
        group, firsts = number_rows(population, _sharers(sites))
        groups = Groups(group, len(firsts), key=sites.ids)
        ordered = _bisected(groups.members, groups.sizes, _grid_points(sites, membrane.points)).astype(np.int32)

        tile_counts = -(-groups.sizes // TILE)
        slot_counts = TILE * tile_counts
        place_in_group = np.minimum(count_within(slot_counts), np.repeat(groups.sizes - 1, slot_counts))
        self.site_of_slot = ordered[np.repeat(groups.starts[:-1], slot_counts) + place_in_group]
        self.slot_of_site = np.zeros(sites.size, np.int32)
        self.slot_of_site[ordered] = ranges(offsets(slot_counts)[:-1], groups.sizes)

        population_of_tile = population[self.site_of_slot[::TILE]]
        self.first_tiles = np.searchsorted(population_of_tile, np.arange(len(membrane.sites) + 1))

        tile_ids = sites.ids[self.site_of_slot[::TILE]].astype(np.int64)
        self.tiles = Space(sites.executor, sites.comm, tile_ids)
        self.slots = Space(sites.executor, sites.comm, (TILE * tile_ids[:, None] + np.arange(TILE)).ravel())


def _sharers(sites: Space) -> np.ndarray:
    """A number (sites,) for the set of other ranks that hold each site."""
    numbers = np.zeros(sites.size, np.uint64)
    for rank, indices in sites.shared.items():
        numbers[indices] += scramble(np.array([rank]))
    return numbers


def _grid_points(sites: Space, points: np.ndarray) -> np.ndarray:
    """Whole coordinates (3, sites), on which the ranks agree to the last bit."""
    ends = [(-each.min(initial=np.inf), each.max(initial=-np.inf)) for each in points.T]
    minus_low, high = sites.comm.max_array(np.array(ends)).T
    extent = (high + minus_low).max() or 1.0
    scaled = (((each + shift) / extent * (2**_BITS - 1)).astype(np.int32) for each, shift in zip(points.T, minus_low))
    return np.array([sites.reduce(coordinate, np.maximum) for coordinate in scaled])


def _bisected(members: np.ndarray, sizes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Reorder each run of members: cut it across its longest side after a whole number of tiles, and go on so."""
    placed = points.take(members, axis=1)
    while sizes.max(initial=0) > TILE:
        starts = offsets(sizes)[:-1]
        if len(sizes) > 1 and len(members) > _SITES_AT_ONCE:
            half = len(sizes) // 2
            parts = zip(np.split(members, [starts[half]]), np.split(sizes, [half]))
            return np.concatenate([_bisected(*part, points) for part in parts])

        sides = np.maximum.reduceat(placed, starts, axis=1) - np.minimum.reduceat(placed, starts, axis=1)
        of_axis = np.repeat(len(members) * sides.argmax(axis=0), sizes)
        along = placed.take(of_axis + np.arange(len(members))) * np.repeat(sizes > TILE, sizes)

        order = stable_order(np.repeat(np.arange(len(sizes)) << _BITS, sizes) + along)
        members, placed = members.take(order), placed.take(order, axis=1)
        left = TILE * (-(-sizes // TILE) // 2)
        halves = np.stack([left, sizes - left], axis=1).ravel()
        sizes = halves[halves > 0]
    return members
