"""The cells' stimulus, in mV/ms: pulses that change seldom, plus the junctions' currents, which change often."""

from functools import cached_property

import numpy as np

from ..linalg.backend import Array
from ..physics.model import Model


class StimulusRow:
    def __init__(self, model: Model) -> None:
        self.model = model
        self._sites = model.purkinje.junctions.sites if model.purkinje else np.zeros(0, np.int64)
        self._pulses = np.zeros(len(self._sites))
        self._of_junctions = np.zeros(len(self._sites))

    def set_pulses(self, rates: np.ndarray) -> None:
        """(sites,)."""
        self.model.membrane.write("stimulus", self.model.executor.array(rates))
        if len(self._sites):
            self._pulses = rates[self._sites]
            self.set_junctions(self._of_junctions)

    def set_junctions(self, rates: np.ndarray) -> None:
        """At their sites."""
        self._of_junctions = rates
        executor = self.model.executor
        total = self._pulses + rates
        for population, (cells, places) in zip(self.model.membrane.populations, self._cells):
            executor.kernels.scatter(executor.array(total[places]), cells, population["stimulus"])

    @cached_property
    def _cells(self) -> list[tuple[Array, np.ndarray]]:
        """For each population, those at the junctions' sites, and their places among them. The stepper orders them."""
        found = []
        for sites in self.model.membrane.sites:
            cells = np.flatnonzero(np.isin(sites, self._sites))
            found.append((self.model.executor.indices(cells), np.searchsorted(self._sites, sites[cells])))
        return found
