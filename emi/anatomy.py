"""The long axis of each cell, and with it its ends."""

import numpy as np

from gpu_bddc.case.schema import MeshTable
from gpu_bddc.linalg import Communicator
from gpu_bddc.mesh.mesh import Block
from gpu_bddc.mesh.shapes import signed_measures

END_SHARE = 0.1  # of a cell's length, at each end
_FACING = 0.5  # the squared cosine between a facet's normal and the axis, from which it faces along the cell
_SLACK = 1e-9


class Anatomy:
    """From the `faces`, whose nodes lie at `points`. `axes` (labels, 3) are unit vectors. Collective."""

    def __init__(
        self, table: MeshTable, comm: Communicator, points: np.ndarray, faces: list[Block], label_count: int
    ) -> None:
        self._comm = comm
        self._label_count = label_count
        if given := table.long_axis or (table.shape and (1.0, 0.0, 0.0)):
            self.axes = np.broadcast_to(np.divide(given, np.linalg.norm(given)), (label_count, 3))
        else:
            self.axes = self._principal_axes(points, faces)

    def _principal_axes(self, points: np.ndarray, faces: list[Block]) -> np.ndarray:
        """Of each cell's surface: the eigenvectors of its second moments with the largest eigenvalue."""
        moments = np.zeros((4, 4, self._label_count))
        for chunk in (chunk for face in faces for chunk in face.chunks()):
            corners = points.take(chunk.nodes, axis=0)
            areas = np.abs(signed_measures(chunk.kind, corners).sum(axis=1))
            centres = np.vstack([corners.mean(axis=1).T, np.ones(len(chunk))])
            for i, j in zip(*np.tril_indices(4)):
                moments[i, j] += np.bincount(chunk.data["label"], areas * centres[i] * centres[j], self._label_count)
        moments = self._comm.sum_array(moments).T
        moments /= moments[:, 3:, 3:].clip(min=np.finfo(float).tiny)
        means = moments[:, :3, 3]
        return np.linalg.eigh(moments[:, :3, :3] - means[:, :, None] * means[:, None, :], "U")[1][:, :, -1]

    def faces_along(self, corners: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """Which facets with these corners (n, k, 3) face along the axis of the cells with these labels (n,)."""
        edges = corners[:, 1:3] - corners[:, :1]
        tangents = np.linalg.qr(edges.swapaxes(1, 2)).Q
        return (np.einsum("nxt,nx->nt", tangents, self.axes[labels]) ** 2).sum(axis=1) < 1 - _FACING

    def at_the_ends(self, points: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """Which of all this rank's sites, with points (n, 3) and labels (n,), lie at an end of their cell."""
        along = np.einsum("nx,nx->n", points, self.axes[labels])
        low, high = self.extremes(along, labels)[:, labels]
        return np.minimum(along - low, high - along) <= (END_SHARE + _SLACK) * (high - low)

    def extremes(self, values: np.ndarray, labels: np.ndarray) -> np.ndarray:
        """(2, labels): the least and the most of the values (n,) with each label (n,), on all ranks."""
        reach = np.full((2, self._label_count), -np.inf)
        np.maximum.at(reach[0], labels, -values)
        np.maximum.at(reach[1], labels, values)
        return self._comm.max_array(reach) * [[-1], [1]]
