"""All the excitable points of one rank, whatever their models."""

from collections.abc import Sequence

import numpy as np

from ..linalg.backend import Array
from ..linalg.space import Space
from .population import Population


class Membrane:
    """Each population comes with its sites, which are places in `space`. `v` is the transmembrane potential."""

    def __init__(self, space: Space, points: np.ndarray, populations: Sequence[tuple[Population, np.ndarray]]) -> None:
        self.space, self.points, self._executor = space, points, space.executor
        self.populations = [population for population, _ in populations]
        self._sites = [sites for _, sites in populations]
        self._places = [space.executor.indices(sites) for sites in self._sites]
        self.state_count = max(len(population.model.states) for population in self.populations)
        self.v = space.zeros()
        self.read("v", self.v)

    def write(self, row: str, values: Array) -> None:
        for population, places in zip(self.populations, self._places):
            if row in population:
                self._executor.kernels.gather(values, places, population[row])

    def read(self, row: str, values: Array) -> None:
        """Sites whose model has no such row are left alone."""
        for population, places in zip(self.populations, self._places):
            if row in population:
                self._executor.kernels.scatter(population[row], places, values)

    def run(self, task: str, step: float, time: float) -> None:
        for population in self.populations:
            population.run(task, step, time)

    def react(self, step: float, time: float, moved: Array) -> None:
        """Advance the states from v; `moved` becomes v + step (stimulus - ionic current)."""
        self.write("v", self.v)
        self.run("explicit", step, time)
        self.read("v", moved)

    def fault(self) -> str | None:
        """Which variable has blown up, and where. Collective."""
        found = None
        for population, sites in zip(self.populations, self._sites):
            if fault := population.first_fault():
                place = ", ".join(f"{x:.4g}" for x in self.points[sites[fault[0]]])
                found = f"{fault[1]} of {population.model.name} became NaN or unbounded at ({place}) cm"
        return next(filter(None, self.space.comm.allgather(found)), None)
