"""Any variable of the cells, evaluated on copies of them, so that reading changes nothing in a run."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..linalg.backend import Array
from ..linalg.indexing import round_up_divide
from ..linalg.tiles import TILE
from .membrane import Membrane
from .population import Population

Names = Sequence[str | None]
"""A variable's whole name in each population's model, or None where that has no such variable."""


class Chosen(NamedTuple):
    """Some cells of one population, filled up to whole tiles. The three arrays are (cells,), on the executor."""

    number: int  # of the population
    cells: Array  # in the population
    sites: Array  # in the membrane
    places: Array  # in the reader's sites


class CellReader:
    """Reads at some `sites` (n,) of a membrane whose states are of the same time as its v."""

    def __init__(self, membrane: Membrane, sites: np.ndarray) -> None:
        self._membrane = membrane
        self._executor = membrane.space.executor
        self._size = len(sites)
        self._chosen: list[Chosen] = []
        for number, members in enumerate(membrane.sites):
            cell_of_site = np.full(membrane.space.size, -1)
            cell_of_site[members] = np.arange(len(members))
            cells = cell_of_site[sites]
            places = np.argsort(cells, kind="stable")[np.count_nonzero(cells < 0) :]
            if len(places):
                places = np.resize(places, TILE * round_up_divide(len(places), TILE))
                self._chosen.append(
                    Chosen(number, *map(self._executor.indices, (cells[places], sites[places], places)))
                )

    def read(self, variables: Sequence[Names], time: float) -> Array:
        """(variables, n), with NaN where a cell has no such variable."""
        values = self._executor.xp.full((len(variables), self._size), np.nan)
        for chosen in self._chosen:
            wanted = [(row, name) for row, names in zip(values, variables) if (name := names[chosen.number])]
            if wanted:
                cells = self._copied(chosen, time)
                for row, name in wanted:
                    self._executor.kernels.scatter(cells.value_of(name, time), chosen.places, row)
        return values

    def _copied(self, chosen: Chosen, time: float) -> Population:
        cells = self._membrane.populations[chosen.number].copy_of(chosen.cells)
        self._executor.kernels.gather(self._membrane.v, chosen.sites, cells["v"])
        return cells
