"""Copies of some of a membrane's cells, which step on their own for a while."""

import numpy as np

from ..linalg.indexing import padded_length, places_among
from .membrane import Membrane


class MembranePart(Membrane):
    """Of these sites (n,) of the `whole`. `place_of_site` has each of the whole's place here, or -1. Collective."""

    def __init__(self, whole: Membrane, sites: np.ndarray) -> None:
        executor = whole.space.executor
        self._whole = whole
        self.indices = executor.indices(sites)
        self.place_of_site = places_among(sites, whole.space.size)

        self._cells = []
        populations = []
        for population, members in zip(whole.populations, whole.sites):
            cells = np.flatnonzero(self.place_of_site[members] >= 0)
            cells = np.resize(cells, padded_length(len(cells)) if len(cells) else 0)
            self._cells.append(executor.indices(cells))
            populations.append((population.copy_of(self._cells[-1]), self.place_of_site[members[cells]]))
        space = whole.space.part(sites)
        super().__init__(space, whole.points[sites], populations, whole.rest, whole.millivolt, whole.accuracy)

    def load(self) -> None:
        """The whole's v, stimulus and states."""
        kernels = self._executor.kernels
        kernels.gather(self._whole.v, self.indices, self.v)
        for own, original, cells in zip(self.populations, self._whole.populations, self._cells):
            for row in ("stimulus", *own.model.states):
                kernels.gather(original[row], cells, own[row])

    def store(self) -> None:
        """The states, into the whole."""
        for own, original, cells in zip(self.populations, self._whole.populations, self._cells):
            for row in own.model.states:
                self._executor.kernels.scatter(own[row], cells, original[row])
