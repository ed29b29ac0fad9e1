"""A membrane's cells in the order of its tiles, with kernels that step the tiles that are due."""

from itertools import pairwise

import numpy as np

from ..linalg.backend import Array
from ..linalg.tiles import TILE
from .membrane import Membrane
from .midpoint import ErrorControl
from .population import Population

_WHOLE_RANGE = 100.0  # mV: an error of a state's whole range counts as one of an action potential's


class TileCells:
    """Population p has the tiles first_tiles[p]:first_tiles[p + 1]. The membrane's cells are put in that order."""

    def __init__(
        self,
        membrane: Membrane,
        site_of_slot: np.ndarray,
        first_tiles: np.ndarray,
        tick: float,
        is_thickened: bool = False,
    ) -> None:
        self._first_tiles = first_tiles
        self._ranges = list(pairwise(first_tiles.tolist()))
        membrane.rearrange([site_of_slot[TILE * first : TILE * end] for first, end in self._ranges])
        self._populations = membrane.populations
        accuracy, whole_range = (each * membrane.millivolt for each in (membrane.accuracy, _WHOLE_RANGE))
        self.control = ErrorControl(tick, accuracy, whole_range)
        self._kernels = [population.tile_kernel(self.control, is_thickened) for population in self._populations]

    def run(self, time: float, age: float, slots: Array, due: Array) -> None:
        for kernel, (first, end) in zip(self._kernels, self._ranges):
            kernel(time, age, slots, due[first:end], first)

    def population_of(self, tile: int) -> Population:
        return self._populations[int(np.searchsorted(self._first_tiles, tile, side="right")) - 1]
