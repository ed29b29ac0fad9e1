"""All the excitable points of one rank, whatever their models."""

from collections.abc import Sequence

import numpy as np

from ..linalg.backend import Array
from ..linalg.space import Space
from .plane_wave import TypicalCell
from .population import Population


class Membrane:
    """Each population comes with its sites, which are entries of `space`. points: (sites, 3).

    `v` is the transmembrane potential. It and all other vectors here are (sites,). `rest` is the first model's, in mV.
    An error of `millivolt` in v counts as one of 1 mV. `accuracy`, in mV, is what the cells need of `multirate`.
    `given` has v and the states that the case's `initial` sets, by whole name, with NaN where it does not.
    `front` has the CARRIED_ROWS of a thickened front, or no rows. The root has `typical_cells`, by their materials.
    """

    def __init__(
        self,
        space: Space,
        points: np.ndarray,
        populations: Sequence[tuple[Population, np.ndarray]],
        rest: float,
        millivolt: float,
        accuracy: float,
    ) -> None:
        self.space = space
        self.rest = rest
        self.millivolt = millivolt
        self.accuracy = accuracy
        self.points = points
        self.given: dict[str, np.ndarray] = {}
        self._executor = space.executor
        self.populations = [population for population, _ in populations]
        self.sites = [sites for _, sites in populations]
        self._indices = [space.executor.indices(sites) for sites in self.sites]
        self.state_count = max(len(population.model.states) for population in self.populations)
        self.v = space.zeros()
        self.holding: Array | None = None  # what a clamp's current adds to v in a tick; see physics/amplifier.py
        self.front = self._executor.zeros(0, space.size)
        self.typical_cells: dict[int, TypicalCell] = {}
        self.read("v", self.v)
        self._forget_graphs()

    def _forget_graphs(self) -> None:
        """`as_graph` is for work that runs the cells. Its graphs hold their addresses, and so go when those move."""
        self.as_graph = self._executor.kernels.graph_cache()

    def reset(self) -> None:
        """Back to the v, the states and the parameters of the start."""
        for population in self.populations:
            population.reset()
        self.front.fill(0.0)
        self.read("v", self.v)
        self._forget_graphs()

    def free(self, number: int, parameter: str, values: np.ndarray) -> None:
        """From now on this parameter of a population is a row, which starts with these values (sites,)."""
        self.populations[number].free(parameter, values[self.sites[number]])
        self._forget_graphs()

    @property
    def changed_parameters(self) -> list[str]:
        return sorted({name for population in self.populations for name in population.changed})

    def rearrange(self, sites: Sequence[np.ndarray]) -> None:
        """Put the cells of each population in the order of its new sites, which may repeat."""
        cell_of_site = np.zeros(self.space.size, np.int64)
        for population, old, new in zip(self.populations, self.sites, sites):
            cell_of_site[old] = np.arange(len(old))
            population.rearrange(cell_of_site[new])
        self.sites = list(sites)
        self._indices = [self._executor.indices(each) for each in sites]

    def write(self, row: str, values: Array) -> None:
        """Into the populations that have such a row."""
        for population, indices in zip(self.populations, self._indices):
            if row in population:
                self._executor.kernels.gather(values, indices, population[row])

    def write_to(self, number: int, row: str, values: Array) -> None:
        """Into the population of that number alone."""
        self._executor.kernels.gather(values, self._indices[number], self.populations[number][row])

    def read(self, row: str, values: Array) -> None:
        """Sites whose model has no such row are left alone."""
        for population, indices in zip(self.populations, self._indices):
            if row in population:
                self._executor.kernels.scatter(population[row], indices, values)

    def run(self, task: str, step: float, time: float) -> None:
        for population in self.populations:
            population.run(task, step, time)

    def react(self, step: float, time: float, moved: Array, task: str = "explicit") -> None:
        """Advance the states from v; `moved` becomes v + step (stimulus - ionic current)."""
        self.write("v", self.v)
        self.run(task, step, time)
        self.read("v", moved)

    def fault(self) -> str | None:
        """Which variable has blown up, and where. Collective."""
        found = None
        for population, sites in zip(self.populations, self.sites):
            if fault := population.first_fault():
                cell, name = fault
                point = ", ".join(f"{x:.4g}" for x in self.points[sites[cell]])
                found = f"{name} of {population.model.name} became NaN or unbounded at ({point}) cm"
        return self.space.comm.first(found)
