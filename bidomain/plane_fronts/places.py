"""Where in a mesh a plane front is measured: at a few typical elements, which are the same on any number of ranks."""

from dataclasses import dataclass, replace

import numpy as np

from gpu_bddc.linalg import Communicator
from gpu_bddc.linalg.indexing import scramble
from gpu_bddc.mesh.mesh import Block, Mesh
from gpu_bddc.physics.resolution import material_axes

from ..conduction import Conduction
from ..thickening.metric import geometry

_DRAWN = 16  # elements, in proportion to their volumes
_KEPT = 8  # of those, nearest to their median in h^2 / D
_PATCH = 3.0  # times the longest extent of the element in its middle


@dataclass(frozen=True)
class Place:
    """`axes` has the fibre, the sheet and its normal as rows, and the other arrays (3,) are along them."""

    centre: np.ndarray
    axes: np.ndarray
    extents: np.ndarray  # of the element
    intra: np.ndarray
    extra: np.ndarray
    capacity: float
    has_sheet: bool


class Elements:
    """This rank's of one material and of its highest dimension, out of the `chosen` (elements,). All is collective."""

    def __init__(self, mesh: Mesh, comm: Communicator, conduction: Conduction, chosen: np.ndarray) -> None:
        self.comm = comm
        self._mesh = mesh
        self._conduction = conduction
        pairs = [(block, mask) for block, mask in zip(mesh.blocks, mesh.split(chosen)) if mask.any()]
        self.dimension = comm.max(max((block.dimension for block, _ in pairs), default=0))
        self._parts = [(block, np.flatnonzero(mask)) for block, mask in pairs if block.dimension == self.dimension]

        bare = Mesh(mesh.points, [Block(block.kind, block.nodes[numbers]) for block, numbers in self._parts], mesh.ids)
        self.centres = bare.centres()
        self.volumes = np.concatenate([np.zeros(0), *(geometry(mesh.points, each)[2] for each in bare.chunks())])
        self._names = np.concatenate([np.zeros(0, np.uint64), *(bare.names_of(each.nodes) for each in bare.blocks)])

    def _blocks(self, chosen: np.ndarray) -> list[Block]:
        masks = np.split(chosen, np.cumsum([len(numbers) for _, numbers in self._parts])[:-1])
        return [block[numbers[mask]] for (block, numbers), mask in zip(self._parts, masks) if mask.any()]

    def places(self) -> list[Place]:
        """The most typical comes first."""
        # The least of exponential variates with the volumes as rates
        keys = (-np.log(scramble(self._names) / 2.0**64) / self.volumes).astype(np.float32)
        is_drawn = np.isin(np.arange(len(keys)), np.argsort(keys)[:_DRAWN])
        blocks = self._blocks(is_drawn)
        own = zip(keys[is_drawn], (self._place(block[k : k + 1]) for block in blocks for k in range(len(block))))
        drawn = sorted((pair for pairs in self.comm.allgather(list(own)) for pair in pairs), key=lambda pair: pair[0])

        places = [place for _, place in drawn[:_DRAWN]]
        crossings = np.log([each.extents.max() ** 2 * each.capacity / each.intra.sum() for each in places]).round(6)
        return [places[k] for k in np.argsort(np.abs(crossings - np.median(crossings)), kind="stable")[:_KEPT]]

    def _place(self, element: Block) -> Place:
        points = self._mesh.points
        corners = points[element.nodes[0]]
        (axes,), (has_sheet,) = material_axes(points, element)
        intra, extra = (self._conduction.sigma(which, element)[0] for which in ("intra", "extra"))
        if self.dimension == 3 and not has_sheet:
            intra[1:], extra[1:] = intra[1:].mean(), extra[1:].mean()
        if self.dimension < 3:  # the fibre's part within the element, and what conducts in those directions
            (tangent,) = geometry(points, element)[1]
            scatter = tangent @ (np.outer(axes[0], axes[0]) + np.eye(3)) @ tangent
            within = np.linalg.eigh(scatter)[1].T[::-1]
            shares = (within @ axes[:2].T) ** 2
            intra, extra = (shares @ each[:2] + (1 - shares.sum(axis=1)) * each[2] for each in (intra, extra))
            axes = within
        capacity = float(self._conduction.capacity(element)[0])
        return Place(corners.mean(axis=0), axes, np.ptp(corners @ axes.T, axis=0), intra, extra, capacity, has_sheet)

    def patch(self, place: Place) -> Mesh:
        """As `gathered`, for the elements around it."""
        return self.gathered(np.linalg.norm(self.centres - place.centre, axis=1) <= _PATCH * place.extents.max())

    def gathered(self, chosen: np.ndarray) -> Mesh:
        """By a mask over these elements. It is whole on every rank, and its order does not depend on the ranks."""
        mesh = self._mesh
        own = [(block.kind, mesh.ids[block.nodes], mesh.points[block.nodes]) for block in self._blocks(chosen)]
        parts = [part for parts in self.comm.allgather(own) for part in parts]
        ids, firsts = np.unique(np.concatenate([nodes.ravel() for _, nodes, _ in parts]), return_index=True)
        points = np.concatenate([corners.reshape(-1, 3) for *_, corners in parts])[firsts]

        blocks = []
        for kind in sorted({kind for kind, *_ in parts}):
            nodes = np.searchsorted(ids, np.concatenate([nodes for other, nodes, _ in parts if other == kind]))
            blocks.append(Block(kind, nodes[np.lexsort(nodes.T)].astype(np.int32)))
        return Mesh(points, blocks)


def with_axes(mesh: Mesh, axes: np.ndarray) -> Mesh:
    """The same fibre and sheet in all elements."""
    blocks = [
        replace(
            each, data=each.data | dict(zip(("fibre", "sheet"), np.broadcast_to(axes[:2, None], (2, len(each), 3))))
        )
        for each in mesh.blocks
    ]
    return replace(mesh, blocks=blocks)
