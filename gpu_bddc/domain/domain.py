"""One rank's part of a case's mesh, with the sizes of the whole."""

import logging
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from ..errors import InputError
from ..heart.anatomy import Anatomy
from ..linalg import Communicator
from ..linalg.slices import among
from ..linalg.space import Space
from ..mesh.mesh import Mesh
from ..mesh.seams import NONE_MERGED
from ..mesh.spreading import bounding_box
from .mesh_arrays import column_of
from .sites import Sites

log = logging.getLogger("gpu_bddc")

NodeSets = dict[int | str | Path | tuple[int, ...], np.ndarray]
"""The node numbers of each surface tag, .vtx file and list that the case uses. Each rank has some."""

# A point misses the mesh if it is further than both of these from any site. The second allows for coarse parts.
_MOST_EDGES_AWAY = 4
_MOST_FRACTION_OF_EXTENT = 0.1


class Domain:
    """`mesh` is this rank's part. All else is about the whole mesh, whose box spans `low` to `high`. Collective.

    `node_sets` come from any ranks, and each keeps its own nodes. `merged_nodes` (n, 2) has some of the nodes that
    were merged away, and the one that stands for each.
    """

    def __init__(
        self,
        comm: Communicator,
        mesh: Mesh,
        node_sets: NodeSets,
        merged_nodes: np.ndarray = NONE_MERGED,
        anatomy: Anatomy | None = None,
        nodal_arrays: dict[str, np.ndarray] | None = None,
    ) -> None:
        self._nodal_arrays = nodal_arrays or {}
        self.anatomy = anatomy
        self.merged_nodes = merged_nodes
        self.comm = comm
        self.mesh = mesh
        self.node_sets = {key: mesh.ids[among(comm, mesh.ids, nodes)] for key, nodes in node_sets.items()}

        self.node_count = comm.max(int(mesh.ids.max(initial=-1))) + 1
        self.element_count = comm.sum(mesh.element_count)
        self.dimension = comm.max(mesh.dimension)

        self.low, self.high = bounding_box(mesh, comm)
        self.extent = float((self.high - self.low).max())

        edges = sum(mesh.edge_lengths(chunk).sum() for chunk in mesh.chunks())
        self.mean_edge = comm.sum(edges) / self.element_count

    @property
    def bounds(self) -> str:
        low, high = (", ".join(f"{x:.4g}" for x in corner) for corner in (self.low, self.high))
        return f"the mesh's bounding box is ({low}) to ({high}) cm"

    def array_at(self, name: str, sites: Sites) -> np.ndarray:
        """(sites,): one of the case's `mesh_arrays`. Of one of elements, a site has the mean around it. Collective."""
        if name in self._nodal_arrays:
            return self._nodal_arrays[name][sites.nodes]
        return sites.mean(self.mesh.column(column_of(name)))

    def require_anatomy(self, what: str, both_ventricles: bool = False) -> Anatomy:
        if self.anatomy is None or (both_ventricles and not self.anatomy.has_right_ventricle):
            surfaces = "fibres.lv, rv and epi" if both_ventricles else "fibres.lv and epi"
            raise InputError(f"{what} needs a heart's coordinates: give {surfaces}, or take mesh.shape 'biventricle'")
        return self.anatomy

    def warn_unless_extent_within(self, smallest: float, largest: float) -> None:
        if not smallest <= self.extent <= largest:
            message = "the mesh is %.3g cm across, with edges of %.3g cm: is its unit right?"
            log.warning(message, self.extent, self.mean_edge)

    def warn_of_pieces(self, space: Space, piece_of_node: np.ndarray) -> None:
        """From `space.pieces`. Collective."""
        pieces = self.comm.union(piece_of_node)
        if len(pieces) > 1:
            owned_nodes = np.searchsorted(pieces, piece_of_node[space.owned])
            sizes = self.comm.sum_array(np.bincount(owned_nodes, minlength=len(pieces)))
            log.warning(
                "the mesh has %d pieces that share no nodes, so no current passes between them; they have %s nodes",
                len(pieces),
                ", ".join(map(str, sorted(sizes, reverse=True)[:10])),
            )

    def require_near(self, point: list[float], distance: float, what: str) -> None:
        """Refuse a point that misses the mesh, given its distance to the nearest site."""
        beyond_box = np.linalg.norm(np.clip(point, self.low, self.high) - point)
        reach = max(_MOST_EDGES_AWAY * self.mean_edge, _MOST_FRACTION_OF_EXTENT * self.extent)
        if beyond_box > self.mean_edge or distance > reach:
            raise InputError(f"{what} at {point} misses the mesh by {distance:.3g} cm; {self.bounds}")

    def electrode_weights(self, sites: Sites, points: list[list[float]]) -> sp.csr_array:
        """(points, sites): 1 at each point's nearest site, on the rank that owns it. Collective."""
        owned = {}
        for number, point in enumerate(points):
            nearest = sites.nearest(point)
            self.require_near(point, nearest.distance, "an electrode")
            if nearest.index is not None:
                owned[number] = nearest.index
        places = np.array([list(owned), list(owned.values())], np.int32)
        return sp.csr_array((np.ones(len(owned)), places), (len(points), sites.space.size))
