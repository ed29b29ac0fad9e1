"""From sparse matrices on sites to a TileMatrix on slots."""

import numpy as np
import scipy.sparse as sp

from ..errors import InputError
from .indexing import count_within, entry_rows, offsets, stable_order
from .tiles import TILE, TileMatrix

_TILES_AT_ONCE = 2048  # so that the sorts stay in the cache
_ROUND_OFF = 1e-9  # of the diagonal: a smaller entry is a zero, and need not be streamed


def pack_tiles(
    stiffness: sp.csr_array,
    mass: sp.csr_array | None,
    lumped: np.ndarray,
    site_of_slot: np.ndarray,
    slot_of_site: np.ndarray,
) -> TileMatrix:
    """On the host. `mass` (sites, sites) has the pattern of `stiffness`, or is None; `lumped` (sites,) is its sum."""
    chunks = [
        _pack_chunk(stiffness, mass, lumped, site_of_slot[start : start + _TILES_AT_ONCE * TILE], slot_of_site, start)
        for start in range(0, max(len(site_of_slot), 1), _TILES_AT_ONCE * TILE)
    ]
    column_counts, columns, entry_counts, *entries = (np.concatenate(parts) for parts in zip(*chunks))
    if TILE + column_counts.max(initial=0) > np.iinfo(np.int16).max:
        raise InputError("some nodes of the mesh have thousands of neighbours, which time.scheme 'multirate' refuses")
    return TileMatrix(offsets(column_counts), columns, offsets(entry_counts), *entries)


def _pack_chunk(
    stiffness: sp.csr_array,
    mass: sp.csr_array | None,
    lumped: np.ndarray,
    sites: np.ndarray,
    slot_of_site: np.ndarray,
    first_slot: int,
) -> tuple[np.ndarray, ...]:
    """The fields of a TileMatrix for the tiles that have these sites, with counts in place of starts."""
    tiles = len(sites) // TILE
    rows = stiffness[sites]
    row = entry_rows(rows)
    on_diagonal = rows.indices == sites[row]
    kept = ~on_diagonal
    if mass is None:
        diagonal = np.bincount(row[on_diagonal], rows.data[on_diagonal], len(sites))
        kept &= np.abs(rows.data) > _ROUND_OFF * diagonal[row]

    row = row[kept]
    tile, lane = row // TILE, row % TILE
    column_counts, columns, place = _places(tile, slot_of_site[rows.indices[kept]], tiles, first_slot)

    lengths = np.bincount(row, minlength=len(sites))
    entry_counts = TILE * lengths.reshape(tiles, TILE).max(axis=1)
    position = offsets(entry_counts)[tile] + TILE * count_within(lengths) + lane

    # The padding couples a slot to itself, with a weight of zero.
    places = (np.arange(entry_counts.sum()) % TILE).astype(np.int16)
    places[position] = place

    of_rows = np.repeat(lumped[sites], lengths)

    def packed(values: np.ndarray) -> np.ndarray:
        entries = np.zeros(len(places), np.float32)
        entries[position] = values[kept] / of_rows
        return entries

    packed_mass = np.zeros(0, np.float32) if mass is None else packed(mass[sites].data)
    return column_counts, columns, entry_counts, places, packed(rows.data), packed_mass


def _places(tile: np.ndarray, column: np.ndarray, tiles: int, first_slot: int) -> tuple[np.ndarray, ...]:
    """For entries (n,): how many columns each tile has beyond its own slots, those columns, and each entry's place."""
    place = column - first_slot - TILE * tile.astype(np.int64)
    is_outside = (place < 0) | (place >= TILE)

    outside = np.flatnonzero(is_outside)
    keys = tile[outside] * (column.max(initial=0) + 1) + column[outside]
    order = stable_order(keys)
    outside = outside[order]
    is_first = np.diff(keys[order], prepend=-1) > 0
    firsts = outside[is_first]
    counts = np.bincount(tile[firsts], minlength=tiles)
    place[outside] = (TILE + count_within(counts))[np.cumsum(is_first) - 1]
    return counts, column[firsts].astype(np.int32), place
