"""The tiles' matrices, which are packed a few rows at a time."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from gpu_bddc.fem.assembly import Assembler, Density, Patches
from gpu_bddc.fem.discretisation import Discretisation
from gpu_bddc.linalg.tile_matrix import TilePacker
from gpu_bddc.linalg.tiles import TILE, TileMatrix

from .tiling import Tiling

_SLOTS_AT_ONCE = 2048 * TILE  # the elements around them are assembled again for their neighbours

Rows = tuple[sp.csr_array, sp.csr_array | None, np.ndarray]
"""Of the stiffness, and of the mass unless it is lumped, with one pattern; and the site of each of their columns."""


class Matrices(NamedTuple):
    """This rank's part of the lumped mass (sites,), and of the rows of some sites (n,)."""

    lumped: np.ndarray
    rows: Callable[[np.ndarray], Rows]

    @classmethod
    def whole(cls, mass: sp.csr_array, stiffness: sp.csr_array, is_lumped: bool) -> "Matrices":
        everywhere = np.arange(mass.shape[0])
        return cls(mass.sum(axis=1), lambda sites: (stiffness[sites], None if is_lumped else mass[sites], everywhere))

    @classmethod
    def unassembled(
        cls,
        assembler: Assembler,
        stiffness_of: Callable[[Assembler], sp.csr_array],
        discretisation: Discretisation,
        capacity: Density,
        lumped: np.ndarray,
    ) -> "Matrices":
        """In float64 the whole matrices would take more memory than all that a run keeps."""
        patches = Patches(assembler)

        def rows(sites: np.ndarray) -> Rows:
            patch, columns = patches.around(sites)
            own = np.searchsorted(columns, sites)
            mass = None if discretisation.is_lumped else discretisation.mass(patch, capacity)[own]
            return stiffness_of(patch)[own], mass, columns

        return cls(lumped, rows)


class Packed(NamedTuple):
    """On the host."""

    lumped_mass: np.ndarray  # (sites,)
    matrix: TileMatrix
    stiff: np.ndarray  # (slots,): a bound on each row's rate of diffusion
    coupling: sp.csr_array  # (tiles, tiles): this rank's part of each other tile's share in a tile's stiffness


def pack(matrices: Matrices, tiling: Tiling) -> Packed:
    """Collective."""
    lumped = tiling.sites.reduce(matrices.lumped)
    packer = TilePacker(tiling.slots.size)
    bounds = np.zeros(tiling.sites.size)
    weights = []
    for first in range(0, max(tiling.slots.size, 1), _SLOTS_AT_ONCE):
        sites = tiling.site_of_slot[first : first + _SLOTS_AT_ONCE]
        own = tiling.slot_of_site[sites]
        stiffness, mass, site_of_column = matrices.rows(sites)
        slots = tiling.slot_of_site.take(site_of_column.take(stiffness.indices))
        stiffness = sp.csr_array((stiffness.data, slots, stiffness.indptr), (len(sites), tiling.slots.size))
        packer.add(stiffness, mass, lumped[sites], own)
        bounds[sites] = Discretisation.stiffness_bounds(stiffness)
        weights.append(_between_tiles(stiffness, own == first + np.arange(len(sites))))

    stiff = (tiling.sites.reduce(bounds) / lumped)[tiling.site_of_slot]
    return Packed(lumped, packer.finish(), stiff, _shares(sp.vstack(weights, "coo"), tiling))


def _between_tiles(rows: sp.csr_array, counts: np.ndarray) -> sp.csr_array:
    """The sums of the magnitudes in each block of TILE x TILE, over the rows that count: a tile's filling does not."""
    size, slots = rows.shape
    starts = np.arange(0, size + 1, TILE, dtype=np.int32)
    members = sp.csr_array((counts.astype(float), np.arange(size, dtype=np.int32), starts), (size // TILE, size))
    return members @ sp.csr_array((np.abs(rows.data), rows.indices // TILE, rows.indptr), (size, slots // TILE))


def _shares(weights: sp.coo_array, tiling: Tiling) -> sp.csr_array:
    total = tiling.tiles.reduce(weights.sum(axis=1))
    between = (weights.row != weights.col) & (weights.data > 0)
    rows = weights.row[between]
    return sp.csr_array((weights.data[between] / total[rows], (rows, weights.col[between])), weights.shape)
