"""A case's values at the sites of a membrane. In tissue those are the nodes; in EMI a node may have several."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from ..case.table import FromArray, Graded
from .domain import Domain
from .nodal_values import nodal_values
from .sites import Sites


def _source_of(value: Graded | FromArray) -> tuple[str, str]:
    return ("along", value.along) if isinstance(value, Graded) else ("array", value.array)


class SiteValues:
    """Reads values for all sites of all ranks, in the order of the results. This rank's are at `places`. Collective.

    With `are_nodes`, that order is the mesh's own. Otherwise a value for each of the mesh's nodes will do too.
    """

    def __init__(self, sites: Sites, domain: Domain, are_nodes: bool) -> None:
        self._sites = sites
        self._domain = domain
        self._node_count = node_count = domain.node_count
        self._wholes: dict[tuple[str, str], np.ndarray] = {}
        self._are_nodes = are_nodes
        self.count = node_count if are_nodes else sites.space.global_size
        self.places = sites.nodes if are_nodes else sites.space.positions

    def prepare(self, values: Iterable[Any]) -> None:
        """For reading those of them that are graded, or in an array of the mesh. Collective."""
        names = {_source_of(value) for value in values if isinstance(value, Graded | FromArray)}
        for kind, name in sorted(names - self._wholes.keys()):
            own = self._coordinate(name) if kind == "along" else self._domain.array_at(name, self._sites)
            whole = np.zeros(self.count)
            owned = self._sites.space.owned
            whole[self.places[owned]] = own[owned]
            self._wholes[kind, name] = self._domain.comm.sum_array(whole)

    def _coordinate(self, name: str) -> np.ndarray:
        """(sites,), with 0 outside the wall. Other meshes have only a depth, which is that of their elements."""
        domain, sites = self._domain, self._sites
        mesh = domain.mesh
        if domain.anatomy is None and name == "transmural" and all("depth" in block.data for block in mesh.blocks):
            depth = np.nan_to_num(mesh.column("depth"))
            return (sites.largest(depth) + 1 - sites.largest(1 - depth)) / 2
        anatomy = domain.require_anatomy(f"a value along {name!r}")
        return np.nan_to_num(anatomy.at_nodes[name][np.searchsorted(mesh.ids, sites.nodes)])

    def read(self, value: float | list[float] | Path | Graded | FromArray, name: str) -> float | np.ndarray:
        """A number stays one, and anything else becomes (count,). Only the entries at `places` are sure to be set."""
        if isinstance(value, Graded | FromArray):
            return value.of(self._wholes[_source_of(value)])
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
