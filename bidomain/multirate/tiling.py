"""Which sites make a tile."""

import numpy as np
import scipy.sparse as sp

from gpu_bddc.ionic.membrane import Membrane
from gpu_bddc.linalg.indexing import Groups, count_within, number_rows, offsets, ranges, scramble
from gpu_bddc.linalg.space import Space
from gpu_bddc.linalg.tiles import TILE

_BITS = 20  # of a coordinate


class Tiling:
    """A tile's sites have one population and the same ranks, so all ranks that hold a tile make it alike. Collective.

    The last tile of such a group is filled up with repeats of its last site.

    site_of_slot   (slots,)
    slot_of_site   (sites,)
    first_tiles    (populations + 1,)   population p has the tiles first_tiles[p]:first_tiles[p + 1]
    tiles, slots                        their spaces
    """

    def __init__(self, membrane: Membrane) -> None:
        sites = membrane.space
        population = np.zeros(sites.size, np.int64)
        for number, members in enumerate(membrane.sites):
            population[members] = number
        group, firsts = number_rows(population, _sharers(sites))
        groups = Groups(group, len(firsts), key=sites.ids)
        ordered = _bisected(groups.members, groups.sizes, _grid_points(sites, membrane.points))

        tile_counts = -(-groups.sizes // TILE)
        slot_counts = TILE * tile_counts
        place_in_group = np.minimum(count_within(slot_counts), np.repeat(groups.sizes - 1, slot_counts))
        self.site_of_slot = ordered[np.repeat(groups.starts[:-1], slot_counts) + place_in_group]
        self.slot_of_site = np.zeros(sites.size, np.int64)
        self.slot_of_site[ordered] = ranges(offsets(slot_counts)[:-1], groups.sizes)

        population_of_tile = population[self.site_of_slot[::TILE]]
        self.first_tiles = np.searchsorted(population_of_tile, np.arange(len(membrane.sites) + 1))

        tile_ids = sites.ids[self.site_of_slot[::TILE]].astype(np.int64)
        self.tiles = Space(sites.executor, sites.comm, tile_ids)
        self.slots = Space(sites.executor, sites.comm, (TILE * tile_ids[:, None] + np.arange(TILE)).ravel())

    def coupling(self, stiffness: sp.csr_array) -> sp.csr_array:
        """This rank's part of the fraction that each other tile has in a tile's stiffness: (tiles, tiles)."""
        sites = len(self.slot_of_site)
        tile_of_site = (self.slot_of_site // TILE).astype(np.int32)
        starts = np.arange(sites + 1, dtype=np.int32)
        membership = sp.csr_array((np.ones(sites), tile_of_site, starts), (sites, self.tiles.size))
        magnitudes = sp.csr_array((np.abs(stiffness.data), stiffness.indices, stiffness.indptr), stiffness.shape)
        weights = sp.coo_array(sp.csr_array(membership.T) @ (magnitudes @ membership))
        total = self.tiles.reduce(weights.sum(axis=1))

        between = (weights.row != weights.col) & (weights.data > 0)
        rows = weights.row[between]
        return sp.csr_array((weights.data[between] / total[rows], (rows, weights.col[between])), weights.shape)


def _sharers(sites: Space) -> np.ndarray:
    """A number (sites,) for the set of other ranks that hold each site."""
    numbers = np.zeros(sites.size, np.uint64)
    for rank, indices in sites.shared.items():
        numbers[indices] += scramble(np.array([rank]))
    return numbers


def _grid_points(sites: Space, points: np.ndarray) -> np.ndarray:
    """Whole coordinates (3, sites), on which the ranks agree to the last bit."""
    minus_low, high = sites.comm.max_array(np.array([-points, points]).max(axis=1, initial=-np.inf))
    scaled = ((points + minus_low) / ((high + minus_low).max() or 1.0) * (2**_BITS - 1)).astype(np.int64)
    return np.array([sites.reduce(coordinate, np.maximum) for coordinate in scaled.T])


def _bisected(members: np.ndarray, sizes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Reorder each run of members: cut it across its longest side after a whole number of tiles, and go on so."""
    while sizes.max(initial=0) > TILE:
        starts = offsets(sizes)[:-1]
        placed = points[:, members]
        sides = np.maximum.reduceat(placed, starts, axis=1) - np.minimum.reduceat(placed, starts, axis=1)
        axis = np.repeat(sides.argmax(axis=0), sizes)
        along = placed[axis, np.arange(len(members))] * np.repeat(sizes > TILE, sizes)

        run = np.repeat(np.arange(len(sizes)), sizes)
        members = members[np.argsort((run << _BITS) + along, kind="stable")]
        left = TILE * (-(-sizes // TILE) // 2)
        halves = np.stack([left, sizes - left], axis=1).ravel()
        sizes = halves[halves > 0]
    return members
