"""One rank's part of a case's mesh, with the sizes of the whole."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ..errors import InputError
from ..linalg import Communicator
from ..mesh.mesh import Mesh


@dataclass
class Domain:
    """This rank's part of the mesh. `node_sets` holds the node numbers of each surface tag and .vtx file in use."""

    comm: Communicator
    mesh: Mesh
    node_sets: dict[object, np.ndarray] = field(default_factory=dict)

    def __post_init__(self) -> None:
        mesh, comm = self.mesh, self.comm
        self.node_count = comm.max(int(mesh.ids.max(initial=-1))) + 1
        self.dimension = comm.max(mesh.dimension)
        points = mesh.points[mesh.used_nodes()]
        self.low = np.min(comm.allgather(points.min(axis=0, initial=np.inf)), axis=0)
        self.high = np.max(comm.allgather(points.max(axis=0, initial=-np.inf)), axis=0)
        self.extent = float((self.high - self.low).max())
        self.element_count = comm.sum(sum(map(len, mesh.blocks)))
        self.mean_edge = comm.sum(sum(mesh.edge_lengths(chunk).sum() for chunk in mesh.chunks())) / self.element_count

    @property
    def bounds(self) -> str:
        low, high = (", ".join(f"{x:.4g}" for x in corner) for corner in (self.low, self.high))
        return f"the mesh's bounding box is ({low}) to ({high}) cm"

    def locate(self, nearest: tuple[float, int], point: list[float], what: str) -> int:
        """The place of the nearest site, unless that is so far away that the point misses the mesh."""
        outside = np.linalg.norm(np.clip(point, self.low, self.high) - point)
        if outside > self.mean_edge or nearest[0] > max(4 * self.mean_edge, 0.1 * self.extent):
            raise InputError(f"{what} at {point} misses the mesh by {nearest[0]:.3g} cm; {self.bounds}")
        return nearest[1]


def tag_numbers(mesh: Mesh, tags: Sequence[int | str]) -> list[int]:
    """Tags may be given by the names that the mesh file has for them."""
    names = {name.lower(): number for name, number in mesh.tag_names.items()}
    if unknown := [tag for tag in tags if isinstance(tag, str) and tag.lower() not in names]:
        raise InputError(f"the mesh has no tag named {unknown[0]!r}; its names are {list(mesh.tag_names)}")
    return [names[tag.lower()] if isinstance(tag, str) else tag for tag in tags]
