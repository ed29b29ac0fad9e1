"""The entries of a distributed vector as points of the mesh."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..linalg.space import Space


@dataclass(frozen=True)
class Nearest:
    """The site that is nearest to a point."""

    distance: float
    index: int | None  # on the rank that owns it


@dataclass(frozen=True)
class Sites:
    """`corners` pairs the numbers (n,) of some of this rank's elements with the sites (n, k) that they touch."""

    space: Space
    points: np.ndarray  # (sites, 3)
    nodes: np.ndarray  # (sites,): numbers in the whole mesh
    corners: list[tuple[np.ndarray, np.ndarray]]
    on_part: Callable[[str], np.ndarray] | None = None  # a mask (sites,) for a `cell_part`. Collective.

    def largest(self, values: np.ndarray) -> np.ndarray:
        """For each site, the largest of the values (elements,) around it, which must not be negative. Collective."""
        result = np.zeros(self.space.size, values.dtype)
        for elements, sites in self.corners:
            for corner in sites.T:
                np.maximum.at(result, corner, values[elements])
        return self.space.reduce(result, np.maximum)

    def mean(self, values: np.ndarray) -> np.ndarray:
        """For each site, that of the values (elements,) around it. Collective."""
        sums = np.zeros((self.space.size, 2))
        for elements, sites in self.corners:
            for corner in sites.T:
                np.add.at(sums, corner, np.column_stack([values[elements], np.ones(len(elements))]))
        totals, counts = self.space.reduce(sums).T
        return totals / counts

    def nearest(self, point: list[float]) -> Nearest:
        """Ties go to the lowest id, on any number of ranks. Collective."""
        owned = np.flatnonzero(self.space.owned)
        index = None
        bid = (np.inf, 0)
        if len(owned):
            # In float32, sites that differ by round-off tie.
            distances = np.linalg.norm(self.points[owned] - point, axis=1).astype(np.float32)
            tied = owned[distances == distances.min()]
            index = int(tied[self.space.ids[tied].argmin()])
            bid = (float(distances.min()), int(self.space.ids[index]))

        best = self.space.comm.combine(bid, min)
        return Nearest(distance=best[0], index=index if bid == best else None)
