"""A case's values at the sites of a membrane. In tissue those are the nodes; in EMI a node may have several."""

from pathlib import Path

import numpy as np

from .nodal_values import nodal_values
from .sites import Sites


class SiteValues:
    """Reads values for all sites of all ranks, in the order of the results. This rank's are at `places`. Collective.

    With `are_nodes`, that order is the mesh's own. Otherwise a value for each of the mesh's nodes will do too.
    """

    def __init__(self, sites: Sites, node_count: int, are_nodes: bool) -> None:
        self._sites = sites
        self._node_count = node_count
        self._are_nodes = are_nodes
        self.count = node_count if are_nodes else sites.space.global_size
        self.places = sites.nodes if are_nodes else sites.space.positions

    def read(self, value: float | list[float] | Path, name: str) -> float | np.ndarray:
        """A number stays one, and anything else becomes (count,). Only the entries at `places` are sure to be set."""
        if self._are_nodes:
            return nodal_values(value, name, self.count)
        values = nodal_values(value, name, self._node_count, or_else=(self.count, "sites of the membranes"))
        is_of_nodes = isinstance(values, np.ndarray) and len(values) == self._node_count
        if not is_of_nodes:
            return values
        of_sites = np.full(self.count, np.median(values))
        of_sites[self.places] = np.take(values, self._sites.nodes)
        return of_sites

    def whole(self, own: np.ndarray) -> np.ndarray:
        """From (sites,) to (count,). Collective."""
        return self._sites.space.collect(own)
