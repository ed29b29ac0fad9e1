"""How much speed a thickened plane front loses at each site, in each direction.

In the metric, let s_j be the extent along the front's normal of the edge to neighbour j, and a_j = -A_ij / m_i. The sum
of a_j s_j^2 / 2 is 1 on average. Each edge acts as a cable of coarseness s_j^2 / (F^2 tau), so

    1 - (speed / c)^4 = sum of (a_j s_j^2 / 2) deficit(s_j^2 / (F^2 tau))

with the deficit of gpu_bddc.ionic.plane_wave. That is exact along the axes of a grid. On an irregular mesh the sum of
a_j s_j^2 / 2 is 1 + e at a site. That bends v there by about e v'' / (sum of a_j), which adds a deficit in e^2.

Times F^2, the result is close to a form of degree 6 in the unit normal. That is fitted, and smoothed over a few sites.
"""

from itertools import combinations_with_replacement

import numpy as np
import scipy.sparse as sp

from gpu_bddc.linalg.indexing import entry_rows

from .thickening import Thickening

MONOMIALS = list(combinations_with_replacement(range(3), 6))

_DIRECTIONS = 40
_SITES_AT_ONCE = 256  # so that their entries for all directions stay in the cache

# Fitted to plane fronts on the tetrahedra and triangles of three meshers, and on grids
_SCREENING = 40.0  # over the bearable coarseness: how much the cell resists the bend
_GAIN_OF_BENDS = 12.0


def _spiral() -> np.ndarray:
    """(3, directions): Fibonacci's, on half a sphere."""
    z = (np.arange(_DIRECTIONS) + 0.5) / _DIRECTIONS
    angles = np.pi * (3 - np.sqrt(5)) * np.arange(_DIRECTIONS)
    return np.array([np.sqrt(1 - z**2) * np.cos(angles), np.sqrt(1 - z**2) * np.sin(angles), z], np.float32)


_NORMALS = _spiral()
_FIT = np.linalg.pinv(_NORMALS[MONOMIALS, :].prod(axis=1))


class _Sites:
    """A run of them. Its arrays are (sites, directions), or (sites, 1).

    Of a normal, only the part within a sheet or a line counts, whose square is `within`.
    """

    def __init__(self, thickening: Thickening, sites: slice) -> None:
        metric = self._metric = thickening.metric
        self._sites = sites
        foot_time, self._onset, self._saturation, self._bearable, *_ = (each[sites, None] for each in thickening.waves)

        projectors = metric.root[sites] @ metric.tangent[sites] @ metric.inverse[sites]
        self._within = ((projectors @ _NORMALS) ** 2).sum(axis=1).clip(min=1e-12)
        shares = ((metric.shape[sites] @ _NORMALS) * _NORMALS).sum(axis=1) / self._within
        squared_fractions = thickening.fractions(sites, shares) ** 2
        self._feet = squared_fractions * thickening.largest[sites, None] ** 2 * foot_time
        self._scale = squared_fractions * self._within * thickening.need[sites, None]

    def of_edges(self, stiffness: sp.csr_array) -> tuple[np.ndarray, np.ndarray]:
        """This rank's part of the form (sites, monomials), and of the sum of a s^2 / 2."""
        metric, sites = self._metric, self._sites
        points = metric.medium.assembler.points
        rows = stiffness[sites]
        row = entry_rows(rows)
        edges = (points[rows.indices] - points[sites][row]).astype(np.float32)
        squares = (np.einsum("exy,ey->ex", metric.inverse[sites][row], edges) @ _NORMALS) ** 2

        halves = (-rows.data * (metric.conducts[sites] / metric.mass[sites] / 2)[row]).astype(np.float32)
        total = sp.csr_array((halves, np.arange(len(row)), rows.indptr), (rows.shape[0], len(row)))
        onset = (self._onset * self._feet).astype(np.float32)
        saturation = (self._saturation / self._within).astype(np.float32)
        found = total @ (squares * squares / (onset[row] + saturation[row] * squares))
        return found * self._scale @ _FIT, total @ squares

    def of_bends(self, spreads: np.ndarray, rates: np.ndarray) -> np.ndarray:
        """(sites, monomials), from the whole sums of a s^2 / 2, and of a (sites,)."""
        resistance = rates[:, None] * self._feet + _SCREENING / self._bearable
        gain = _GAIN_OF_BENDS / (self._onset + self._saturation * self._bearable)
        return gain / resistance * (spreads - self._within) ** 2 * self._scale @ _FIT


def deficits(thickening: Thickening) -> np.ndarray:
    """(sites, monomials): the deficit that is to be made up for, times the square of F over the largest. Collective."""
    metric = thickening.metric
    space = metric.medium.space
    stiffness = metric.medium.stiffness()
    runs = [slice(start, start + _SITES_AT_ONCE) for start in range(0, space.size, _SITES_AT_ONCE)]

    forms = np.zeros((space.size, len(MONOMIALS)), np.float32)
    spreads = np.zeros((space.size, _DIRECTIONS), np.float32)
    for sites in runs:
        forms[sites], spreads[sites] = _Sites(thickening, sites).of_edges(stiffness)
    forms, spreads = space.reduce(forms), space.reduce(spreads)

    rates = space.reduce(stiffness.diagonal()) / metric.mass
    for sites in runs:
        forms[sites] += _Sites(thickening, sites).of_bends(spreads[sites], rates[sites])
    return metric.smoothed(forms, thickening.waves.height > 0)
