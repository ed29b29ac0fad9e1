"""Which elements and which nodes a region, a stimulus or a ground takes."""

from dataclasses import dataclass

import numpy as np

from ..case.schema import NodeSelection, Selection
from ..errors import InputError
from ..linalg.indexing import scramble
from ..linalg.space import Space
from .domain import Domain, tag_numbers


@dataclass(frozen=True)
class Sites:
    """The entries of a space as points of the mesh. `corners` pairs element numbers with rows of their sites."""

    space: Space
    points: np.ndarray
    nodes: np.ndarray  # numbers in the whole mesh
    corners: list[tuple[np.ndarray, np.ndarray]]

    def largest(self, values: np.ndarray) -> np.ndarray:
        """For each site, the largest of the elements' values around it, which must not be negative. Collective."""
        result = np.zeros(self.space.size, values.dtype)
        for elements, sites in self.corners:
            for column in sites.T:
                np.maximum.at(result, column, values[elements])
        return self.space.reduce(result, np.maximum)

    def nearest(self, point: list[float]) -> tuple[float, int]:
        """The distance to the nearest site, and its place on the rank that owns it (elsewhere -1). Collective."""
        owned, comm = np.flatnonzero(self.space.owned), self.space.comm
        best = (np.inf, 0, comm.rank, -1)
        if len(owned):  # ties go to the lowest id, on any number of ranks
            distances = np.linalg.norm(self.points[owned] - point, axis=1).astype(np.float32)
            at = owned[distances == distances.min()]
            best = (
                float(distances.min()),
                int(self.space.ids[at].min()),
                comm.rank,
                int(at[self.space.ids[at].argmin()]),
            )
        distance, _, rank, place = min(comm.allgather(best))
        return distance, place if rank == comm.rank else -1


def select_elements(domain: Domain, selection: Selection, centres: np.ndarray) -> np.ndarray:
    return _contains(domain, selection, centres) & _by_data(domain, selection)


def select_sites(domain: Domain, selection: NodeSelection, sites: Sites, what: str) -> np.ndarray:
    """Collective. Refuses a selection that takes nothing."""
    chosen = _contains(domain, selection, sites.points)
    if selection.tags is not None or selection.transmural:
        chosen &= sites.largest(_by_data(domain, selection))
    for keys in (selection.surfaces, selection.vertices and [selection.vertices]):
        if keys:
            chosen &= np.isin(sites.nodes, np.concatenate([domain.node_sets[key] for key in keys]))
    if not domain.comm.max(bool(chosen.any())):
        raise InputError(f"{what} touches no node on which it can act; {domain.bounds}")
    return chosen


def _contains(domain: Domain, selection: Selection, points: np.ndarray) -> np.ndarray:
    inside, slack = np.ones(len(points), bool), 1e-9 * domain.extent
    if box := selection.box:
        inside &= ((points >= np.subtract(box.min, slack)) & (points <= np.add(box.max, slack))).all(axis=1)
    if sphere := selection.sphere:
        inside &= np.linalg.norm(points - sphere.center, axis=1) <= sphere.radius + slack
    if patches := selection.random:
        name = np.full(len(points), patches.seed, np.uint64)
        for index in np.floor((points - domain.low + slack) / patches.size).T:
            name = scramble(name + index.astype(np.uint64))
        inside &= name / 2.0**64 < patches.share
    return inside


def _by_data(domain: Domain, selection: Selection) -> np.ndarray:
    mesh = domain.mesh
    chosen = np.ones(sum(map(len, mesh.blocks)), bool)
    if selection.tags is not None:
        chosen &= np.isin(mesh.column("tag"), tag_numbers(mesh, selection.tags))
    if selection.transmural:
        if not all("depth" in block.data for block in mesh.blocks):
            raise InputError("`transmural` needs a slab, an ellipsoid or rule-based fibres")
        depth = mesh.column("depth")
        chosen &= (depth >= selection.transmural[0]) & (depth <= selection.transmural[1])
    return chosen
