"""How much speed a plane front loses at each site, in each direction.

In the metric, and in units of the front's foot, let s_j be the extent along the front's normal of the edge to neighbour
j, and a_j = -A_ij / m_i. The sum of a_j s_j^2 / 2 is 1 on average. Each edge acts as a cable of coarseness s_j^2, so

    1 - (speed / c)^4 = sum of (a_j s_j^2 / 2) deficit(s_j^2)

with the deficit of gpu_bddc.ionic.plane_wave. That is exact along the axes of a grid. On an irregular mesh the sum of
a_j s_j^2 / 2 is 1 + e at a site. That bends v there by about e v'' / (sum of a_j), which adds a deficit in e^2.

The result is close to a quartic form in the unit normal. Its 15 coefficients are fitted, and smoothed over a few sites.
"""

from itertools import combinations_with_replacement

import numpy as np
import scipy.sparse as sp

from gpu_bddc.ionic.plane_wave import PlaneWave
from gpu_bddc.linalg.indexing import entry_rows

from .metric import Metric

MONOMIALS = list(combinations_with_replacement(range(3), 4))

_DIRECTIONS = 24
_SITES_AT_ONCE = 256  # so that the entries of all directions stay in the cache

# Fitted to plane fronts on tetrahedra and triangles of three meshers, and on grids
_SCREENING = 40.0  # over the bearable coarseness: how much the cell resists the bend
_GAIN_OF_BENDS = 9.0


def _normals() -> np.ndarray:
    """(directions, 3): a Fibonacci spiral on half a sphere."""
    z = (np.arange(_DIRECTIONS) + 0.5) / _DIRECTIONS
    angles = np.pi * (3 - np.sqrt(5)) * np.arange(_DIRECTIONS)
    return np.column_stack([np.sqrt(1 - z**2) * np.cos(angles), np.sqrt(1 - z**2) * np.sin(angles), z])


def monomials(normals: np.ndarray) -> np.ndarray:
    """From (n, 3) to (n, 15)."""
    return normals[:, MONOMIALS].prod(axis=2)


def deficits(metric: Metric, stiffness: sp.csr_array, waves: PlaneWave, factor: np.ndarray) -> np.ndarray:
    """(sites, 15), for fronts that are `factor` (sites,) times wider. `waves` has arrays (sites,). Collective."""
    space = metric.medium.space
    points = metric.medium.assembler.points
    normals = _normals().astype(np.float32)
    fit = np.linalg.pinv(monomials(normals)).T
    foot_squared = factor**2 * waves.foot_time
    chunks = [slice(start, start + _SITES_AT_ONCE) for start in range(0, space.size, _SITES_AT_ONCE)]

    def within_mesh(sites: slice) -> np.ndarray:
        """(sites, directions): the square of the part of each normal that lies in a sheet or a line."""
        projectors = metric.root[sites] @ metric.tangent[sites] @ metric.inverse[sites]
        return ((projectors @ normals.T) ** 2).sum(axis=1).clip(min=1e-12)

    of_edges = np.zeros((space.size, len(MONOMIALS)))
    spreads = np.zeros((space.size, _DIRECTIONS), np.float32)
    for sites in chunks:
        rows = stiffness[sites]
        row = entry_rows(rows)
        to_feet = metric.inverse[sites] / np.sqrt(foot_squared[sites])[:, None, None]
        edges = np.einsum("exy,ey->ex", to_feet[row], points[rows.indices] - points[sites][row]).astype(np.float32)
        squares = (edges @ normals.T) ** 2

        halves = -rows.data * (foot_squared[sites] / metric.mass[sites] * metric.conducts[sites] / 2)[row]
        total = sp.csr_array((halves.astype(np.float32), np.arange(len(row)), rows.indptr), (rows.shape[0], len(row)))
        saturation = (waves.saturation[sites, None] / within_mesh(sites)).astype(np.float32)
        onset = waves.onset[sites, None].astype(np.float32)
        of_edges[sites] = total @ (squares**2 / (onset[row] + saturation[row] * squares)) @ fit
        spreads[sites] = total @ squares

    found = space.reduce(of_edges)
    spreads = space.reduce(spreads)
    resistance = space.reduce(stiffness.diagonal()) * foot_squared / metric.mass + _SCREENING / waves.bearable
    gain = _GAIN_OF_BENDS / resistance / (waves.onset + waves.saturation * waves.bearable)
    for sites in chunks:
        found[sites] += gain[sites, None] * (spreads[sites] - within_mesh(sites)) ** 2 @ fit
    return metric.smoothed(found, waves.height > 0)
