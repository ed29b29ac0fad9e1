"""From the rows of sparse matrices on sites to a TileMatrix on slots."""

import numpy as np
import scipy.sparse as sp

from ..errors import InputError
from .indexing import count_within, offsets, stable_order
from .tiles import TILE, TileMatrix

_SLOTS_AT_ONCE = 256 * TILE  # so that the work stays in the cache
_ROOM_TO_SPARE = 1.3
_MOST_GROWTH = 30  # since the first tiles may be unlike the rest
_ROUND_OFF = 1e-9  # of the diagonal: a smaller entry is a zero, and need not be streamed


class TilePacker:
    """Takes the rows of whole tiles in the order of their `slots`, on the host."""

    def __init__(self, slots: int) -> None:
        self._slots = slots
        self._done = 0
        self._fields = [_Growing(kind) for kind in (np.int64, np.int32, np.int64, np.int16, np.float32, np.float32)]

    def add(self, stiffness: sp.csr_array, mass: sp.csr_array | None, lumped: np.ndarray, own: np.ndarray) -> None:
        """Both are (n, slots), with one pattern. `lumped` (n,) is the mass of each row, and `own` its column."""
        for first in range(0, len(own), _SLOTS_AT_ONCE):
            rows = slice(first, first + _SLOTS_AT_ONCE)
            starts = stiffness.indptr[first : first + _SLOTS_AT_ONCE + 1]
            entries = slice(starts[0], starts[-1])
            values = [matrix.data[entries] for matrix in (stiffness, mass) if matrix is not None]
            packed = _pack(np.diff(starts), stiffness.indices[entries], values, lumped[rows], own[rows], self._done)
            self._done += len(starts) - 1
            for field, piece in zip(self._fields, packed):
                field.append(piece, self._done / self._slots)

    def finish(self) -> TileMatrix:
        column_counts, columns, entry_counts, *entries = (field.filled for field in self._fields)
        if TILE + column_counts.max(initial=0) > np.iinfo(np.int16).max:
            raise InputError(
                "some nodes of the mesh have thousands of neighbours, which time.scheme 'multirate' refuses"
            )
        return TileMatrix(offsets(column_counts), columns, offsets(entry_counts), *entries)


class _Growing:
    """An array that is filled piece by piece. Room that is never written takes no memory."""

    def __init__(self, kind: type) -> None:
        self.filled: np.ndarray = np.zeros(0, kind)
        self._room = self.filled

    def append(self, piece: np.ndarray, share_done: float) -> None:
        size = len(self.filled) + len(piece)
        if size > len(self._room):
            self._room = np.empty(int(size * min(_ROOM_TO_SPARE / share_done, _MOST_GROWTH)), self._room.dtype)
            self._room[: len(self.filled)] = self.filled
        self._room[len(self.filled) : size] = piece
        self.filled = self._room[:size]


def _pack(
    lengths: np.ndarray,
    column: np.ndarray,
    values: list[np.ndarray],
    lumped: np.ndarray,
    own: np.ndarray,
    first_slot: int,
) -> tuple[np.ndarray, ...]:
    """The fields of a TileMatrix for rows of these lengths, with counts in place of starts."""
    tiles = len(lengths) // TILE
    row = np.repeat(np.arange(len(lengths)), lengths)
    is_kept = column != np.repeat(own, lengths)
    if len(values) == 1:
        diagonal = np.bincount(row[~is_kept], values[0][~is_kept], len(lengths))
        is_kept &= np.abs(values[0]) > np.repeat(_ROUND_OFF * diagonal, lengths)

    row = row[is_kept]
    column_counts, columns, place = _places(row // TILE, column[is_kept], tiles, first_slot)

    lengths = np.bincount(row, minlength=len(lengths))
    entry_counts = TILE * lengths.reshape(tiles, TILE).max(axis=1)
    first_of_row = (offsets(entry_counts)[:-1, None] + np.arange(TILE)).ravel()
    position = np.repeat(first_of_row - TILE * offsets(lengths)[:-1], lengths) + np.arange(0, TILE * len(row), TILE)

    # The padding couples a slot to itself, with a weight of zero.
    places = np.tile(np.arange(TILE, dtype=np.int16), entry_counts.sum() // TILE)
    places[position] = place

    entries = [np.zeros(len(places) * (number < len(values)), np.float32) for number in range(2)]
    of_rows = np.repeat(lumped, lengths)
    for packed, each in zip(entries, values):
        packed[position] = each[is_kept] / of_rows
    return column_counts, columns, entry_counts, places, *entries


def _places(tile: np.ndarray, column: np.ndarray, tiles: int, first_slot: int) -> tuple[np.ndarray, ...]:
    """For entries (n,): how many columns each tile has beyond its own slots, those columns, and each entry's place."""
    place = column - first_slot - TILE * tile
    outside = np.flatnonzero((place < 0) | (place >= TILE))

    keys = tile[outside] * (column.max(initial=0) + 1) + column[outside]
    order = stable_order(keys)
    outside = outside[order]
    firsts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    counts = np.bincount(tile[outside[firsts]], minlength=tiles)
    place[outside] = np.repeat(TILE + count_within(counts), np.diff(firsts, append=len(order)))
    return counts, column[outside[firsts]].astype(np.int32), place
